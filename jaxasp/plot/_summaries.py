"""Plots of a study other than its mean curves: sweeps, percentiles and weights."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp import theory as _predictions
from jaxasp._core.checks import check_choice, check_instance, check_number
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.results.bands import Z95
from jaxasp._studies.results.curves import Curves
from jaxasp._studies.results.labels import joined
from jaxasp._studies.results.study import Study
from jaxasp.plot import _theory
from jaxasp.plot._axes import Quantity, axes_or_new, frame, having, label_setting, text
from jaxasp.plot._legend import add_legend, escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THEORY = {
    "theory": {"linestyle": "--", "linewidth": 1.1},
    "theory (out of its range)": {"linestyle": ":", "linewidth": 1.1},
}
_MOST_WEIGHTS = 8


def sweep(
    study: Study,
    setting: str,
    figure: str = "mse",
    *,
    theory: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a summary ``figure`` against a swept ``setting``. Returns the axes.

    The figure is the steady state of a curve or a metric, ``"misadjustment"``,
    ``"steps_to_converge"``, the mean ``"steps_to_recover"`` or ``"divergence"``.
    Each algorithm has a line for each value of its other settings, one
    point if it has this one fixed, or a level line if it lacks it. A point with a diverged trial is
    left out. A study with ``per_trial`` has 95% error bars, and ``theory`` adds the prediction.

    >>> from matplotlib.figure import Figure
    >>> study = asp.monte_carlo(asp.NLMS([0.1, 1]), asp.SystemIdentification(4), 8, 20)
    >>> asp.plot.sweep(study, "step_size", ax=Figure().subplots()).get_ylabel()
    'Steady mean squared error (dB)'
    """
    check_instance("study", study, Study, "the result of asp.monte_carlo")
    if not (swept := {name: None for curves in study.values() for name in curves.settings}):
        raise ValueError("This study sweeps nothing. Give it a grid, as from asp.grid.")
    check_choice("setting", setting, swept)
    quantity = Quantity.of_a_figure(study, figure)
    lines: dict[str, list[Any]] = {}
    points = zip(study._points(), _theory.subjects(study), strict=True)
    for (name, *_, point), subject in itertools.compress(points, having(study, figure)):
        others = {key: value for key, value in point.settings.items() if key != setting}
        predicted = _predicted(subject if theory else None, figure, study)
        values = quantity.shown(np.array([*_measured(point, figure), *predicted]))
        place = point.settings.get(setting, _fixed(study, name, setting))
        lines.setdefault(study._label(name, others), []).append((place, values))
    if all(x is None for line in lines.values() for x, _ in line):
        raise ValueError(f"No filter that has {figure} has a {setting}.")

    ax, keys = axes_or_new(ax, len(lines)), set()
    places = [x for line in lines.values() for x, _ in line if x is not None]
    for label, line in lines.items():
        line = line if line[0][0] is not None else [(x, line[0][1]) for x in places]
        if not isinstance(places[0], str):
            line = sorted(line, key=lambda point: point[0])
        x, (y, low, high, *predictions) = [x for x, _ in line], np.array([y for _, y in line]).T
        look: dict[str, Any] = {"markevery": 1} | ({} if lines[label][0][0] is None else _marker())
        colour = ax.plot(x, y, label=escaped(label), **look)[0].get_color()
        ax.vlines(x, low, high, colors=colour, linewidth=1)
        is_known = np.isfinite(predictions)
        is_drawn = is_known[0].any(), (is_known[0] != is_known[1]).any()
        for key, values in itertools.compress(zip(_THEORY, predictions, strict=True), is_drawn):
            _theory.draw(ax, x, values, colour, **_THEORY[key])
            keys.add(key)
    for key in sorted(keys):
        _theory.add_key(ax, key, **_THEORY[key])
    if not quantity.in_db:
        frame(ax, [values[0] for line in lines.values() for _, values in line], False)
    label_setting(ax, "x", study, setting, places)
    ax.set_ylabel(quantity.label, **text(quantity.label))
    ax.grid(alpha=0.3)
    add_legend(ax, {escaped(label): label for label in lines})
    return ax


def _fixed(study: Study, name: str, setting: str) -> float | None:
    """An algorithm's one value of a setting, or None."""
    described = study.settings["algorithms"][name]
    described = described.get("_base", described)
    for part in setting.split("."):
        described = described.get(part) if isinstance(described, dict) else None
    return described if isinstance(described, int | float) else None


def _marker() -> dict[str, Any]:
    from matplotlib import rcParams

    return {} if "marker" in rcParams["axes.prop_cycle"].keys else {"marker": "o", "markersize": 4}


def _measured(point: Curves, figure: str) -> list[float]:
    """The figure, and the ends of its 95% interval."""
    value, (_, low, high) = point._one_figure(figure), point._bounds(figure)
    has_ends = np.isfinite(value) and np.size(low) == 1
    return [value, *(np.ravel([low, high]) if has_ends else [np.nan] * 2)]


def _predicted(subject: tuple[Filter, Problem] | None, figure: str, study: Study) -> list[float]:
    """The prediction if it is within the theory's range, and in any case."""
    if subject is not None and figure in (*_theory.CURVES, "misadjustment"):
        with contextlib.suppress(_predictions.NoTheory):
            found = _predictions.steady_state(*subject)
            value = getattr(found, figure)
            if _theory.follows_a_drift(subject[1], figure):
                (algorithm, problem), every = subject, 1 + study.steps // 100
                curve = _predictions.predict(algorithm, problem, study.steps, every=every).nmsd
                value = curve[len(curve) * 4 // 5 :].mean()
            return [value if found.in_range else np.nan, value]
    return [np.nan] * 2


def percentiles(
    study: Study,
    curve: str = "mse",
    *,
    band: Sequence[float] | None = (10, 90),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each algorithm's median ``curve``, in a ``band`` between two percentiles of the trials.

    The study needs ``quantiles=True``. Returns the axes.

    >>> from matplotlib.figure import Figure
    >>> study = asp.monte_carlo(asp.NLMS(), asp.SystemIdentification(4), 8, 20, quantiles=True)
    >>> asp.plot.percentiles(study, "msd", ax=Figure().subplots()).get_title()
    'Median of 8 trials, with percentiles 10 to 90'
    """
    quantity, names = Quantity.of(study, curve), {}
    if band is not None:
        check_number("band", band, at_least=0, at_most=100)
        if np.shape(band) != (2,):
            raise ValueError(f"band must be two percentiles, such as (10, 90), got {band!r}.")
    shares = np.array([50, *(() if band is None else band)]) / 100
    points = itertools.compress(study._points(spelt=True), having(study, curve))
    drawn = [(label, x, x.quantile(curve, shares)) for _, _, label, x in points]
    ax = axes_or_new(ax, len(drawn))
    for label, point, levels in drawn:
        label = joined([label, f" ({point.diverged} diverged)" if point.diverged else ""])
        names[escaped(label)], (median, *edges) = label, quantity.shown(levels)
        (line,) = ax.plot(point.step, median, linewidth=1.2, label=escaped(label))
        if edges:
            ax.fill_between(point.step, *edges, color=line.get_color(), alpha=0.2, linewidth=0)
    # The band of a filter with diverged trials may be anywhere, and so may its median.
    shown = (
        x[0, :1] if point.diverged > study.trials / 2 else x[: 1 if point.diverged else 3]
        for _, point, x in drawn
    )
    frame(ax, [*map(quantity.shown, shown)], quantity.in_db)
    within = "" if band is None else ", with percentiles {:g} to {:g}".format(*band)
    ax.set(xlabel="Step", xlim=(0, max(study.steps - 1, 1)))
    label = "Squared error (dB)" if quantity.words == "Mean squared error" else quantity.label
    ax.set_ylabel(label, **text(label))
    ax.set_title(f"Median of {study.trials} trials{within}", wrap=True)
    ax.grid(alpha=0.3)
    add_legend(ax, names)
    return ax


def mean_weights(
    curves: Curves, *, taps: Sequence[int] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the mean of some weights against the step, with 95% bands. Returns the axes.

    ``curves`` is one filter's, such as ``study["LMS"]``, recorded with ``"mean_weights"``. By
    default the ``taps`` are the 8 that end largest. An imaginary part is dotted.

    >>> from matplotlib.figure import Figure
    >>> problem = asp.SystemIdentification(plant=[1, -0.5])
    >>> study = asp.monte_carlo(asp.NLMS(), problem, 8, 20, record="mean_weights")
    >>> len(asp.plot.mean_weights(study["NLMS"], ax=Figure().subplots()).lines)
    2
    """
    check_instance("curves", curves, Curves, "study['LMS']")
    if (weights := curves.mean_weights) is None:
        raise ValueError('These curves have no weights. Run the study with record="mean_weights".')
    if weights.ndim > 2:
        raise ValueError("These curves are a grid. Choose one point, as in curves[0].")
    largest = np.sort(np.argsort(-np.abs(weights[-1]))[:_MOST_WEIGHTS])
    check_number("taps", chosen := largest if taps is None else taps, below=weights.shape[1])
    ax, margins = axes_or_new(ax), Z95 * curves.mean_weights_stderr
    for tap in np.ravel(chosen):
        mean, margin = weights[:, tap], margins[:, tap]
        colour = ax.plot(curves.step, mean.real, linewidth=1.2, label=f"tap {tap}")[0].get_color()
        edges = mean.real - margin, mean.real + margin
        ax.fill_between(curves.step, *edges, color=colour, alpha=0.25, linewidth=0)
        if np.iscomplexobj(mean):
            ax.plot(curves.step, mean.imag, ":", color=colour, marker="", markevery=1)
    if np.iscomplexobj(weights):
        _theory.add_key(ax, "imaginary part", linestyle=":")
    ax.set(xlabel="Step", ylabel="Mean weight", xlim=(0, max(curves.step[-1], 1)))
    ax.grid(alpha=0.3)
    add_legend(ax, {})
    return ax
