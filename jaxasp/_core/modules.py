"""Let a field hold a neural network as Equinox or Flax makes it, with no need of either.

Some leaves of such a module are no arrays: its activation functions, and the counts and flags that
it branches on. Those are kept from JAX, as static fields are.
"""

from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial, PyTreeDef


class Fixed(NamedTuple):
    """The leaves of a field's value that are not traced, by their places."""

    structure: PyTreeDef
    leaves: tuple[tuple[int, Any], ...]

    def removed_from(self, value: Any) -> Any:
        return self._with(value, {place: None for place, _ in self.leaves})

    def put_into(self, value: Any) -> Any:
        return self._with(value, dict(self.leaves))

    def _with(self, value: Any, changes: dict[int, Any]) -> Any:
        leaves = dict(enumerate(self.structure.flatten_up_to(value))) | changes
        return self.structure.unflatten(leaves.values())


def is_numeric(leaf: object) -> bool:
    return hasattr(leaf, "dtype") or isinstance(leaf, float | complex)


def fixed_in(value: Any, base: type) -> Fixed | None:
    """None if the value has no such leaves. Instances of ``base`` look after their own fields."""

    def is_a_module(node: Any) -> bool:
        return callable(node) and not isinstance(node, base | Partial)

    def flags(node: Any) -> list[bool]:
        if not is_a_module(node):
            return [False] * len(jax.tree.leaves(node))
        return [not is_numeric(leaf) for leaf in jax.tree.leaves(node)]

    nodes = jax.tree.leaves(value, is_leaf=lambda x: is_a_module(x) or isinstance(x, base))
    places = [i for i, flag in enumerate(x for node in nodes for x in flags(node)) if flag]
    leaves, structure = jax.tree.flatten(value)
    return Fixed(structure, tuple((i, leaves[i]) for i in places)) if places else None
