"""Gather, on the host, the summaries of one filter's tiles into the totals of a batch."""

import collections
import functools
from typing import Any

import numpy as np

from jaxasp._studies.engine import histograms, moments
from jaxasp._studies.engine.batch import Layout
from jaxasp._studies.engine.histograms import Histogram
from jaxasp._studies.engine.moments import Moments
from jaxasp._studies.engine.records import Summary
from jaxasp._studies.engine.totals import Totals


class Collector:
    """``counted`` marks the real trials, by device, group and lane."""

    def __init__(self, counted: np.ndarray, layout: Layout) -> None:
        self._counted, self._layout = counted, layout
        self._moments: dict[str, list[Moments]] = collections.defaultdict(list)
        self._histograms: dict[str, list[list[Histogram]]] = collections.defaultdict(list)
        self._tails: dict[str, np.ndarray] = {}

    def take(self, summary: Summary, extent: np.ndarray) -> None:
        """Wait for a call. The arrays of its summary lead with axes of devices and of tiles."""
        (start, groups, chunks, steps), layout = extent.tolist(), self._layout
        starts = start + layout.chunk * np.arange(chunks)[:, None]
        picks = -starts % layout.every + np.arange(0, layout.chunk, layout.every)
        is_kept = ((picks < layout.chunk) & (starts + picks < steps)).ravel()
        kept = slice(is_kept.sum()) if layout.every == 1 else is_kept

        def by_group(x: Any) -> np.ndarray:
            return np.asarray(x)[:, : groups * chunks].reshape(-1, chunks, *x.shape[2:])

        def by_point(x: Any) -> np.ndarray:
            return np.asarray(x)[:, :chunks].reshape(-1, is_kept.size, *x.shape[3:])[:, kept]

        self._diverged = by_group(summary.diverged)[:, -1]
        if not is_kept.any():
            return
        for name, parts in summary.moments.items():
            self._moments[name].append(Moments._make(map(by_point, parts)))
        for name, bins in summary.bins.items():
            self._histograms[name] += histograms.counted(bins, groups, is_kept.reshape(chunks, -1))
        for name, pair in summary.tails.items():
            with np.errstate(all="ignore"):
                sums = np.array([by_group(x).sum(axis=1, dtype=float) for x in pair])
                self._tails[name] = self._tails.get(name, 0) + sums

    def totals(self) -> Totals:
        means = {name: _mean(*pair) for name, pair in self._tails.items()}
        trials = means | {"diverged": self._diverged} if means else {}
        return Totals(
            {name: self._curve(name) for name in self._moments},
            self._diverged.sum(),
            {name: histograms.joined(chunks) for name, chunks in self._histograms.items()},
            {
                name: (values[self._counted.reshape(values.shape)],)
                for name, values in trials.items()
            },
        )

    def _curve(self, name: str) -> Moments:
        whole = Moments._make(map(np.hstack, zip(*self._moments[name], strict=True)))
        return functools.reduce(moments.merge, map(Moments, *moments.absolute(whole)))


def _mean(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return Moments(count, total / np.maximum(count, 1), None).curve
