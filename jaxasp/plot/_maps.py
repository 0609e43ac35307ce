"""A figure of a study over two swept settings, as a heat map."""

import contextlib
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp import theory as _predictions
from jaxasp._core.checks import check_choice, check_instance
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.results.study import Study
from jaxasp.plot import _theory
from jaxasp.plot._axes import Quantity, axes_or_new, label_setting, suits_a_log_scale, text
from jaxasp.plot._legend import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BOUNDS = {"mean_square_bound": ("mean-square bound", "-"), "safe_bound": ("safe bound", "--")}


def heat_map(
    study: Study,
    x: str,
    y: str,
    figure: str = "mse",
    *,
    name: str | None = None,
    theory: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a ``figure`` in colour, over the swept settings ``x`` and ``y``. Returns the axes.

    The figure is any that ``sweep`` takes. With ``"divergence"`` this is a map of stability. For
    any other, a point that diverged or did not settle is hatched. Give the filter's ``name`` if
    several sweep both settings. If one is ``step_size``, ``theory`` adds its bounds.

    >>> from matplotlib.figure import Figure
    >>> problems = asp.grid(asp.SystemIdentification(4), snr_db=[10, 30])
    >>> study = asp.monte_carlo(asp.LMS([0.01, 0.1, 1]), problems, trials=8, steps=99)
    >>> ax = Figure().subplots()
    >>> asp.plot.heat_map(study, "step_size", "snr_db", "divergence", ax=ax).get_ylabel()
    'SNR (dB)'
    """
    from matplotlib.colors import PowerNorm

    name = _chosen(study, x, y, name)
    quantity, curves = Quantity.of_a_figure(study, figure), study[name]
    across, up = (curves.settings[setting].ravel().tolist() for setting in (x, y))
    if len({*zip(across, up, strict=True)}) < len(across):
        more = ", ".join(key for key in curves.settings if key not in (x, y)) or "a value twice"
        raise ValueError(f"{name} also sweeps {more}. A heat map needs one point for each cell.")
    (columns, x_edges), (rows, y_edges) = _cells(across), _cells(up)
    values = np.full((len(rows), len(columns)), np.nan)
    places = [*map(rows.index, up)], [*map(columns.index, across)]
    values[places] = quantity.shown(np.ravel(curves._one_figure(figure)))

    ax, is_a_share = axes_or_new(ax), figure == "divergence"
    # On a scale of roots, the first few trials that diverge already show.
    look: dict[str, Any] = {"cmap": "Greys", "norm": PowerNorm(0.5, 0, 1)} if is_a_share else {}
    ax.patch.set(hatch="xx" * bool(np.isnan(values).any()), edgecolor="0.8")
    mesh = ax.pcolormesh(x_edges, y_edges, values, rasterized=True, **look)
    ax.figure.colorbar(mesh, ax=ax).set_label(quantity.label, **text(quantity.label))
    label_setting(ax, "x", study, x, columns)
    label_setting(ax, "y", study, y, rows)
    ax.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    title = study._labels.get(name, name)
    ax.set_title(title, **text(title))
    if theory and "step_size" in (x, y):
        is_own = (point[0] == name for point in study._points())
        subjects = itertools.compress(_theory.subjects(study), is_own)
        others, edges, swept = (
            (rows, y_edges, up) if x == "step_size" else (columns, x_edges, across)
        )
        each = dict(zip(swept, subjects, strict=True))
        _overlay(ax, [each[other] for other in others], edges, is_upright=x == "step_size")
    return ax


def _chosen(study: Study, x: str, y: str, name: str | None) -> str:
    check_instance("study", study, Study, "the result of asp.monte_carlo")
    if not (both := [key for key, own in study.items() if len({x, y} & own.settings.keys()) == 2]):
        swept = (
            ", ".join({key: None for own in study.values() for key in own.settings}) or "nothing"
        )
        raise ValueError(
            f"No filter sweeps the two settings {x} and {y}. This study sweeps {swept}."
        )
    check_choice("name", name := both[0] if name is None and len(both) == 1 else name, both)
    return str(name)


def _cells(values: list[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct values, and the edges of their cells: half way, on the axis's scale."""
    if isinstance(values[0], str):
        return (names := list(dict.fromkeys(values))), np.arange(len(names) + 1) - 0.5
    is_log = suits_a_log_scale(distinct := sorted(set(values)))
    centres = np.log(distinct) if is_log else np.array(distinct, float)
    gaps = np.diff(centres) if len(centres) > 1 else np.abs(centres) + (centres == 0)
    edges = np.r_[centres - np.r_[gaps[0], gaps][: len(centres)] / 2, centres[-1] + gaps[-1] / 2]
    return distinct, np.exp(edges) if is_log else edges


def _overlay(
    ax: "Axes", subjects: list[tuple[Filter, Problem] | None], edges: np.ndarray, is_upright: bool
) -> None:
    """A bound holds across its own cell, so its line has steps."""
    from matplotlib import patheffects

    found: list[Any] = [None] * len(subjects)
    for i, subject in enumerate(subjects):
        with contextlib.suppress(_predictions.NoTheory):
            found[i] = subject and _predictions.stability(*subject)
    lines = {x: np.array([getattr(own, x, None) for own in found], float) for x in _BOUNDS}
    if np.array_equal(lines["safe_bound"], lines["mean_square_bound"]):
        del lines["safe_bound"]
    halo = [patheffects.withStroke(linewidth=3, foreground="white")]
    for bound, steps in ((bound, x) for bound, x in lines.items() if np.isfinite(x).any()):
        points, (label, style) = (np.repeat(steps, 2), np.repeat(edges, 2)[1:-1]), _BOUNDS[bound]
        look = {"color": "tab:red", "marker": "", "linestyle": style, "path_effects": halo}
        ax.plot(*points[:: 1 if is_upright else -1], label=label, **look)  # type: ignore[arg-type]
    if ax.lines:
        add_legend(ax, {}, inside=False)
