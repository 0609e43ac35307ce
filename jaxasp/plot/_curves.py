"""The learning curves of a study, with their confidence bands and their theory."""

import dataclasses
from typing import Any

import numpy as np

from jaxasp import theory as _theory
from jaxasp._core.checks import check_choice, check_instance
from jaxasp._studies.grid import expand
from jaxasp._studies.results.bands import Z95
from jaxasp._studies.results.curves import Curves
from jaxasp._studies.results.study import Study
from jaxasp.plot._axes import add_legend, axes_or_new, db, escaped

_AXES = {"mse": "Mean squared error", "excess_mse": "Excess MSE", "msd": "Weight deviation"}
_HEADROOM_DB = 20  # how far above the start a diverging curve is followed
_MOST_TAPS = 1024  # the theory costs O(taps³)
_LEVEL_FROM = 0.6  # the share of the steps at which the line of a steady state begins


def learning_curves(
    study: Study, curve: str = "mse", *, theory: bool = True, ax: Any = None
) -> Any:
    """Draw each algorithm's ``curve`` in dB, with its 95% confidence band. Returns the axes.

    A band that cannot be trusted is hatched. Studies that are drawn on one ``ax`` share its
    legend. With ``theory``, a predicted curve is drawn over each curve, or else a predicted
    steady state. A study from a file has neither, nor has one of over 1024 taps.

    >>> from matplotlib.figure import Figure
    >>> study = asp.monte_carlo(asp.NLMS(), asp.SystemIdentification(4), trials=8, steps=20)
    >>> asp.plot.learning_curves(study, "msd", ax=Figure().subplots()).get_ylabel()
    'Weight deviation (dB)'
    """
    check_instance("study", study, Study, "the result of asp.monte_carlo")
    check_choice("curve", curve, [name for name in _AXES if name in study.settings["record"]])
    ax = axes_or_new(ax)
    drawn = _Drawn.on(ax)
    colours = [_draw(ax, drawn, label, point, curve) for _, _, label, point in study._points()]
    if theory:
        _overlay(study, curve, ax, drawn, colours)
    _frame(ax, drawn)
    drawn.trials.add(study.trials)
    drawn.steps = max(drawn.steps, study.steps)
    drawn.curves.add(curve)
    shown = ", ".join(words for name, words in _AXES.items() if name in drawn.curves)
    ax.set(xlabel="Step", ylabel=f"{shown} (dB)", xlim=(0, max(drawn.steps - 1, 1)))
    counts = " or ".join(map(str, sorted(drawn.trials)))
    doubt = " (unreliable where hatched)" if drawn.hatched else ""
    ax.set_title(f"Mean of {counts} trials, with 95% bands{doubt}")
    ax.grid(alpha=0.3)
    add_legend(ax, drawn.names)
    return ax


@dataclasses.dataclass
class _Drawn:
    """What earlier studies left on some axes, so that a later one adds to it."""

    trials: set[int] = dataclasses.field(default_factory=set)
    curves: set[str] = dataclasses.field(default_factory=set)
    steps: int = 0
    hatched: bool = False
    names: dict[str, str] = dataclasses.field(default_factory=dict)  # by their escaped form
    levels: list[np.ndarray] = dataclasses.field(default_factory=list)  # to keep in view, in dB
    keys: set[str] = dataclasses.field(default_factory=set)  # the kinds of theory in the legend
    line: Any = None

    @classmethod
    def on(cls, ax: Any) -> "_Drawn":
        drawn = getattr(ax, "_jaxasp_drawn", None)
        if drawn is None or drawn.line not in ax.lines:  # or the axes were cleared
            drawn = ax._jaxasp_drawn = cls()
        return drawn


def _draw(ax: Any, drawn: _Drawn, label: str, curves: Curves, curve: str) -> Any:
    """Draw one curve and its band. Returns its colour."""
    mean, margin = getattr(curves, curve), Z95 * getattr(curves, f"{curve}_stderr")
    label += f" ({curves.diverged} diverged)" if curves.diverged else ""
    drawn.names[escaped(label)] = label
    (drawn.line,) = ax.plot(curves.step, db(mean), linewidth=1.2, label=escaped(label))
    with np.errstate(invalid="ignore"):  # a band that reaches zero is cut off 10 dB down
        band = db(np.maximum(mean - margin, mean / 10)), db(mean + margin)
    look = {"color": drawn.line.get_color(), "alpha": 0.25}
    if not curves.band_is_reliable(curve):
        look = {"edgecolor": look["color"], "facecolor": "none", "alpha": 0.5, "hatch": "////"}
        drawn.hatched = True
    ax.fill_between(curves.step, *band, linewidth=0, **look)
    drawn.levels.append(db(mean[:1] if curves.diverged else mean))
    return drawn.line.get_color()


def _frame(ax: Any, drawn: _Drawn) -> None:
    levels = np.concatenate(drawn.levels)
    if not np.isfinite(levels).any():
        return
    if drawn.trials:
        ax.autoscale(axis="y")  # the limits set for an earlier study may hide this one
    lowest, highest, (bottom, top) = np.nanmin(levels), np.nanmax(levels), ax.get_ylim()
    if top > highest + _HEADROOM_DB:
        ax.set_ylim(lowest - 3, highest + _HEADROOM_DB)
    elif bottom < lowest - _HEADROOM_DB:  # without noise, theory falls far below rounding
        ax.set_ylim(lowest - _HEADROOM_DB, highest + 0.05 * (highest - lowest) + 3)


def _overlay(study: Study, curve: str, ax: Any, drawn: _Drawn, colours: list[Any]) -> None:
    """Draw what theory there is, in a darker shade of each colour."""
    from matplotlib.colors import to_rgb

    if study._algorithms is None or study._problem.taps > _MOST_TAPS:
        return
    filters = (point for grid in study._algorithms.values() for point in expand(grid)[1])
    looks = {}
    for algorithm, colour in zip(filters, colours, strict=True):
        try:
            label, style, step, values = _predicted(algorithm, study, curve)
        except _theory.NoTheory:
            continue
        looks[label] = {"linestyle": style, "linewidth": 1.3}
        ax.plot(step, db(values), color=0.45 * np.array(to_rgb(colour)), zorder=3, **looks[label])
    for label in sorted(looks.keys() - drawn.keys):
        ax.add_collection(_key(label, looks[label]), autolim=False)
        drawn.keys.add(label)


def _key(label: str, look: dict[str, Any]) -> Any:
    """An empty artist that gives one kind of theory a single grey entry in the legend."""
    from matplotlib.collections import LineCollection

    return LineCollection([], colors="0.2", label=label, **look)


def _predicted(algorithm: Any, study: Study, curve: str) -> tuple[str, str, Any, np.ndarray]:
    problem, last = study._problem, study.steps - 1
    try:
        found = _theory.predict(algorithm, problem, study.steps, every=study.settings["every"])
    except _theory.NoTheory:
        level = getattr(_theory.steady_state(algorithm, problem), curve)
        if not 0 < level < np.inf:
            raise
        return "theory (steady state)", ":", [_LEVEL_FROM * last, last], np.full(2, level)
    label = "theory (exact)" if found.exact else "theory (approximate)"
    return label, "--" if found.exact else "-.", found.step, getattr(found, curve)
