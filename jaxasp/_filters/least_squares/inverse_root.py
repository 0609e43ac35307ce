"""The matrix inversion lemma on a square root of ``P``, with bounded forgetting.

With ``P = S Sᴴ`` and ``f = aᵀS``, the textbook update scales ``S`` by ``1/√(λ + ‖f‖²)`` along
``f`` and by ``1/√λ`` across it (Potter's form), so ``P`` stays symmetric and positive.

That second factor is what overflows in directions that the input never visits. Once ``P`` is
too ill-conditioned it becomes 1: the filter then forgets only along the current row. The gain is
the textbook one either way, so the filter goes on tracking whatever is excited.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import energy, power
from jaxasp._core.equation import matmul

RELATIVE_RIDGE = 1e-4  # the default regularization, over the energy of the first nonzero row


class Ridge(NamedTuple):
    """What ``default_ridge`` needs to know to take the regularization out again."""

    strength: Array  # what is left of it in each column; 0 if that is not known
    centre: Array  # the initial weights, to which it pulls
    turn: Array  # counts nonzero rows, and is 0 at the first review
    last: Array  # the turn of the last review that is due
    harmful: Array


class InverseRoot(NamedTuple):
    root: Array  # S
    probe: Array  # S z for a fixed unit z, which gauges each row of S in O(n)
    # The recent peak of each column's power, or one peak of ‖a‖² if the columns share a unit.
    # Until a sound it is minus the regularization, which stands in for it, or 0 if the
    # regularization is to come from the first row.
    level: Array
    ridge: Ridge | None  # only for the default regularization, on columns in their own units

    def in_one_unit(self) -> "InverseRoot":
        """A fresh memory, for the columns of one signal's delay line."""
        return self._replace(level=self.level[:1], ridge=None)

    def from_version_1(self, stored: Iterator[Array]) -> "InverseRoot":
        """That had a probe of the columns of ``S``, one level, and no record of its ridge."""
        root, _, level = next(stored), next(stored), next(stored)
        levels = jnp.full(self.level.shape, level / jnp.where(level > 0, self.level.size, 1))
        return InverseRoot(root, matmul(root, _chirp(root[0])), levels, self.ridge)


def init(weights: Array, regularization: ArrayLike | None) -> InverseRoot:
    identity, zeros = jnp.eye(weights.size, dtype=weights.dtype), jnp.zeros_like(weights.real)
    if regularization is None:
        ridge = Ridge(zeros, weights, jnp.int32(0), jnp.int32(-1), jnp.bool_(False))
        return InverseRoot(identity, _chirp(weights), zeros, ridge)
    level = zeros - jnp.asarray(regularization, zeros.dtype)
    scale = lax.rsqrt(-level)
    return InverseRoot(scale * identity, scale * _chirp(weights), level, None)


def absorb(
    memory: InverseRoot, row: Array, forgetting: ArrayLike, *, unscaled: bool
) -> tuple[Array, InverseRoot]:
    """Take in one row. Returns the gain and the new memory.

    If ``unscaled``, ``init`` had no regularization, and the first nonzero row sets it.
    """
    root, probe, level, ridge = memory
    eps, faint = float(jnp.finfo(row.dtype).eps), faintest(row)
    decay = jnp.sqrt(forgetting)

    def by_unit(values: Array) -> Array:
        return power(values) if level.size > 1 else energy(values)

    loudness = by_unit(row)
    heard = loudness > faint
    start: Any = 1  # the factor that `root` still lacks
    if unscaled:
        first = jnp.any(heard) & (level[0] == 0)
        regularization = jnp.where(first, RELATIVE_RIDGE * jnp.sum(loudness), 1)
        start, level = lax.rsqrt(regularization), jnp.where(first, -regularization, level)
    # The level falls more slowly than P can grow, and rests in silence.
    level = jnp.where(heard, jnp.maximum(loudness, jnp.sqrt(decay) * level), level)

    f = matmul(row, root)
    direction = matmul(root, f.conj())
    q = start**2 * energy(f)  # a·P a*

    spread = start**2 * level.size * jnp.sum(by_unit(probe) * jnp.abs(level))
    hold = (level[0] == 0) | (spread > min(1 / eps, 1e12) * jnp.maximum(q, 1 - forgetting))
    across = jnp.where(hold, 1, 1 / decay)

    # `shrink` is (across − along) / q, in a form free of cancellation. Shrinking by more than
    # rounding can resolve would leave S singular for good, so that is capped.
    length = jnp.sqrt(forgetting + q)
    some = q > faint
    excess = (1 / decay - across) + jnp.maximum(eps**0.75 - 1 / length, 0)
    shrink = 1 / (decay * length * (length + decay)) - excess / jnp.where(some, q, 1)
    shrink = jnp.where(some, shrink, 0) * start**2

    scale, along = start * across, start * shrink
    root = scale * root - direction[:, None] * (along * f)
    probe = scale * probe - direction * (along * jnp.sum(row * probe))
    if ridge is not None:
        ridge = ridge._replace(strength=ridge.strength * jnp.where(hold, 1, forgetting))
    return direction * (start**2 / (forgetting + q)), InverseRoot(root, probe, level, ridge)


def faintest(like: Array) -> float:
    """The least power that counts as a sound, with room below it for products."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.85


def _chirp(like: Array) -> Array:
    """A unit vector to which no tone is orthogonal."""
    z = np.sin(np.arange(1, like.size + 1) ** 2)
    return jnp.asarray(z / np.linalg.norm(z), like.dtype)
