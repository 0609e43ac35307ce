"""A legend that covers no curve, and in which a user's text stays text."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp._studies.results.labels import Math

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

# Each is where the legend lies, in shares of the room that it leaves across and up the axes.
_PLACES = {"upper right": (1, 1), "upper left": (0, 1), "lower left": (0, 0), "lower right": (1, 0)}
_PLACES |= {"upper center": (0.5, 1), "center right": (1, 0.5), "lower center": (0.5, 0)}  # type: ignore[dict-item]
_STRETCHES = 1, 1.15, 1.35, 1.6  # of the vertical axis, to make room at its top
_MARGIN = 0.02  # of the axes, since the layout may yet change a little


def escaped(label: str) -> str:
    """A label that any legend shows as it is: no formula in dollars, nor hidden by a ``_``."""
    label = label if isinstance(label, Math) else label.replace("$", r"\$")
    return f" {label}" if label.startswith("_") or not label else label


def add_legend(ax: "Axes", names: Mapping[str, str], inside: bool = True) -> None:
    """Inside the axes if there is room, or room can be made, and else below them.

    ``names`` holds the user's labels, by their escaped forms.
    """

    def made(columns: int, **place: Any) -> "Legend":
        legend = ax.legend(ncols=columns, columnspacing=1, **place)
        for text in (x for x in legend.get_texts() if x.get_text() in names):
            text.set(
                text=names[text.get_text()], parse_math=isinstance(names[text.get_text()], Math)
            )
        return legend

    if (old := ax.get_legend()) is not None:
        old.remove()
    figure: Any = ax.get_figure(root=True)
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
    ax.get_ylim()  # which brings the limits up to date
    sizes = {
        n: made(n, loc="upper right").get_window_extent().transformed(ax.transAxes.inverted())
        for n in (1, 2, 3)
    }
    gap, paths = 1 - sizes[1].p1, _paths(ax) if inside else []
    for stretch, (columns, box), place in itertools.product(
        _STRETCHES * inside, sizes.items(), _PLACES
    ):
        if ((room := 1 - 2 * gap - box.size) >= 0).all():
            corners = gap + room * _PLACES[place] + [[-_MARGIN] * 2, np.add(box.size, _MARGIN)]
            covered = type(box)(corners * [1, stretch])
            if not any(path.intersects_bbox(covered, filled) for path, filled in paths):
                if stretch > 1:
                    ax.set_ylim(top=(ax.transAxes - ax.transData).transform([0, stretch])[1])
                made(columns, loc=place)
                return
    columns = max((n for n, box in sizes.items() if box.width <= 1.05), default=1)
    size = ax.get_legend().prop.get_size() / max(sizes[1].width / 1.05, 1)  # type: ignore[union-attr]
    _make_room(ax, made(columns, loc="upper center", fontsize=size, **_below(ax)))


def _below(ax: Any) -> dict[str, Any]:
    """The place under the label of the horizontal axis."""
    from matplotlib.transforms import offset_copy

    drop = (ax.bbox.y0 - ax.xaxis.get_tightbbox().y0) / ax.figure.dpi
    return {
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": offset_copy(ax.transAxes, ax.figure, y=-drop),
    }


def _make_room(ax: Any, legend: "Legend") -> None:
    """A figure that lays itself out grows by a tall legend, or its axes would shrink to nothing."""
    figure, height = ax.get_figure(root=True), legend.get_window_extent().height
    if figure.get_layout_engine() is not None and height > ax.bbox.height / 3:
        first = vars(figure).setdefault("_jaxasp_height", figure.get_figheight())
        figure.set_figheight(max(first + height / figure.dpi, figure.get_figheight()))


def _paths(ax: "Axes") -> list[tuple[Any, bool]]:
    """What is drawn, in shares of the axes, and whether it is filled."""
    from matplotlib.collections import PolyCollection
    from matplotlib.path import Path

    drawn: list[Any] = [(line, [line.get_path()]) for line in ax.lines]
    drawn += [(x, x.get_paths()) for x in ax.collections]
    found = []
    for artist, paths in drawn:
        transform = artist.get_transform() - ax.transAxes
        for path in paths:
            with np.errstate(all="ignore"):
                points = np.clip(transform.transform(path.vertices), -9, 9)
            points = np.repeat(points, 2, axis=0) if len(points) == 1 else points
            found.append((Path(points), isinstance(artist, PolyCollection)))
    return found
