"""How many steps one filter takes to converge and to recover, and how sure those counts are."""

from typing import NamedTuple

import numpy as np

from jaxasp._studies.results import figures
from jaxasp._studies.results.intervals import Sample
from jaxasp._studies.sums.moments import Moments
from jaxasp._studies.sums.tile import COHORTS
from jaxasp._studies.sums.totals import Totals

_UNSETTLED = Sample(np.nan, np.full(COHORTS, np.nan), np.nan)


class Counts(NamedTuple):
    """A count that is not ``sampled`` has only its value."""

    totals: Totals
    step: np.ndarray
    every: int
    switches: np.ndarray

    def steps_to_converge(self, sampled: bool) -> Sample:
        whole = self._between(0, np.inf, sampled)
        is_spoilt = np.isnan(whole.value) and len(self.switches)  # by a late switch
        return self._between(0, self.switches[0], sampled) if is_spoilt else whole

    def steps_to_recover(self, sampled: bool) -> Sample:
        ends = zip(self.switches, [*self.switches[1:], np.inf], strict=False)
        each = [self._between(*pair, sampled) for pair in ends]
        return Sample(*(np.array([x[i] for x in each]) for i in range(3)))

    def _between(self, start: float, end: float, sampled: bool) -> Sample:
        points = slice(*np.searchsorted(self.step, [start, end]))
        if self.totals.diverged or not len(step := self.step[points] - float(start)):
            return _UNSETTLED
        errors = {name: x for name, x in self.totals.moments.items() if name.endswith("mse")}
        series = {name: Moments(*(part[points] for part in x)) for name, x in errors.items()}
        if (arrival := figures.convergence(series)) is None:
            return _UNSETTLED
        if not sampled:
            return _UNSETTLED._replace(value=step[arrival.first])

        # The jackknife: the count again, with each cohort of trials left out in turn.
        sums, counts = (self.totals.cohorts[x][points] for x in (arrival.curve, "count"))
        with np.errstate(all="ignore"):
            curves = (sums.sum(1, keepdims=True) - sums) / (counts.sum(1, keepdims=True) - counts)
        without = np.array([arrival.typical(curve) for curve in curves.T], float)
        is_used, centre = counts.any(axis=0), arrival.typical(series[arrival.curve].curve)
        parts = centre + (is_used.sum() - 1) * (without[is_used].mean() - without)
        parts = np.where(is_used, step[0] + self.every * parts, np.nan)
        return Sample(step[arrival.first], parts, self.every**2 / 4)
