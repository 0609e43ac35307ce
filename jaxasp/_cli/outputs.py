"""The files that commands write: checked before the work, and written atomically."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxasp._core.archive import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_outputs(
    outputs: Sequence[str | None], inputs: Sequence[str | None], figure: str | None = None
) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    if figure is not None and Path(figure).suffix.lower() not in _FIGURES:
        raise ValueError(f"The name of the plot, {figure}, must end in {', '.join(_FIGURES)}.")
    taken = [path for path in inputs if path]
    for output in filter(None, outputs):
        check_writable(output)
        for other in taken:
            both_exist = os.path.exists(output) and os.path.exists(other)
            same_name = os.path.realpath(output) == os.path.realpath(other)
            if same_name or (both_exist and os.path.samefile(output, other)):
                raise ValueError(f"Writing {output} would overwrite {other}. Choose another name.")
        taken.append(output)


def new_figure(width: float = 8, height: float = 4.8) -> "Figure":
    """A figure that needs no display."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def save_figure(figure: "Figure", path: str, dpi: int = 130) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=dpi, format=Path(path).suffix[1:].lower())
