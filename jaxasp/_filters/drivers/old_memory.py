"""Bring the memory of a filter state that was stored in an earlier version up to date."""

import jax
import numpy as np

from jaxasp._core.pytree import PyTree


def upgraded(memory: PyTree, like: PyTree) -> PyTree:
    """``memory`` in the layout of the fresh memory ``like``, or as it is if it needs no change.

    A file holds the leaves in order. A part whose layout has changed reads its own leaves in
    ``from_version``, wherever a filter keeps it. The shapes tell which version it was.
    """
    stored, wanted = jax.tree.leaves(memory), _shapes(like)
    if _shapes(stored) == wanted:
        return memory
    parts, structure = jax.tree.flatten(like, is_leaf=_has_changed)
    for version in (2, 1):
        rest = iter(stored)
        try:
            new = [x.from_version(version, rest) if _has_changed(x) else next(rest) for x in parts]
        except (StopIteration, RuntimeError, IndexError, TypeError, ValueError):
            continue
        if next(rest, None) is None and _shapes(new) == wanted:
            return jax.tree.unflatten(structure, new)
    return memory  # it is another filter's, as `adapt` will say


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [*map(np.shape, jax.tree.leaves(tree))]


def _has_changed(part: PyTree) -> bool:
    return hasattr(part, "from_version")
