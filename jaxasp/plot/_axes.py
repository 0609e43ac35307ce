"""What every plot needs: axes, decibels, and labels in which a user's text stays text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxasp._core.checks import check_instance
from jaxasp._studies.results.curves import FIGURES
from jaxasp._studies.results.labels import Math, capitalised, joined
from jaxasp._studies.results.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADROOM_DB = 20  # how far above the start a diverging curve is followed
_CURVES = {"mse": "Mean squared error", "excess_mse": "Excess MSE", "msd": "Weight deviation"}
_CURVES["nmsd"] = "Normalised misalignment"
_FIGURES = {x: capitalised(x.replace("_", " ")) for x in FIGURES} | {
    "divergence": "Share of trials that diverge"
}
_WIDE = 30  # positive values that span this factor go on a logarithmic axis


class Quantity(NamedTuple):
    """What an axis shows. Powers and their ratios are in dB, and other metrics as they are."""

    words: str
    in_db: bool

    @classmethod
    def of(cls, study: Study, curve: str) -> "Quantity":
        check_instance("study", study, Study, "the result of asp.monte_carlo")
        study._check_curve("curve", curve)
        in_db = any(curves._is_in_db(curve) for curves in study.values())
        return cls(study._labels.get(curve, _CURVES.get(curve, curve)), in_db)

    @classmethod
    def of_a_figure(cls, study: Study, figure: str) -> "Quantity":
        study._check_curve("figure", figure, *FIGURES)
        if figure not in study._curve_names:
            return cls(study._labels.get(figure, _FIGURES[figure]), False)
        words, in_db = cls.of(study, figure)
        is_ours = words in _CURVES.values()
        return cls(joined(["Steady ", words[0].lower() + words[1:] if is_ours else words]), in_db)

    @property
    def label(self) -> str:
        return joined([self.words, " (dB)" * self.in_db])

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


def having(study: Study, figure: str) -> list[bool]:
    """For each point, whether its filter has this figure. A metric may apply to only some."""
    is_a_curve = figure in study._curve_names
    return [figure in point._keys or not is_a_curve for *_, point in study._points()]


def text(label: str) -> dict[str, Any]:
    """The properties with which a label is typeset only if it is ``Math``, and is never cut off."""
    return {"parse_math": isinstance(label, Math), "wrap": "$" not in label}


def label_setting(ax: "Axes", axis: str, study: Study, setting: str, places: Sequence[Any]) -> None:
    """Name the axis ``"x"`` or ``"y"`` of a swept setting, and give it a scale that suits."""
    if isinstance(places[0], str):
        names = list(dict.fromkeys(places))
        getattr(ax, f"set_{axis}ticks")(range(len(names)), names, parse_math=False)
    elif suits_a_log_scale(places):
        getattr(ax, f"set_{axis}scale")("log")
    elif 1 < len(few := np.unique(places)) <= 5 and np.ptp(few) <= 8 * np.diff(few).min():
        getattr(ax, f"set_{axis}ticks")(few)
    words = study._labels.get(setting) or capitalised(study._setting_label(setting))
    getattr(ax, f"set_{axis}label")(words, **text(words))


def suits_a_log_scale(places: Sequence[float]) -> bool:
    """Whether they spread widely, or each is about the same multiple of the one before."""
    if (ordered := np.unique(places))[0] <= 0:
        return False
    gaps = np.diff(np.log(ordered))
    is_even = len(gaps) > 1 and gaps.sum() > np.log(5) and gaps.max() < 1.2 * gaps.min()
    return bool(is_even or gaps.sum() >= np.log(_WIDE))
