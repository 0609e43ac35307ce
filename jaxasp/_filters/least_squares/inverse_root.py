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
from jaxasp._filters.numerics.limits import faintest, resolution

# These are empirical.
RELATIVE_RIDGE = 1e-4  # the default regularization, over the energy of the first nonzero row
_DIGITS_SHRUNK = 0.75  # the share of its digits that one row may take from a direction of S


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
    loudness = _by_unit(row, level)
    scale: Any = 1  # a factor that `root` still lacks
    if unscaled:
        scale, level = _regularize_at_first_sound(level, loudness)
    level = _follow_peak(level, loudness, forgetting)

    f = matmul(row, root)
    direction = matmul(root, f.conj())
    variance = scale**2 * energy(f)  # a·P a*

    wound_up = _is_wound_up(probe, level, scale, variance, forgetting)
    across = jnp.where(wound_up, 1, 1 / jnp.sqrt(forgetting))
    shrink = _shrink_along_row(variance, across, forgetting) * scale**2

    grown, along = scale * across, scale * shrink
    root = grown * root - direction[:, None] * (along * f)
    probe = grown * probe - direction * (along * jnp.sum(row * probe))
    if ridge is not None:
        ridge = ridge._replace(strength=ridge.strength * jnp.where(wound_up, 1, forgetting))
    return direction * (scale**2 / (forgetting + variance)), InverseRoot(root, probe, level, ridge)


def _by_unit(values: Array, level: Array) -> Array:
    """The power of each entry, or their sum if all columns share one unit and so one level."""
    return power(values) if level.size > 1 else energy(values)


def _regularize_at_first_sound(level: Array, loudness: Array) -> tuple[Array, Array]:
    """A fixed default would swamp a faint signal, and leave a loud one unsteadied.

    So ``S`` waits at ``I``. Returns its factor, which is 1 after the first sound, and the level.
    """
    first = jnp.any(loudness > faintest(loudness)) & (level[0] == 0)
    regularization = jnp.where(first, RELATIVE_RIDGE * jnp.sum(loudness), 1)
    return lax.rsqrt(regularization), jnp.where(first, -regularization, level)


def _follow_peak(level: Array, loudness: Array, forgetting: ArrayLike) -> Array:
    """A level that fell as fast as ``P`` grows would hide a wind-up.

    So it falls by ``λ^¼`` a step, and rests in silence.
    """
    fallen = jnp.sqrt(jnp.sqrt(forgetting)) * level
    return jnp.where(loudness > faintest(loudness), jnp.maximum(loudness, fallen), level)


def _is_wound_up(
    probe: Array, level: Array, scale: ArrayLike, variance: Array, forgetting: ArrayLike
) -> Array:
    """Silence or a tone lets ``P`` grow until it overflows, or rounds away what is known.

    Say when its largest direction, in the signal's units, is that far above the row's own.
    """
    largest = scale**2 * level.size * jnp.sum(_by_unit(probe, level) * jnp.abs(level))
    never_heard = level[0] == 0
    return never_heard | (largest > 1 / resolution(level) * jnp.maximum(variance, 1 - forgetting))


def _shrink_along_row(variance: Array, across: Array, forgetting: ArrayLike) -> Array:
    """``(across − along) / variance``, for the factors on ``S`` across the row and along it."""
    decay, length = jnp.sqrt(forgetting), jnp.sqrt(forgetting + variance)
    # The two factors cancel for a faint row, so their textbook difference is in closed form.
    textbook = 1 / (decay * length * (length + decay))
    not_forgotten = 1 / decay - across
    # A very loud row would shrink S by more than rounding resolves, and leave it singular for good.
    least_along = float(jnp.finfo(variance.dtype).eps) ** _DIGITS_SHRUNK
    spared = jnp.maximum(least_along - 1 / length, 0)
    audible = variance > faintest(variance)
    return jnp.where(
        audible, textbook - (not_forgotten + spared) / jnp.where(audible, variance, 1), 0
    )


def _chirp(like: Array) -> Array:
    """A unit vector to which no tone is orthogonal."""
    z = np.sin(np.arange(1, like.size + 1) ** 2)
    return jnp.asarray(z / np.linalg.norm(z), like.dtype)
