"""The filters and the problems that a study's points stand for, also once it has been stored."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp._filters import counting
from jaxasp._filters.catalogue import built_in, exported
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.engine import filtering, loop
from jaxasp._studies.grid import Grid, Points
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.plants import Plant

if TYPE_CHECKING:
    from jaxasp._studies.results.study import Study


def filters(study: "Study", name: str) -> Points | None:
    algorithm = (study._algorithms or {}).get(name)
    if algorithm is None:
        algorithm = _stored(study, f"algorithms.{name}", study.settings["algorithms"][name])
    return None if algorithm is None else Points(algorithm)


def pairs(study: "Study") -> Iterator[tuple[Filter, Problem] | None]:
    """Those of each point, or None where they are not known."""
    if (whole := study._problem) is None:
        whole = _stored(study, "problem", study.settings["problem"])
    problems = [] if whole is None else list(Points(whole))
    for name, curves in study.items():
        if (points := filters(study, name)) is None or not problems:
            yield from [None] * np.size(curves.diverged)
        else:
            yield from ((algorithm, problem) for problem in problems for algorithm in points)


def costs(study: "Study") -> Iterator[counting.Cost | None]:
    def cost(algorithm: Filter, problem: Problem) -> counting.Cost:
        sketch = loop.sketch(drawing.prepared(problem, study.steps), study.steps)
        return counting.of_a_sample(algorithm, filtering.setup_of(sketch))

    return (pair and cost(*pair) for pair in pairs(study))


def _stored(study: "Study", part: str, description: Any) -> Any:
    """An object of a loaded study. None if it has the user's code, or an array too long to list."""
    if part in (study._code or {}):
        return None
    try:
        return rebuilt(description)
    except (LookupError, TypeError, ValueError):
        return None


def rebuilt(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(rebuilt, value)]
    if not isinstance(value, dict):
        return value
    if "type" not in value:
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    kinds: tuple[type, ...] = *built_in().values(), *exported(Problem), Grid, Input, Noise, Plant
    kind, fields = {kind.__name__: kind for kind in kinds}[value["type"]], dict(value)
    axes = {name: rebuilt(axis) for name, axis in fields.pop("_axes", {}).items()}
    given = {name: rebuilt(x) for name, x in fields.items() if name != "type"}
    return kind(**given, **({"_axes": axes} if kind is Grid else {}))
