"""Bring the memory of a filter state that was stored in version 1 up to date."""

from typing import Any

import jax
import numpy as np


def upgraded(memory: Any, like: Any) -> Any:
    """``memory`` in the layout of the fresh memory ``like``, or as it is if it needs no change.

    Version 1 stored the leaves in order. A part whose layout has changed since then reads its own
    leaves in ``from_version_1``, wherever a filter keeps it.
    """
    stored = jax.tree.leaves(memory)
    if [*map(np.shape, stored)] == [*map(np.shape, jax.tree.leaves(like))]:
        return memory
    parts, structure = jax.tree.flatten(like, is_leaf=_has_changed)
    rest = iter(stored)
    try:
        parts = [part.from_version_1(rest) if _has_changed(part) else next(rest) for part in parts]
    except (StopIteration, TypeError, ValueError):  # it is another filter's, as `adapt` will say
        return memory
    return jax.tree.unflatten(structure, parts) if next(rest, None) is None else memory


def _has_changed(part: Any) -> bool:
    return hasattr(part, "from_version_1")
