"""Quantiles over trials, from counts in bins a quarter of a decibel wide.

Counts add up exactly, in any order, and there are at most 8005 bins however many the trials.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_A_DECADE = 40  # bins
_REACH = 50 * _A_DECADE + 1  # a size below 1e-50 counts as zero, and one above 1e50 as infinite
_ZERO = 2 * _REACH  # its bin. Negative values lie below it, as the mirror image of positive ones.
_ABSENT = 2 * _ZERO + 1


class Histogram(NamedTuple):
    bins: np.ndarray  # those that are in use, in order
    counts: np.ndarray  # (..., steps, bins)


def bins_of(values: Array, present: Array) -> Array:
    """The bin of each value. NaN counts as infinite, as it does in a mean."""
    place = jnp.clip(jnp.round(_A_DECADE * jnp.log10(jnp.abs(values))) + _REACH, 0, _ZERO)
    signed = jnp.where(jnp.isnan(values), _ZERO, jnp.where(values < 0, -place, place))
    return jnp.where(present, _ZERO + signed, _ABSENT).astype(jnp.int16)


def counted(bins: np.ndarray) -> Histogram:
    """From the ``(steps, trials)`` result of ``bins_of``."""
    is_used = np.bincount(bins.ravel(), minlength=_ABSENT + 1) > 0
    is_used[_ABSENT] = True
    used = np.flatnonzero(is_used)
    cells = (np.cumsum(is_used) - 1)[bins] + len(used) * np.arange(len(bins))[:, None]
    counts = np.bincount(cells.ravel(), minlength=len(bins) * len(used)).reshape(-1, len(used))
    return Histogram(used[:-1], counts[:, :-1].astype(np.uint32))


def aligned(histograms: Sequence[Histogram]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All the bins that any of them uses, and the counts of each in those."""
    bins = np.unique(np.concatenate([histogram.bins for histogram in histograms]))

    def spread(histogram: Histogram) -> np.ndarray:
        if len(histogram.bins) == len(bins):
            return histogram.counts
        counts = np.zeros((*histogram.counts.shape[:-1], len(bins)), np.uint32)
        counts[..., np.searchsorted(bins, histogram.bins)] = histogram.counts
        return counts

    return bins, [*map(spread, histograms)]


def merge(first: Histogram, second: Histogram) -> Histogram:
    bins, counts = aligned([first, second])
    return Histogram(bins, np.add(*counts))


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
