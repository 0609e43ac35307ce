"""The default regularization of RLS: a ridge that steadies the start, and goes if it does harm.

A ridge that follows the first row keeps the first weights small, but swamps a column in smaller
units, the difference between two similar columns, or all that follows a click. One row cannot tell
those from chance. So the first ``2n + 1`` rows are kept, and fitted afresh without the ridge.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, power, sqrt
from jaxasp._core.batching import seldom
from jaxasp._core.pytree import select
from jaxasp._filters.contract.base import FilterState
from jaxasp._filters.least_squares import floor
from jaxasp._filters.least_squares.floor import RELATIVE_RIDGE
from jaxasp._filters.numerics.limits import faintest

if TYPE_CHECKING:
    from jaxasp._filters.least_squares.inverse_root import InverseRoot


class Opening(NamedTuple):
    rows: Array
    desired: Array
    taken: Array  # the nonzero rows, up to one more than there is room for
    is_heard: Array  # whether each column has been nonzero

    @classmethod
    def of(cls, weights: Array) -> "Opening":
        rows = jnp.zeros((2 * weights.size + 1, weights.size), weights.dtype)
        return cls(rows, rows[:, 0], jnp.int32(0), jnp.zeros(weights.size, bool))

    def closed(self, flag: Array) -> "Opening":
        taken = jnp.where(flag, self.rows.shape[-2] + 1, self.taken)
        return self._replace(taken=taken, is_heard=self.is_heard | flag[..., None])


def tend(state: FilterState, row: Array, desired: Array, forgetting: ArrayLike) -> FilterState:
    """Whatever the ridge needs before this row. Most rows need nothing, and take no branch."""
    opening: Opening = state.memory.opening
    is_heard, room = power(row) > faintest(row), len(opening.rows)
    is_new = is_heard & ~opening.is_heard

    def tended() -> FilterState:
        judged = seldom(opening.taken == room, lambda: _judged(state, forgetting), state)
        memory = _admitted(judged.memory, row, is_new & (opening.taken >= room))
        here, decay = jnp.arange(room) == opening.taken, jnp.sqrt(forgetting)
        kept = Opening(
            jnp.where(here[:, None], row, decay * opening.rows),
            jnp.where(here, desired, decay * opening.desired),
            jnp.minimum(opening.taken, room) + 1,
            opening.is_heard | is_heard,
        )
        return FilterState(judged.weights, memory._replace(opening=kept))

    return seldom(is_new.any() | (is_heard.any() & (opening.taken <= room)), tended, state)


def _judged(state: FilterState, forgetting: ArrayLike) -> FilterState:
    """Plain least squares, if the ridge bends what the rows decide. If not, it may stay."""
    memory, opening = state.memory, state.memory.opening
    fade = forgetting**memory.age
    exact = floor.solved(opening.rows, opening.desired, 0, memory.initial, memory.initial)
    ridge, level = fade * memory.levels[3], floor.usual_energies(opening.rows)
    undecided = divide(exact.ridge, ridge) * floor.variances(exact.root)
    is_harmful = floor.is_bent(ridge, floor.variances(memory.root) - undecided)
    is_harmful |= floor.is_bent(ridge, divide(1, level))  # it outweighs a column as it is
    level = jnp.where(opening.is_heard, level, level.mean())
    levels = jnp.stack([level, level, level, exact.ridge])
    fresh = memory._replace(root=exact.root, age=0 * memory.age, recent=0 * level, levels=levels)
    return select(is_harmful, FilterState(exact.weights, fresh), state)


def _admitted(memory: "InverseRoot", row: Array, is_late: Array) -> "InverseRoot":
    """Set the ridge of columns that are first heard after the opening, if it would swamp them.

    Nothing is known of such a weight yet, so its row of ``S`` may be scaled freely.
    """
    ridge = divide(1, floor.variances(memory.root))
    is_swamped = is_late & floor.is_bent(ridge[:, None], divide(1, power(row))[:, None])
    own = lax.stop_gradient(RELATIVE_RIDGE * power(row))
    factor = jnp.where(is_swamped, sqrt(divide(ridge, own)), 1)
    levels = jnp.where(is_swamped, own, memory.levels)
    return memory._replace(root=factor[:, None] * memory.root, levels=levels)
