"""Replace weighted particles by equally weighted copies."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_floats
from jaxasp._core.checks import check_choice, check_number
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import is_concrete
from jaxasp._statespace.models.sampling import as_key

_ROUNDING = 8  # empirical: epsilons by which a particle's share may be short


def _edges(weights: Array) -> Array:
    """The cumulative weights: exactly 1 at the end, and exactly flat across a zero weight."""
    edges = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    return jnp.where(edges == edges[-1], 1, edges / edges[-1])


def _repeat(ends: Array) -> Array:
    """The ancestor of each slot, when particle ``i`` fills the slots up to ``ends[i]``. O(N)."""
    return jnp.cumsum(jnp.zeros_like(ends).at[ends].add(1, mode="drop"), dtype=ends.dtype)


def _strata(weights: Array, offsets: Array) -> Array:
    """Slot ``j`` takes the particle that covers ``(j + offsets[j]) / N``."""
    edges = len(weights) * _edges(weights)
    whole = jnp.floor(edges).astype(jnp.int32)
    return _repeat(whole + (offsets.at[whole].get(mode="clip") < edges - whole))


def _systematic(key: Array, weights: Array) -> Array:
    return _strata(weights, jax.random.uniform(key, (1,), weights.dtype))


def _stratified(key: Array, weights: Array) -> Array:
    return _strata(weights, jax.random.uniform(key, weights.shape, weights.dtype))


def _multinomial(key: Array, weights: Array) -> Array:
    points = jax.random.uniform(key, weights.shape, weights.dtype)
    return jnp.searchsorted(_edges(weights), points, side="right")


def _residual(key: Array, weights: Array) -> Array:
    shares = len(weights) * weights / jnp.sum(weights)
    # Rounding must not turn a share of 1 into no sure copy and a remainder of 0.999….
    copies = jnp.floor(shares * (1 + _ROUNDING * jnp.finfo(shares.dtype).eps))
    ends = jnp.cumsum(copies.astype(jnp.int32), dtype=jnp.int32)
    drawn = _multinomial(key, jnp.maximum(shares - copies, 0))
    return jnp.where(jnp.arange(len(weights)) < ends[-1], _repeat(ends), drawn)


def pick(key: Array, weights: Array) -> Array:
    """One index for each row of weights, which sum to 1. Two levels spare a long running sum."""
    rows, count = weights.shape
    width = math.isqrt(count)
    groups = jnp.pad(weights, ((0, 0), (0, -count % width))).reshape(rows, -1, width)

    def one(groups: Array, points: Array) -> Array:
        group = jnp.sum(_edges(groups.sum(axis=1)) <= points[0])
        return group * width + jnp.sum(_edges(groups[group]) <= points[1])

    return jax.vmap(one)(groups, jax.random.uniform(key, (rows, 2), weights.dtype))


METHODS = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}


@functools.partial(jax.jit, static_argnames="method")
def ancestors(key: Array, weights: Array, method: str) -> Array:
    return METHODS[method](key, weights / jnp.max(weights))


@lenient
def resample(weights: ArrayLike, *, key: Array, resampling: str = "systematic") -> Array:
    """Draw N indices from N weights, so that index ``i`` comes ``N wᵢ / Σ w`` times on average.

    ``"multinomial"`` draws each index independently. ``"stratified"`` draws one from each of N
    equal slices of the total weight, and ``"systematic"`` uses the same offset in every slice.
    ``"residual"`` makes the whole part of each expected count sure, and draws the rest
    independently. A zero weight is never drawn.

    >>> print(asp.resample([2, 0, 1, 1], key=jax.random.key(0)))
    [0 0 2 3]
    """
    check_choice("resampling", resampling, METHODS)
    [values] = as_floats(weights=weights)
    check_number("weights", values, at_least=0)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"weights must have shape (particles,), got {values.shape}.")
    if is_concrete(values) and not np.any(np.asarray(values)):
        raise ValueError("weights are all zero. Subtract the largest log weight before exp.")
    return ancestors(as_key(key), values, resampling)
