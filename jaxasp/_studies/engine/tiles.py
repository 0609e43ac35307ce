"""A call covers many tiles, each of which is one group of trials for one chunk of steps.

A tile is small enough to stay in the cache, and a call long enough to dwarf Python's share. Their
number is data, so that another count of trials or of steps compiles nothing new.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The places in an `extent`, one small array: a call's first step, its groups, the chunks of each
# group, and the steps of a whole trial.
START, GROUPS, CHUNKS, STEPS = range(4)


class Tile(NamedTuple):
    number: Any  # within the call: it goes through the chunks of one group, and then the next
    group: Any
    start: Array  # its first step


def extents(groups: int, steps: int, chunk: int, most: int) -> list[np.ndarray]:
    """For the calls that take some groups through all their steps, at ``most`` tiles a call."""
    stride = most // groups * chunk
    starts = range(0, steps, stride)
    rows = [(start, groups, -(-min(stride, steps - start) // chunk), steps) for start in starts]
    return list(np.array(rows, np.int32))


def at(tree: Any, place: Any) -> Any:
    """One item along the first axis of each array."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, **options), tree)


def _put(tree: Any, items: Any, place: Any) -> Any:
    options = {"index": place, "axis": 0, "allow_negative_indices": False}
    return jax.tree.map(functools.partial(lax.dynamic_update_index_in_dim, **options), tree, items)


def updated(old: Any, changes: Any) -> Any:
    """A tree with some arrays replaced. The ``changes`` have None for the others."""
    return jax.tree.map(lambda x, new: x if new is None else new, old, changes)


def over_groups(combine: Callable[[Any, Any], Any], results: Any, extent: Array) -> Any:
    """The results of a sweep, with those of all groups combined in the first group's tiles."""
    chunks = extent[CHUNKS]

    def absorb(number: Array, results: Any) -> Any:
        first = lax.rem(number, chunks)
        both = combine(at(results, first), at(results, number))
        return _put(results, both, first)

    return lax.fori_loop(chunks, extent[GROUPS] * chunks, absorb, results)


def sweep(
    step: Callable[[Any, Tile], tuple[Any, Any]], carries: Any, extent: Any, chunk: int, most: int
) -> tuple[Any, Any]:
    """``step(carry, tile)`` gives a group's new carry, and a result for the tile.

    Returns the changes to the groups' carries, and room for the ``most`` results, of which those
    beyond the extent are arbitrary.
    """
    first, groups, chunks = (jnp.asarray(extent[i], jnp.int32) for i in (START, GROUPS, CHUNKS))

    def one(carries: Any, number: Any) -> tuple[Any, Any]:
        group = lax.div(number, chunks)
        old = at(carries, group)
        new, result = step(old, Tile(number, group, first + (number - group * chunks) * chunk))
        return jax.tree.map(lambda x, y: None if x is y else y, old, new), result

    if most == 1:
        return jax.tree.map(lambda x: x[None], one(carries, lax.full_like(first, 0)))
    traced_once = jax.jit(one)

    def turn(number: Array, sofar: tuple[Any, Any]) -> tuple[Any, Any]:
        changes, result = traced_once(updated(carries, sofar[0]), number)
        return _put(sofar[0], changes, lax.div(number, chunks)), _put(sofar[1], result, number)

    changes, result = traced_once.eval_shape(carries, first)
    changing = jax.tree.map(lambda x, new: None if new is None else x, carries, changes)
    results = jax.tree.map(lambda x: lax.empty((most, *x.shape), x.dtype), result)
    return lax.fori_loop(lax.full_like(first, 0), groups * chunks, turn, (changing, results))
