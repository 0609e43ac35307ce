"""A history to which a step writes one row, and in which it moves none."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxasp._core.pytree import PyTree

State = TypeVar("State")


class Ring(NamedTuple):
    """The last rows, in no order."""

    rows: Array
    place: Array  # of the oldest
    # For steps that read only this row. If they read it just before the write that replaces it,
    # XLA would copy all the rows.
    oldest: Array | None

    @classmethod
    def of_zeros(
        cls, shape: tuple[int, ...], dtype: DTypeLike, *, with_oldest: bool = False
    ) -> "Ring":
        rows = jnp.zeros(shape, dtype)
        return cls(rows, jnp.int32(0), rows[0] if with_oldest else None)

    def pushed(self, row: Array) -> "Ring":
        """With this row in place of the oldest."""
        rows = lax.dynamic_update_index_in_dim(
            self.rows, row, self.place, 0, allow_negative_indices=False
        )
        place = jnp.where(self.place == len(rows) - 1, 0, self.place + 1)
        oldest = lax.dynamic_index_in_dim(rows, place, keepdims=False, allow_negative_indices=False)
        return Ring(rows, place, None if self.oldest is None else oldest)


def worked_on(state: PyTree) -> list[Array]:
    """The arrays of a state that a step goes through."""
    nodes = jax.tree.leaves(state, is_leaf=_is_ring)
    return [(x.rows if x.oldest is None else x.oldest) if _is_ring(x) else x for x in nodes]


def sparing_rings(before: State, skipped: State, stepped: State) -> State:
    """``skipped``, with the rows of ``stepped`` in each ring that it left as it was ``before``.

    A choice between the two then copies no rows. They differ only where the next row will go.
    """

    def spared(old: PyTree, own: PyTree, other: PyTree) -> PyTree:
        return own._replace(rows=other.rows) if _is_ring(old) and own.rows is old.rows else own

    return jax.tree.map(spared, before, skipped, stepped, is_leaf=_is_ring)


def _is_ring(node: PyTree) -> bool:
    return isinstance(node, Ring)
