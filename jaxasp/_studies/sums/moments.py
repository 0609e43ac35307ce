"""Means and variances over trials, merged in float64 so that a million trials lose nothing."""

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


def over_lanes(values: Array, present: Array, *, squares: bool) -> Moments:
    """The moments along the last axis, of the entries that are present.

    The scatter of a squared error is a fourth power, which leaves float32's range for signals as
    ordinary as nanovolts. So on a device its square root is kept, and is found in units of the mean
    for ``squares``, or else of the mean distance from that.
    """
    count = jnp.sum(present, axis=-1, dtype=values.real.dtype)

    def total(terms: Array) -> Array:
        # For a plain 0, XLA on a GPU would read the array of zeros that a loop's results start as.
        return jnp.sum(jnp.where(present, terms, -0.0), axis=-1)

    mean = total(values) / jnp.maximum(count, 1)
    distance = values - mean[..., None]
    unit = mean if squares else total(jnp.abs(distance)) / jnp.maximum(count, 1)
    unit = jnp.maximum(unit, jnp.finfo(unit.dtype).tiny)
    scatter = total(power(distance * (1 / unit)[..., None]))
    return Moments(jnp.broadcast_to(count, mean.shape), mean, unit * jnp.sqrt(scatter))


def pooled(first: Moments, second: Moments) -> Moments:
    """``merge``, for two results of ``over_lanes``."""
    count = first.count + second.count
    share, gap = second.count / jnp.maximum(count, 1), second.mean - first.mean
    roots = first.scatter, second.scatter, jnp.abs(gap) * jnp.sqrt(first.count * share)
    unit = jnp.maximum(sum(roots), jnp.finfo(count.dtype).tiny)
    scatter = unit * jnp.sqrt(sum(power(root / unit) for root in roots))
    return Moments(count, first.mean + gap * share, scatter)


def absolute(fetched: Moments) -> Moments:
    """A device's result with its scatter in its own units again, in float64."""
    with np.errstate(all="ignore"):
        return fetched._replace(scatter=np.square(fetched.scatter, dtype=float))


def merge(first: Moments, second: Moments) -> Moments:
    """The moments of two sets of trials together (Chan's formula)."""
    count = first.count + second.count.astype(np.float64)
    share = second.count / np.maximum(count, 1)
    with np.errstate(all="ignore"):
        gap = second.mean - first.mean.astype(np.result_type(first.mean, np.float64))
        between = np.abs(gap) ** 2 * first.count * share
        return Moments(count, first.mean + gap * share, between + first.scatter + second.scatter)


def infinite_for_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)
