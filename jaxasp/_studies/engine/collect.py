"""Gather, on the host, the summaries of one filter's chunks into the totals of a batch."""

import collections
import functools
from typing import Any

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
        self._moments: dict[str, list[Any]] = collections.defaultdict(list)
        self._histograms: dict[str, list[Histogram]] = collections.defaultdict(list)
        self._tails: dict[str, np.ndarray] = {}

    def take(self, summary: Summary, kept: int) -> None:
        """Wait for a chunk, of which so many points are kept."""
        self._diverged = np.asarray(summary.diverged)
        if not kept:
            return
        for name, parts in summary.moments.items():
            self._moments[name].append([np.asarray(x)[:, :kept] for x in parts])
        for name, bins in summary.bins.items():
            self._histograms[name].append(
                histograms.counted(np.hstack([*np.asarray(bins)[:, :kept]]))
            )
        for name, pair in summary.tails.items():
            with np.errstate(all="ignore"):
                self._tails[name] = self._tails.get(name, 0) + np.array(pair, float)

    def totals(self) -> Totals:
        means = {name: _mean(*pair) for name, pair in self._tails.items()}
        trials = means | {"diverged": self._diverged} if means else {}
        return Totals(
            {name: self._curve(name) for name in self._moments},
            self._diverged.sum(),
            {name: self._histogram(name) for name in self._histograms},
            {name: (values[self._counted],) for name, values in trials.items()},
        )

    def _curve(self, name: str) -> Moments:
        chunks = self._moments[name]
        whole = Moments._make(
            chunks[0] if len(chunks) == 1 else map(np.hstack, zip(*chunks, strict=True))
        )
        whole = moments.absolute(whole, squares=is_square(name))
        return functools.reduce(moments.merge, map(Moments, *whole))

    def _histogram(self, name: str) -> Histogram:
        bins, counts = histograms.aligned(self._histograms[name])
        return Histogram(bins, np.concatenate(counts))


def _mean(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return Moments(count, total / np.maximum(count, 1), None).curve
