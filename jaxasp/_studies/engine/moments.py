"""Means and variances over trials, merged in float64 so that a million trials lose nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import power


class Moments(NamedTuple):
    count: Any
    mean: Any
    scatter: Any  # the sum of squared distances from the mean

    @property
    def curve(self) -> np.ndarray:
        """The mean: infinite once a trial overflows, and NaN where every sample is missing."""
        return np.where(self.count > 0, infinite_for_nan(self.mean), np.nan)

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of the mean: infinite for one trial, or once a trial overflows."""
        with np.errstate(all="ignore"):
            return infinite_for_nan(np.sqrt(self.scatter / (self.count * (self.count - 1.0))))


def over_lanes(values: Array, present: Array, *, relative: bool) -> Moments:
    """The moments along the last axis, of the entries that are present.

    The scatter of a squared error is a fourth power, which leaves float32's range for signals as
    ordinary as nanovolts. So it may be given ``relative`` to the squared mean.
    """
    count = jnp.sum(present, axis=-1, dtype=values.real.dtype)
    # For a plain 0, XLA on a GPU would read the array of zeros that a loop's results start from.
    mean = jnp.sum(jnp.where(present, values, -0.0), axis=-1) / jnp.maximum(count, 1)
    distance = values - mean[..., None]
    if relative:
        distance *= (1 / jnp.maximum(mean, jnp.finfo(mean.dtype).tiny))[..., None]
    scatter = jnp.sum(jnp.where(present, power(distance), -0.0), axis=-1)
    return Moments(jnp.broadcast_to(count, mean.shape), mean, scatter)


def absolute(relative: Moments) -> Moments:
    """Fetched moments with their scatter in its own units again, in float64."""
    with np.errstate(all="ignore"):
        return relative._replace(scatter=relative.scatter * relative.mean.astype(np.float64) ** 2)


def merge(first: Moments, second: Moments) -> Moments:
    """The moments of two sets of trials together (Chan's formula)."""
    count = first.count + second.count.astype(np.float64)
    share = second.count / np.maximum(count, 1)
    with np.errstate(all="ignore"):
        gap = second.mean - first.mean.astype(np.result_type(first.mean, np.float64))
        between = np.abs(gap) ** 2 * first.count * share
        return Moments(count, first.mean + gap * share, between + first.scatter + second.scatter)


class Totals(NamedTuple):
    """What some trials of one filter add up to."""

    moments: dict[str, Moments]
    diverged: Any


def add(first: Sequence[Totals], second: Sequence[Totals]) -> list[Totals]:
    """An older checkpoint may lack a series that is measured now, which is then dropped."""
    return [
        Totals(
            {name: merge(a.moments[name], b.moments[name]) for name in a.moments},
            np.int64(a.diverged) + b.diverged,
        )
        for a, b in zip(first, second, strict=True)
    ]


def infinite_for_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)
