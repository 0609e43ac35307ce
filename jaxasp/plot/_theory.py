"""The predictions that go with the points of a study."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxasp._studies.grid import Points
from jaxasp._studies.results.study import Study

CURVES = "mse", "excess_mse", "msd"  # those that are predicted
_MOST_TAPS = 1024  # the theory costs O(taps³)


def subjects(study: Study) -> Iterator[tuple[Any, Any] | None]:
    """The filter and the problem of each point, or None where no prediction is to be tried."""
    if study._algorithms is None:
        yield from (None for _ in study._points())
        return
    problems = list(Points(study._problem))
    for filters in map(Points, study._algorithms.values()):
        for problem in problems:
            yield from ((x, problem) if problem.taps <= _MOST_TAPS else None for x in filters)


def draw(ax: Any, x: Any, y: Any, colour: Any, **look: Any) -> None:
    """A predicted line, in a darker shade of the measured one's colour."""
    from matplotlib.colors import to_rgb

    # With every property given, it takes no turn in the cycle of styles.
    ax.plot(x, y, color=0.45 * np.array(to_rgb(colour)), marker="", markevery=1, zorder=3, **look)


def add_key(ax: Any, label: str, **look: Any) -> None:
    """An empty artist that gives one kind of theory a single grey entry in the legend."""
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection([], colors="0.2", label=label, **look), autolim=False)
