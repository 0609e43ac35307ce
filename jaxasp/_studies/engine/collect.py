"""Gather, on the host, the summaries of one filter's chunks into the totals of a batch."""

import functools

import jax
import numpy as np

from jaxasp._studies.engine import histograms, moments
from jaxasp._studies.engine.histograms import Histogram
from jaxasp._studies.engine.moments import Moments
from jaxasp._studies.engine.records import Summary, is_square
from jaxasp._studies.engine.totals import Totals


class Collector:
    """The arrays of a summary lead with an axis of devices. ``counted`` marks the real trials."""

    def __init__(self, counted: np.ndarray) -> None:
        self._counted = counted
        self._moments: list[dict[str, Moments]] = []
        self._histograms: list[dict[str, Histogram]] = []
        self._tails: dict[str, np.ndarray] = {}

    def take(self, summary: Summary, kept: int) -> None:
        """Wait for a chunk, of which so many points are kept."""
        summary = jax.tree.map(np.asarray, summary)
        self._diverged = summary.diverged
        if not kept:
            return
        self._moments.append(
            {n: Moments(*(x[:, :kept] for x in xs)) for n, xs in summary.moments.items()}
        )
        bins = summary.bins.items()
        self._histograms.append({n: histograms.counted(np.hstack(x[:, :kept])) for n, x in bins})
        with np.errstate(all="ignore"):
            for name, pair in summary.tails.items():
                self._tails[name] = self._tails.get(name, 0) + np.array(pair, float)

    def totals(self) -> Totals:
        with np.errstate(all="ignore"):
            means = {name: _mean(*pair) for name, pair in self._tails.items()}
        trials = means | {"diverged": self._diverged} if means else {}
        return Totals(
            {name: self._curve(name) for name in self._moments[0]},
            self._diverged.sum(),
            {name: self._histogram(name) for name in self._histograms[0]},
            {name: (values[self._counted],) for name, values in trials.items()},
        )

    def _curve(self, name: str) -> Moments:
        parts = zip(*(chunk[name] for chunk in self._moments), strict=True)
        whole = Moments._make(np.concatenate(xs, axis=1) for xs in parts)
        whole = moments.absolute(whole, squares=is_square(name))
        return functools.reduce(moments.merge, map(Moments, *whole))

    def _histogram(self, name: str) -> Histogram:
        bins, counts = histograms.aligned([chunk[name] for chunk in self._histograms])
        return Histogram(bins, np.concatenate(counts))


def _mean(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return Moments(count, total / count, None).curve
