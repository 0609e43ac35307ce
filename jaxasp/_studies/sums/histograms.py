"""Quantiles over trials, from counts in bins a quarter of a decibel wide.

Counts add up exactly, in any order, and there are at most 8005 bins however many the trials.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._execution import Builder, Program

_A_DECADE = 40  # bins
_REACH = 50 * _A_DECADE + 1  # a size below 1e-50 counts as zero, and one above 1e50 as infinite
_ZERO = 2 * _REACH  # its bin. Negative values lie below it, as the mirror image of positive ones.
_ABSENT = 2 * _ZERO + 1
_WINDOW = 511  # bins that are counted at once: 128 dB, which most curves stay within


class Histogram(NamedTuple):
    bins: np.ndarray  # in order: those that are in use, and some between them
    counts: np.ndarray  # (..., steps, bins)


def bins_of(values: Array, present: Array) -> tuple[Array, Array]:
    """The bin of each value, and the lowest. NaN counts as infinite, as it does in a mean."""
    place = jnp.clip(jnp.round(_A_DECADE * jnp.log10(jnp.abs(values))) + _REACH, 0, _ZERO)
    signed = jnp.where(jnp.isnan(values), _ZERO, jnp.where(values < 0, -place, place))
    bins = jnp.where(present, _ZERO + signed, _ABSENT).astype(jnp.int16)
    return bins, bins.min()


def _count(bins: Array, tiles: Array, *, build: Builder) -> tuple[Array, Array]:
    """The counts of some tiles in a window of bins, and the lowest bin in use above that.

    ``tiles`` has the first one's number, how far apart they are, how many, and the lowest bin.
    """
    first, stride, count, lowest = (tiles[i] for i in range(4))
    points = bins.shape[2]
    rows = (_WINDOW + 1) * lax.broadcasted_iota(jnp.int32, (len(bins), *bins.shape[2:]), 1)

    def add(i: Array, sofar: tuple[Array, Array]) -> tuple[Array, Array]:
        own = lax.dynamic_index_in_dim(bins, first + i * stride, 1, False).astype(jnp.int32)
        is_above = own >= lowest + _WINDOW
        cells = rows + jnp.where(is_above | (own < lowest), _WINDOW, own - lowest)
        counts = sofar[0].at[cells.ravel()].add(1, mode="clip", wrap_negative_indices=False)
        return counts, jnp.minimum(sofar[1], jnp.where(is_above, own, _ABSENT).min())

    start = jnp.zeros(points * (_WINDOW + 1), jnp.uint32), jnp.int32(_ABSENT)
    counts, above = lax.fori_loop(jnp.int32(0), count, add, start)
    return counts.reshape(points, -1), above


_COUNT = Program("", _count, naming=0)


def counted(bins: Array, least: Array, groups: int, is_kept: np.ndarray) -> list[list[Histogram]]:
    """For each chunk of a call, its counts in runs of bins.

    The ``bins`` have axes of devices, tiles, points and trials; ``is_kept``, of chunks and points.
    """
    chunks, found = len(is_kept), []
    for chunk, kept in enumerate(is_kept):
        lowest = int(np.asarray(least)[:, chunk : groups * chunks : chunks].min())
        runs: list[Histogram] = []
        while lowest < _ABSENT or not runs:
            counts, above = _COUNT(bins, np.array([chunk, chunks, groups, lowest], np.int32))
            counts = np.asarray(counts)[slice(None) if kept.all() else kept]
            used = np.flatnonzero(
                counts[:, : min(_WINDOW, _ABSENT - lowest)].max(axis=0, initial=0)
            )
            run = slice(used[0], used[-1] + 1) if used.size else slice(0, 0)
            runs.append(Histogram(lowest + np.arange(run.start, run.stop), counts[:, run]))
            lowest = int(above)
        found.append(runs)
    return found


def joined(chunks: Sequence[Sequence[Histogram]]) -> Histogram:
    """One histogram for the points of consecutive chunks."""
    bins = _all_bins([run for runs in chunks for run in runs])
    ends = np.cumsum([len(runs[0].counts) for runs in chunks])
    counts = np.zeros((ends[-1], len(bins)), np.uint32)
    for runs, rows in zip(chunks, np.split(counts, ends[:-1]), strict=True):
        for run in runs:
            _add_to(rows, bins, run)
    return Histogram(bins, counts)


def _add_to(counts: np.ndarray, bins: np.ndarray, histogram: Histogram) -> None:
    """A run of neighbouring columns at a time, which is far quicker than by a list of them."""
    places = np.searchsorted(bins, histogram.bins)
    edges = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
    for start, end in itertools.pairwise(edges):
        counts[..., places[start] : places[end - 1] + 1] += histogram.counts[..., start:end]


def _all_bins(histograms: Sequence[Histogram]) -> np.ndarray:
    return np.unique(np.concatenate([histogram.bins for histogram in histograms]))


def stacked(histograms: Sequence[Histogram], shape: tuple[int, ...]) -> Histogram:
    """Those of a grid's points, with the grid's axes in front."""
    bins, first = _all_bins(histograms), histograms[0].counts
    if len(histograms) == 1:
        return Histogram(bins, first.reshape(shape + first.shape))
    counts = np.zeros((len(histograms), *first.shape[:-1], len(bins)), np.uint32)
    for own, histogram in zip(counts, histograms, strict=True):
        _add_to(own, bins, histogram)
    return Histogram(bins, counts.reshape(shape + counts.shape[1:]))


def merge(first: Histogram, second: Histogram) -> Histogram:
    bins = _all_bins([first, second])
    counts = np.zeros((*first.counts.shape[:-1], len(bins)), np.uint32)
    for histogram in first, second:
        _add_to(counts, bins, histogram)
    return Histogram(bins, counts)


def quantile(histogram: Histogram, share: float) -> np.ndarray:
    """As NumPy's default has it, between two neighbouring values. NaN where there are none."""
    bins, counts = histogram
    if not len(bins):
        return np.full(counts.shape[:-1], np.nan)
    ends = np.cumsum(counts, axis=-1, dtype=np.int64)

    def of_rank(rank: np.ndarray) -> np.ndarray:
        """The values in one bin are taken to be evenly spaced."""
        column = np.minimum(np.sum(ends <= rank, axis=-1, keepdims=True), len(bins) - 1)
        count, end = (np.take_along_axis(x, column, -1) for x in (counts, ends))
        signed = bins[column] - _ZERO
        place = np.abs(signed + 0.5 - (end - rank - 0.5) / count)
        size = np.where(np.abs(signed) == _ZERO, np.inf, 10 ** ((place - _REACH) / _A_DECADE))
        return np.sign(signed) * size

    total = ends[..., -1:]
    rank = share * (total - 1)
    with np.errstate(all="ignore"):
        low, high, part = of_rank(np.floor(rank)), of_rank(np.ceil(rank)), rank % 1
        between = np.where(part > 0, (1 - part) * low + part * high, low)
    return np.where(total > 0, between, np.nan)[..., 0]
