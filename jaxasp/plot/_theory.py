"""The predictions that go with the points of a study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxasp._filters.catalogue import built_in
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.grid import Grid, Points
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.plants import Plant
from jaxasp._studies.results.study import Study
from jaxasp.theory._problems import KINDS, statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

CURVES = "mse", "excess_mse", "msd", "nmsd"  # those that are predicted
_OTHER_KINDS = Grid, Input, Noise, Plant
_MOST_TAPS = 1024  # the theory costs O(taps³)


def subjects(study: Study) -> Iterator[tuple[Filter, Problem] | None]:
    """The filter and the problem of each point, or None where no prediction is to be tried."""
    if (whole := study._problem) is None:
        whole = _stored(study, "problem", study.settings["problem"])
    problems = [] if whole is None else list(Points(whole))
    for name, curves in study.items():
        algorithm = (study._algorithms or {}).get(name)
        if algorithm is None:
            algorithm = _stored(study, f"algorithms.{name}", study.settings["algorithms"][name])
        if algorithm is None or not problems:
            yield from [None] * np.size(curves.diverged)
            continue
        for problem in problems:
            is_small = problem.taps <= _MOST_TAPS
            yield from ((x, problem) if is_small else None for x in Points(algorithm))


def _stored(study: Study, part: str, description: Any) -> Any:
    """An object of a loaded study. None if it has the user's code, or an array too long to list."""
    if part in (study._code or {}):
        return None
    try:
        return _rebuilt(description)
    except (LookupError, TypeError, ValueError):
        return None


def _rebuilt(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_rebuilt, value)]
    if not isinstance(value, dict):
        return value
    if "type" not in value:
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    kinds: tuple[type, ...] = *built_in().values(), *KINDS, *_OTHER_KINDS
    kind, fields = {kind.__name__: kind for kind in kinds}[value["type"]], dict(value)
    axes = {name: _rebuilt(axis) for name, axis in fields.pop("_axes", {}).items()}
    given = {name: _rebuilt(x) for name, x in fields.items() if name != "type"}
    return kind(**given, **({"_axes": axes} if kind is Grid else {}))


def follows_a_drift(problem: Problem, curve: str) -> bool:
    """Whether a curve is divided by a plant that grows, so that it never settles."""
    return curve == "nmsd" and bool(statistics(problem).drift)


def draw(ax: "Axes", x: ArrayLike, y: ArrayLike, colour: "ColorType", **look: Any) -> None:
    """A predicted line, in a darker shade of the measured one's colour."""
    from matplotlib.colors import to_rgb

    # With every property given, it takes no turn in the cycle of styles.
    ax.plot(x, y, color=0.45 * np.array(to_rgb(colour)), marker="", markevery=1, zorder=3, **look)


def add_key(ax: "Axes", label: str, **look: Any) -> None:
    """An empty artist that gives one kind of theory a single grey entry in the legend."""
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection([], colors="0.2", label=label, **look), autolim=False)
