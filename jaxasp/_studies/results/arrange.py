"""Between the engine's list of totals and the grids of curves that users see."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxasp._studies.grid import Points
from jaxasp._studies.problems.base import DataFacts
from jaxasp._studies.results.curves import Curves, Origin
from jaxasp._studies.results.figures import Floor
from jaxasp._studies.results.study import Study
from jaxasp._studies.sums.totals import Totals, stack


def as_curves(
    totals: Sequence[Totals],
    grids: Mapping[str, Points],
    problems: Points,
    facts: Sequence[DataFacts],
    trials: int,
    settings: dict[str, Any],
) -> dict[str, Curves]:
    """The totals are listed by problem, then by grid, and then by point."""
    origin, floors = Origin(trials, settings), [*map(Floor.of, facts)]
    most = max(len(x.switches) for x in facts)
    switches = np.array([[*x.switches, *[np.inf] * (most - len(x.switches))] for x in facts])
    places = np.arange(len(totals)).reshape(len(problems), -1)
    columns = np.split(places, np.cumsum([*map(len, grids.values())])[:-1], axis=1)

    def curves(points: Points, own: np.ndarray) -> Curves:
        shape, inner = problems.shape + points.shape, points.settings
        outer_shape = problems.shape + (1,) * len(points.shape)

        def spread(values: Any) -> np.ndarray:
            return np.broadcast_to(np.reshape(values, outer_shape), shape)

        outer = {"problem." * (k in inner) + k: spread(x) for k, x in problems.settings.items()}
        swept = outer | {name: np.broadcast_to(values, shape) for name, values in inner.items()}
        floor = Floor(*map(spread, zip(*floors, strict=True))) if all(floors) else None
        steps = np.broadcast_to(switches.reshape(*outer_shape, most), (*shape, most))
        whole = stack([totals[i] for i in own.flat], shape)
        return Curves(origin.step, swept, whole, origin, floor, steps)

    return dict(zip(grids, map(curves, grids.values(), columns), strict=True))


def as_listed(study: Study) -> list[Totals]:
    """A study's totals, in the engine's order."""
    points = sorted(study._points(), key=lambda point: point[1][: study._problem_axes])
    return [curves._totals for *_, curves in points]
