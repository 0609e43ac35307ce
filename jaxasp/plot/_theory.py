"""The predictions that go with the points of a study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxasp._filters.contract.base import Filter
from jaxasp._studies.problems.base import Problem, taps_of
from jaxasp._studies.results.study import Study
from jaxasp._studies.results.subjects import pairs
from jaxasp.theory._problems import statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

CURVES = "mse", "excess_mse", "msd", "nmsd"  # those that are predicted
_MOST_TAPS = 1024  # the theory costs O(taps³)


def subjects(study: Study) -> Iterator[tuple[Filter, Problem] | None]:
    """The filter and the problem of each point, or None where no prediction is to be tried."""
    return (pair if pair and taps_of(pair[1]) <= _MOST_TAPS else None for pair in pairs(study))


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
