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
    ordinary as nanovolts. So for ``squares`` it is relative to the squared mean, and for other
    values its square root is given.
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
    scatter = scatter if squares else unit * jnp.sqrt(scatter)
    return Moments(jnp.broadcast_to(count, mean.shape), mean, scatter)


def absolute(fetched: Moments, *, squares: bool) -> Moments:
    """The result of ``over_lanes`` with its scatter in its own units again, in float64."""
    count, mean, scatter = fetched
    with np.errstate(all="ignore"):
        scatter = scatter * mean.astype(float) ** 2 if squares else scatter.astype(float) ** 2
    return Moments(count, mean, scatter)


def pooled(groups: Moments) -> Moments:
    """The moments of the sets of trials along the first axis together."""
    if len(groups.mean) == 1:
        return Moments._make(part[0] for part in groups)
    counts, means = (
        groups.count.astype(float),
        groups.mean.astype(np.result_type(groups.mean, float)),
    )
    with np.errstate(all="ignore"):
        count = counts.sum(axis=0)
        mean = np.einsum("i...,i...->...", counts, means) / np.maximum(count, 1)
        means -= mean
        between = np.einsum("i...,i...,i...->...", counts, means, means.conj()).real
        return Moments(count, mean, groups.scatter.sum(axis=0) + between)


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
