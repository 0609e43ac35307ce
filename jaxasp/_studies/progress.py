"""The progress bar of a study."""

from typing import Any

from jaxasp._execution.scheduling import hosts


def progress_bar(trials: int, done: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    hidden = True if hosts.index() else None if progress is None else not progress
    style = "{percentage:3.0f}%|{bar}| {n:.0f}/{total} trials [{elapsed}<{remaining}]"
    delay = 0 if progress else 2
    return tqdm(
        total=trials, initial=done, disable=hidden, delay=delay, bar_format=style, leave=False
    )
