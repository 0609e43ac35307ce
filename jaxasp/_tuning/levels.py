"""Find where a filter's steady level crosses a target, from studies alone."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxasp._core.checks import check_choice
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import with_values
from jaxasp._studies.monte_carlo import monte_carlo
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.results import figures
from jaxasp._studies.sums.names import RECORDS
from jaxasp._studies.sums.tile import TAIL
from jaxasp._tuning import ranges

TOLERANCE = 0.25  # dB

# These are empirical. Places are on the logarithmic scale of a setting's range.
_SCAN = 1.5 * np.arange(-14, 15)
_FEW, _MOST = 32, 16  # the trials of a scan; and of a solution, over those that were asked for
_STDERR, _CLOSE, _NEAR = 0.04, 0.02, 0.15  # dB: sought of a level; and of a solution, or accepted
_FINEST = 1e-3  # between two places


class OutOfReach(Exception):
    """The message goes on from the filter's name."""


class Knob(NamedTuple):
    """One setting of a filter."""

    algorithm: Filter
    name: str
    span: ranges.Range
    start: float  # its place

    def value(self, place: float) -> float:
        return float(self.span.value(place)[0])

    def set_to(self, value: float) -> Filter:
        return with_values(self.algorithm, {self.name: value})


class Reading(NamedTuple):
    """In dB."""

    level: float = np.inf
    stderr: float = np.inf
    change: float = 0  # between the last two fifths of the steps since the last switch
    curve: np.ndarray = np.full(1, np.inf)
    rises: bool = False  # a better filter has a higher level, as with an echo's suppression

    @property
    def is_sound(self) -> bool:
        return bool(self.level < np.inf)

    @property
    def is_moving(self) -> bool:
        return abs(self.change) > TOLERANCE + 3 * self.stderr

    def shortfall(self, target: float) -> float:
        return target - self.level if self.rises and self.curve[0] < target else self.level - target

    def delay(self, target: float) -> float:
        """It is less for a curve that gets to the target sooner."""
        return float(np.ma.masked_invalid(np.abs(self.curve - target)).mean())


Read = Callable[[float], Reading]


class Gauge(NamedTuple):
    problem: Problem
    curve: str
    metrics: Mapping[str, Callable[..., Any]] | None
    steps: int
    seed: int

    def read(self, algorithm: Filter, trials: int) -> Reading:
        check_choice("curve", self.curve, [*RECORDS[:-1], *(self.metrics or ())])
        kept: dict[str, Any] = {"record": self.curve}
        if self.curve not in RECORDS:
            kept = {"record": "mse", "metrics": {self.curve: (self.metrics or {})[self.curve]}}
        sizes = trials, self.steps, self.seed
        (curves,) = monte_carlo(
            algorithm, self.problem, *sizes, per_trial=True, progress=False, **kept
        ).values()
        level, _, high = curves.interval(self.curve)
        if curves.diverged or not 0 <= level < np.inf:
            return Reading()
        mean = curves._average(self.curve).mean
        is_early = curves._switches < self.steps - self.steps / TAIL
        since = int(curves._switches[is_early].max(initial=0))
        with np.errstate(all="ignore"):
            change = figures.change_at_the_end(mean[since:])
            found = 10 * np.log10([level, np.sqrt(high / level), change])
            return Reading(*found.tolist(), 10 * np.log10(mean), curves._is_ratio(self.curve))  # type: ignore[call-arg]

    def enough(self, first: Reading, had: int, asked: int) -> int:
        """The trials that would make a level sure. Few counts come out, so that little compiles."""
        needed = had * min(np.nan_to_num(first.stderr / _STDERR), 1e3) ** 2
        return asked * min(4 ** math.ceil(math.log(max(needed / asked, 1), 4)), _MOST)

    def closely(self, algorithm: Filter, trials: int) -> Reading:
        first = self.read(algorithm, trials)
        return self.read(algorithm, self.enough(first, trials, trials)) if first.is_sound else first

    def solve(self, knob: Knob, target: float, trials: int) -> float:
        """The place at which the level is the target's, and is reached soonest."""

        @functools.cache
        def read(count: int, place: float) -> Reading:
            is_allowed = ranges.accepts(knob.algorithm, {knob.name: knob.value(place)})
            return self.read(knob.set_to(knob.value(place)), count) if is_allowed else Reading()

        rough = functools.partial(read, _FEW)
        places = _scanned(rough, [*(knob.start + _SCAN)], target)
        is_short = {place: rough(place).shortfall(target) > 0 for place in places}
        pairs = (
            x if is_short[x[1]] else x[::-1]
            for x in itertools.pairwise(places)
            if is_short[x[0]] != is_short[x[1]]
        )
        roots = [
            (_root(rough, target, *pair), math.copysign(1, pair[1] - pair[0])) for pair in pairs
        ]
        nearest = min(places, key=lambda x: abs(rough(x).level - target))
        if not roots and abs(rough(nearest).level - target) < TOLERANCE:  # it grazes the target
            roots = [(nearest, 1)]
        for place, worse in sorted(roots, key=lambda root: rough(root[0]).delay(target)):
            fine = functools.partial(read, self.enough(rough(place), _FEW, trials))
            if abs(fine(place := _refined(fine, target, place, worse)).level - target) < _NEAR:
                return place
        if met := [knob.value(x) for x, _ in roots if abs(rough(x).level - target) < _NEAR]:
            raise OutOfReach(
                f"gets there on {_FEW} trials, at {knob.name}={met[0]:.4g}, but not on "
                "more. That is at the limit of its stability, or of what it learns in these steps."
            )
        raise OutOfReach(self._nearest(knob, rough, [*places, *(x for x, _ in roots)], target))

    def _nearest(self, knob: Knob, read: Read, places: list[float], target: float) -> str:
        place = min(places, key=lambda x: abs(read(x).level - target))
        if not (nearest := read(place)).is_sound:
            return f"diverges at every {knob.name} that was tried."
        words = (
            f"comes nearest at {knob.name}={knob.value(place):.4g}, with {nearest.level:.2f} dB."
        )
        slower = [read(x) for x in places if abs(x - place) < 2 and read(x).shortfall(target) > 0]
        if any(x.change * (nearest.level - target) < 0 and x.is_moving for x in slower):
            words += f" It is still learning there after {self.steps} steps, so take more."
        return words


def _scanned(read: Read, places: list[float], target: float) -> list[float]:
    """With more places round the best, until one meets the target: a valley may be narrow."""
    while True:
        best = min(range(len(places)), key=lambda i: read(places[i]).shortfall(target))
        around = [places[i] for i in (best - 1, best + 1) if 0 <= i < len(places)]
        gap = read(places[best]).shortfall(target)
        if not 0 < gap < np.inf or abs(around[0] - places[best]) < 0.03:
            return places
        places = sorted([*places, *((x + places[best]) / 2 for x in around)])


def _root(read: Read, target: float, good: float, bad: float) -> float:
    """Between a place that meets the target and one that does not."""
    while True:
        below, above = (read(x).shortfall(target) for x in (good, bad))
        if min(-below, above) < _CLOSE or abs(bad - good) < _FINEST:
            return good if -below < above else bad
        share = np.clip(below / (below - above), 0.1, 0.9) if np.isfinite(above - below) else 0.5
        middle = good + share * (bad - good)
        good, bad = (good, middle) if read(middle).shortfall(target) > 0 else (middle, bad)


def _refined(read: Read, target: float, place: float, worse: float) -> float:
    """The root near a place, on other trials. ``worse`` is the sign of the way to a shortfall."""
    if abs(gap := read(place).shortfall(target)) < _CLOSE:
        return place
    for distance in 0.05, 0.2, 0.8:
        other = place - math.copysign(distance, gap * worse)
        if (read(other).shortfall(target) > 0) != (gap > 0):
            return _root(read, target, *((other, place) if gap > 0 else (place, other)))
    return place
