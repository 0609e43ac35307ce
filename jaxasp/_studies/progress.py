"""The progress bar of a study or a training."""

from typing import Any

from jaxasp._execution.scheduling import hosts


def progress_bar(total: int, done: int, progress: bool | None, unit: str = "trials") -> Any:
    from tqdm import tqdm

    hidden = True if hosts.index() else None if progress is None else not progress
    style = "{percentage:3.0f}%|{bar}| {n:.0f}/{total} {unit} [{elapsed}<{remaining}{postfix}]"
    looks = {"bar_format": style, "unit": unit, "leave": False, "delay": 0 if progress else 2}
    return tqdm(total=total, initial=done, disable=hidden, **looks)
