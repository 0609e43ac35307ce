"""What every plot needs: axes, decibels, and a legend in which a user's text stays text."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxasp._studies.results.curves import Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADROOM_DB = 20  # how far above the start a diverging curve is followed
_LONG_LEGEND = 10  # entries, beyond which it would cover the curves
_CURVES = {"mse": "Mean squared error", "excess_mse": "Excess MSE", "msd": "Weight deviation"}
_CURVES["nmsd"] = "Normalised misalignment"


class Quantity(NamedTuple):
    """What an axis shows. Powers and their ratios are in dB, and other metrics as they are."""

    words: str
    in_db: bool

    @classmethod
    def of(cls, curves: Curves, curve: str) -> "Quantity":
        return cls(_CURVES.get(curve, curve), curves._is_ratio(curve) or curve in _CURVES)

    @property
    def label(self) -> str:
        return self.words + " (dB)" * self.in_db

    @property
    def in_a_sentence(self) -> str:
        return (
            self.label[0].lower() + self.label[1:] if self.words in _CURVES.values() else self.label
        )

    def shown(self, values: np.ndarray) -> np.ndarray:
        return db(values) if self.in_db else np.where(np.isfinite(values), values, np.nan)


def frame(ax: "Axes", levels: Sequence[np.ndarray], in_db: bool) -> None:
    """Keep these levels in view, and no more than 20 dB beyond, whatever else was drawn.

    Values that are not in dB get a logarithmic axis if none is negative and they spread widely.
    """
    values = np.concatenate([np.ravel(x) for x in levels])
    if not len(values := values[np.isfinite(values)]):
        return
    lowest, highest, least = values.min(), values.max(), values[values > 0].min(initial=np.inf)
    if not in_db and lowest >= 0 and highest >= 100 * least:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(least / 2, highest * 2)
        return
    (bottom, top), room = ax.get_ylim(), _HEADROOM_DB if in_db else highest - lowest + abs(highest)
    if top > highest + room:
        ax.set_ylim(lowest - 0.15 * room, highest + room)
    elif bottom < lowest - room:  # without noise, theory falls far below rounding
        ax.set_ylim(lowest - room, highest + 0.05 * (highest - lowest) + 0.15 * room)


def axes_or_new(ax: "Axes | None", lines: int = 1) -> "Axes":
    """Empty axes in the default style get more colours, if so many ``lines`` need them."""
    import matplotlib

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    usual, cycle = (x["axes.prop_cycle"] for x in (matplotlib.rcParamsDefault, matplotlib.rcParams))
    if lines > len(cycle) and cycle == usual and not ax.lines:
        colours = matplotlib.colormaps["tab20"](range(20))
        ax.set_prop_cycle(color=[*map(tuple, [*colours[::2], *colours[1::2]])])
    return ax


def db(values: np.ndarray) -> np.ndarray:
    """Decibels, with NaN for what cannot be drawn."""
    return 10 * np.log10(np.where((values > 0) & np.isfinite(values), values, np.nan))


def escaped(label: str) -> str:
    """A label that any legend shows as it is: no formula in dollars, nor hidden by a ``_``."""
    label = label.replace("$", r"\$")
    return f" {label}" if label.startswith("_") or not label else label


def add_legend(ax: "Axes", names: Mapping[str, str], place: str = "upper right") -> None:
    """``names`` holds the user's labels, by their escaped forms."""
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "x-small"}
    for text in ax.legend(**beside if len(names) > _LONG_LEGEND else {"loc": place}).get_texts():
        if text.get_text() in names:
            text.set(text=names[text.get_text()], parse_math=False)
