"""Bring the summaries of one filter's calls to the host, and join them into a batch's totals."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxasp._studies.sums import histograms, moments
from jaxasp._studies.sums.histograms import Histogram
from jaxasp._studies.sums.moments import Moments
from jaxasp._studies.sums.tile import COHORTS, Summary
from jaxasp._studies.sums.totals import Totals


class Stretch(NamedTuple):
    """The sums of the steps that one call took. Each dict is by the names of series."""

    moments: dict[str, Moments]
    histograms: dict[str, list[list[Histogram]]]
    tails: dict[str, np.ndarray]
    cohorts: dict[str, np.ndarray]  # by the trials' places in the batch
    diverged: np.ndarray


def by_point(summary: Summary, points: int) -> Iterator[Summary]:
    """Those of a stack's filters. Only the bins, which are as many as the samples, stay behind."""
    bins = {name: (x, np.asarray(lowest)) for name, (x, lowest) in summary.bins.items()}
    fetched = jax.device_get(summary._replace(bins={}))._replace(bins=bins)
    for point in range(points):
        yield jax.tree.map(operator.itemgetter(np.s_[:, point]), fetched)


def fetch(summary: Summary, extent: np.ndarray, chunk: int, every: int) -> Stretch:
    """Wait for a call. The arrays of its summary lead with axes of devices and of tiles."""
    start, groups, chunks, steps = extent.tolist()
    starts = start + chunk * np.arange(chunks)[:, None]
    picks = -starts % every + np.arange(0, chunk, every)
    is_kept = ((picks < chunk) & (starts + picks < steps)).ravel()
    kept = slice(is_kept.sum()) if every == 1 else is_kept

    def by_group(x: Array) -> np.ndarray:
        return np.asarray(x)[:, : groups * chunks].reshape(-1, chunks, *x.shape[2:])

    def by_step(x: Array) -> np.ndarray:
        return np.asarray(x)[:, :chunks].reshape(-1, is_kept.size, *x.shape[3:])[:, kept]

    def summed(pair: tuple[Array, Array]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([by_group(x).sum(axis=1, dtype=float) for x in pair])

    def by_cohort(x: Array) -> np.ndarray:
        width, each = summary.diverged.shape[-1], by_group(x).reshape(-1, is_kept.size, COHORTS)
        with np.errstate(all="ignore"):
            rolled = (np.roll(own[kept], i * width, axis=1) for i, own in enumerate(each))
            return sum(rolled, np.zeros(1))

    diverged, by_chunk = by_group(summary.diverged)[:, -1].copy(), is_kept.reshape(chunks, -1)
    if not is_kept.any():
        return Stretch({}, {}, {}, {}, diverged)
    return Stretch(
        {name: Moments._make(map(by_step, x)) for name, x in summary.moments.items()},
        {name: histograms.counted(*x, groups, by_chunk) for name, x in summary.bins.items()},
        {name: summed(pair) for name, pair in summary.tails.items()},
        {name: by_cohort(x) for name, x in summary.cohorts.items()},
        diverged,
    )


def joined(stretches: Sequence[Stretch], counted: np.ndarray, first: int) -> Totals:
    """``counted`` marks the real trials, by device, group and lane. They start at ``first``."""
    diverged, parts = stretches[-1].diverged, [x for x in stretches if x.moments]

    def curve(name: str) -> Moments:
        whole = Moments._make(map(np.hstack, zip(*(x.moments[name] for x in parts), strict=True)))
        return functools.reduce(moments.merge, map(Moments, *moments.absolute(whole)))

    def histogram(name: str) -> Histogram:
        return histograms.joined([runs for x in parts for runs in x.histograms[name]])

    def steady(name: str) -> np.ndarray:
        with np.errstate(all="ignore"):
            total, count = np.sum([x.tails[name] for x in parts], axis=0)
        return Moments(count, total / np.maximum(count, 1), None).curve

    means = {name: steady(name) for name in parts[0].tails}
    trials = means | {"diverged": diverged} if means else {}
    return Totals(
        {name: curve(name) for name in parts[0].moments},
        diverged.sum(),
        {name: histogram(name) for name in parts[0].histograms},
        {name: (values[counted.reshape(values.shape)],) for name, values in trials.items()},
        {n: np.roll(np.vstack([x.cohorts[n] for x in parts]), first, 1) for n in parts[0].cohorts},
    )
