"""The learning curves of a study, with their confidence bands and their theory."""

import contextlib
import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp import theory as _predictions
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.results.bands import Z95
from jaxasp._studies.results.curves import Curves
from jaxasp._studies.results.labels import joined
from jaxasp._studies.results.study import Study
from jaxasp.plot import _theory
from jaxasp.plot._axes import Quantity, axes_or_new, db, frame, having, text
from jaxasp.plot._legend import add_legend, escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

_STYLES = {"exact": "--", "approximate": "-.", "out of its range": ":"}


def learning_curves(
    study: Study, curve: str = "mse", *, theory: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Draw each algorithm's ``curve`` in dB, with its 95% confidence band. Returns the axes.

    The curve may be a metric, which is in dB only if it is a ratio.

    A band that cannot be trusted is hatched. Studies that are drawn on one ``ax`` share its
    legend. With ``theory``, a predicted curve is drawn over each curve that has one, up to 1024
    taps.

    >>> from matplotlib.figure import Figure
    >>> study = asp.monte_carlo(asp.NLMS(), asp.SystemIdentification(4), trials=8, steps=20)
    >>> asp.plot.learning_curves(study, "msd", ax=Figure().subplots()).get_ylabel()
    'Weight deviation (dB)'
    """
    quantity = Quantity.of(study, curve)
    points = list(itertools.compress(study._points(spelt=True), having(study, curve)))
    ax = axes_or_new(ax, len(points))
    drawn = _Drawn.on(ax)
    colours = [_draw(ax, drawn, label, point, curve, quantity) for _, _, label, point in points]
    if theory and curve in _theory.CURVES:
        _overlay(study, curve, ax, drawn, colours)
    if drawn.trials:
        ax.autoscale(axis="y")  # the limits set for an earlier study may hide this one
    frame(ax, drawn.levels, quantity.in_db)
    drawn.trials.add(study.trials)
    drawn.steps = max(drawn.steps, study.steps)
    drawn.curves[quantity.words] = None
    ax.set(xlabel="Step", xlim=(0, max(drawn.steps - 1, 1)))
    label = quantity._replace(words=joined(drawn.curves, ", ")).label
    ax.set_ylabel(label, **text(label))
    counts = " or ".join(map(str, sorted(drawn.trials)))
    doubt = " (unreliable where hatched)" if drawn.hatched else ""
    ax.set_title(f"Mean of {counts} trials, with 95% bands{doubt}", wrap=True)
    ax.grid(alpha=0.3)
    add_legend(ax, drawn.names)
    return ax


@dataclasses.dataclass
class _Drawn:
    """What earlier studies left on some axes, so that a later one adds to it."""

    trials: set[int] = dataclasses.field(default_factory=set)
    curves: dict[str, None] = dataclasses.field(default_factory=dict)  # their words, in order
    steps: int = 0
    hatched: bool = False
    names: dict[str, str] = dataclasses.field(default_factory=dict)  # by their escaped form
    levels: list[np.ndarray] = dataclasses.field(default_factory=list)  # to keep in view, in dB
    keys: set[str] = dataclasses.field(default_factory=set)  # the kinds of theory in the legend
    line: "Line2D | None" = None

    @classmethod
    def on(cls, ax: Any) -> "_Drawn":
        drawn = getattr(ax, "_jaxasp_drawn", None)
        if drawn is None or drawn.line not in ax.lines:  # or the axes were cleared
            drawn = ax._jaxasp_drawn = cls()
        return drawn


def _draw(
    ax: "Axes", drawn: _Drawn, label: str, curves: Curves, curve: str, quantity: Quantity
) -> "ColorType":
    """Draw one curve and its band. Returns its colour."""
    (mean, stderr), shown = curves._average(curve), quantity.shown
    label = joined([label, f" ({curves.diverged} diverged)" if curves.diverged else ""])
    drawn.names[escaped(label)] = label
    (drawn.line,) = ax.plot(curves.step, shown(mean), linewidth=1.2, label=escaped(label))
    with np.errstate(invalid="ignore"):  # a band that reaches zero is cut off 10 dB down
        low = np.maximum(mean - Z95 * stderr, mean / 10 if quantity.in_db else -np.inf)
        band = shown(low), shown(mean + Z95 * stderr)
    look: dict[str, Any] = {"color": drawn.line.get_color(), "alpha": 0.25}
    if quantity.in_db and not curves.band_is_reliable(curve):
        look = {"edgecolor": look["color"], "facecolor": "none", "alpha": 0.5, "hatch": "////"}
        drawn.hatched = True
    ax.fill_between(curves.step, *band, linewidth=0, **look)
    drawn.levels.append(shown(mean[:1] if curves.diverged else mean))
    return drawn.line.get_color()


def _overlay(
    study: Study, curve: str, ax: "Axes", drawn: _Drawn, colours: list["ColorType"]
) -> None:
    looks = {}
    for subject, colour in zip(_theory.subjects(study), colours, strict=True):
        with contextlib.suppress(_predictions.NoTheory):
            if subject is not None:
                label, style, step, values = _predicted(*subject, study, curve)
                looks[label] = {"linestyle": style, "linewidth": 1.3}
                _theory.draw(ax, step, db(values), colour, **looks[label])
    for label in sorted(looks.keys() - drawn.keys):
        _theory.add_key(ax, label, **looks[label])
        drawn.keys.add(label)


def _predicted(
    algorithm: Filter, problem: Problem, study: Study, curve: str
) -> tuple[str, str, np.ndarray, np.ndarray]:
    found = _predictions.predict(algorithm, problem, study.steps, every=study.settings["every"])
    is_exact = found.exact and not _theory.follows_a_drift(problem, curve)
    kind = "exact" if is_exact else "approximate" if found.in_range else "out of its range"
    return f"theory ({kind})", _STYLES[kind], found.step, getattr(found, curve)
