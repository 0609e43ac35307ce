"""What some trials of one filter add up to, and how such totals are joined."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasp._studies.sums import histograms, moments
from jaxasp._studies.sums.histograms import Histogram
from jaxasp._studies.sums.moments import Moments


class Totals(NamedTuple):
    """Each dict is by the names of series. A grid puts its axes in front of all but the bins."""

    moments: dict[str, Moments]
    diverged: Any
    histograms: dict[str, Histogram]
    trials: dict[str, tuple[np.ndarray, ...]]  # a value for each trial, in consecutive pieces
    cohorts: dict[str, np.ndarray]  # (steps, COHORTS) sums of the squared errors, and their "count"

    def at(self, index: Any) -> "Totals":
        """Some points of a grid."""
        places = places_of(np.shape(self.diverged), index)
        counts = {name: x._replace(counts=x.counts[places]) for name, x in self.histograms.items()}
        rest = jax.tree.map(lambda x: x[places], self._replace(histograms={}))
        return rest._replace(histograms=counts)

    def in_one_piece(self) -> "Totals":
        if not self.trials:
            return self
        pieces = self.trials.items()
        return self._replace(trials={name: (np.concatenate(xs, axis=-1),) for name, xs in pieces})


def places_of(shape: tuple[int, ...], index: Any) -> tuple[np.ndarray, ...]:
    """The index in a form that stays within a grid's axes, as ``[..., 0]`` would not."""
    return tuple(np.broadcast_to(x, shape)[index] for x in np.indices(shape, sparse=True))


@np.errstate(all="ignore")  # a trial may have overflowed
def add(first: Sequence[Totals], second: Sequence[Totals]) -> list[Totals]:
    """An older checkpoint may lack a series that is measured now, which is then dropped."""
    return [
        Totals(
            {name: _merged(x, b.moments[name]) for name, x in a.moments.items()},
            np.int64(a.diverged) + b.diverged,
            {name: histograms.merge(x, b.histograms[name]) for name, x in a.histograms.items()},
            {name: functools.reduce(_append, b.trials[name], xs) for name, xs in a.trials.items()},
            {name: x + b.cohorts[name] for name, x in a.cohorts.items()},
        )
        for a, b in zip(first, second, strict=True)
    ]


def _merged(first: Moments, second: Moments) -> Moments:
    """A stored grid has padded the vectors of its shorter filters."""
    if first.mean.shape != second.mean.shape:
        first = Moments._make(part[tuple(map(slice, second.mean.shape))] for part in first)
    return moments.merge(first, second)


def _append(pieces: tuple[np.ndarray, ...], piece: np.ndarray) -> tuple[np.ndarray, ...]:
    """Only pieces of like size are joined, so that no value is copied often."""
    while pieces and len(pieces[-1]) <= 2 * len(piece):
        pieces, piece = pieces[:-1], np.concatenate([pieces[-1], piece])
    return *pieces, piece


def stack(points: Sequence[Totals], shape: tuple[int, ...]) -> Totals:
    """The totals of a grid. The vectors of a shorter filter end in zeros."""

    def stacked(*parts: np.ndarray) -> np.ndarray:
        if len({np.shape(part) for part in parts}) > 1:
            longest = np.max([part.shape for part in parts], axis=0)
            parts = tuple(np.pad(x, [(0, n) for n in longest - x.shape]) for x in parts)
        kind = np.result_type(*{np.result_type(part) for part in parts})
        wide = kind if kind == np.bool_ else np.result_type(kind, np.int64)
        return np.array(parts, wide).reshape(shape + np.shape(parts[0]))

    def histogram(name: str) -> Histogram:
        return histograms.stacked([point.histograms[name] for point in points], shape)

    whole = jax.tree.map(stacked, *(x.in_one_piece()._replace(histograms={}) for x in points))
    for count, _, _ in whole.moments.values():
        count[...] = count.max(tuple(range(len(shape) + 1, count.ndim)), keepdims=True)
    return whole._replace(histograms={name: histogram(name) for name in points[0].histograms})
