"""The memory of RLS: a square root of ``P``, and the levels from which its floor is set.

A step is the textbook's. Now and then a review finds each column's energy, and sees to the floor.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, epsilon, larger, power, smaller
from jaxasp._core.batching import seldom
from jaxasp._core.equation import correct
from jaxasp._filters.least_squares import floor
from jaxasp._filters.least_squares.floor import RELATIVE_RIDGE, Solution
from jaxasp._filters.least_squares.opening import Opening
from jaxasp._filters.numerics.limits import faintest

_WAITING = -1  # the age of a memory whose regularization is to come from the first sound


class InverseRoot(NamedTuple):
    """The columns of one signal's delay line share a unit, and then one entry of each level."""

    root: Array  # S, of P = S Sᴴ
    age: Array  # the steps since the last review
    recent: Array  # each column's energy in those steps
    # As of that review: its `recent`; the energy that is remembered; the most that has been; and
    # the ridge that the user did not ask for.
    levels: Array
    initial: Array  # the first weights
    pull: Array  # what the last step's review, if any, adds to the weights
    opening: Opening | None  # only for the default regularization, on columns in their own units

    def in_one_unit(self) -> "InverseRoot":
        """A fresh memory, for the columns of one signal's delay line."""
        return self._replace(recent=self.recent[:1], levels=self.levels[:, :1], opening=None)

    def variances(self) -> Array:
        return floor.variances(self.root)

    def is_unresolved(self) -> Array:
        return (self.age == _WAITING) | floor.is_bent(self.levels[..., 3, :], self.variances())

    def from_version(self, version: int, stored: Iterator[Array]) -> "InverseRoot":
        """Earlier versions had a probe of ``S``, and a peak that was 0 before the first sound.

        Version 2 also had a record of the default ridge, where this has the rows of its opening.
        """
        root, _, peak = next(stored), next(stored), jnp.abs(next(stored))
        record = [next(stored) for _ in range(5 if version == 2 and self.opening else 0)]
        level = jnp.broadcast_to(peak / root.shape[-1], self.recent.shape)
        ridge = jnp.broadcast_to(record[0] if record else 0, level.shape)
        is_new = jnp.all(level == 0, axis=-1)
        # No level counts as a new height, for the first weights are not known.
        levels = jnp.stack([level, level, level / epsilon(level), ridge], axis=-2)
        opening = self.opening and self.opening.closed(~is_new)
        age = jnp.where(is_new, _WAITING, 0).astype(jnp.int32)
        return self._replace(root=root, age=age, levels=levels, opening=opening)


def init(weights: Array, regularization: ArrayLike | None) -> InverseRoot:
    identity, zeros = jnp.eye(weights.size, dtype=weights.dtype), jnp.zeros_like(weights.real)
    if regularization is None:
        root, age, level, opening = identity, _WAITING, zeros, Opening.of(weights)
    else:
        level = zeros + jnp.asarray(regularization, zeros.dtype)
        root, age, opening = lax.rsqrt(level) * identity, 0, None
    levels = jnp.stack([zeros, level, level, zeros])
    return InverseRoot(
        root, jnp.int32(age), zeros, levels, weights, jnp.zeros_like(weights), opening
    )


def absorb(
    memory: InverseRoot,
    weights: Array,
    row: Array,
    error: Array,
    forgetting: ArrayLike,
    *,
    unscaled: bool,
) -> tuple[Array, InverseRoot]:
    """Take in one row. Returns the gain and the new memory.

    If ``unscaled``, ``init`` had no regularization. A fixed one would swamp a faint signal, and
    leave a loud one unsteadied. So ``S`` waits at ``I``, until the first nonzero row scales it.
    """
    age, first_ridge = memory.age + 1, jnp.zeros_like(memory.recent[0])
    is_due = (age >= max(64, 4 * row.size)) | (age * (1 - forgetting) >= 1)
    if unscaled:
        is_waiting, is_heard = memory.age == _WAITING, energy(row) > faintest(row)
        is_first, is_idle = is_waiting & is_heard, is_waiting & ~is_heard
        first_ridge = jnp.where(is_first, RELATIVE_RIDGE * energy(row), 0)
        scale = lax.rsqrt(jnp.where(is_first, first_ridge, 1))
        gain, root = floor.potter(memory.root, row, jnp.where(is_idle, 1, forgetting), scale)
        age, is_due = jnp.where(is_idle, _WAITING, age), is_due | is_first
    else:
        gain, root = floor.potter(memory.root, row, forgetting)
    recent, pull = memory.recent + power(row[: memory.recent.size]), jnp.zeros_like(weights)

    def review() -> tuple[Array, Array, Array, Array, Array]:
        learnt, fade = correct(weights, gain, error), forgetting**age
        levels = memory.levels + first_ridge * jnp.array([[0], [1], [1], [1]], recent.dtype)
        solution, levels = _reviewed(learnt, root, memory.initial, recent, levels, fade)
        return solution.root, 0 * age, jnp.zeros_like(recent), levels, solution.weights - learnt

    root, age, recent, levels, pull = seldom(
        is_due, review, (root, age, recent, memory.levels, pull)
    )
    return gain, memory._replace(root=root, age=age, recent=recent, levels=levels, pull=pull)


def _reviewed(
    weights: Array, root: Array, initial: Array, recent: Array, levels: Array, fade: ArrayLike
) -> tuple[Solution, Array]:
    earlier, level, peak, ridge = levels
    # Only what lasts for two periods counts, so a click does not. In silence a level rests, since
    # one that fell as fast as P grows would hide that growth.
    lasting = smaller(recent, earlier)
    level = jnp.where(lasting > faintest(root), level * fade + lasting, level)
    level = larger(level, epsilon(root) ** 3 * peak)  # or P could overflow at the next sound
    # The floor holds the weights where they are. But what was learnt before the signal rose to a
    # new height may be all noise at that height, and gives way to the initial weights.
    trust = smaller(divide(peak, level), 1)
    centre = initial + trust * (weights - initial)
    ridge = ridge * fade + floor.rounding(recent)
    solution = floor.floored(Solution(weights, root, ridge), level, centre)
    levels = jnp.stack([recent, level, larger(peak, level), solution.ridge])
    return solution, lax.stop_gradient(levels)
