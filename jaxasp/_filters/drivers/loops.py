"""Scans of a filter over rows, over a delay line and over blocks.

Each returns the final state and a pair: the outputs, and the weights after each step or None. With
a ``count``, the data is padded, and only that many steps are taken.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import select
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block, part_of
from jaxasp._filters.contract.guards import block_length, checked_update

Carry = TypeVar("Carry")
Item = TypeVar("Item")  # a scan takes these stacked, and gives its results stacked
Result = TypeVar("Result")

Outputs = tuple[Array, Array | None]  # the filter's output, and its weights if they are recorded
Scanned = tuple[FilterState, Outputs]
_Delayed = tuple[FilterState, Array]  # with the delay line
Step = Callable[[FilterState, Array, Array], Scanned]


def one_step(algorithm: Filter, gaps: bool) -> Callable[..., tuple[FilterState, Array]]:
    """``algorithm.step``. Without ``gaps`` it saves the test for a missing sample."""
    return algorithm.step if gaps else functools.partial(checked_update, algorithm)


def stepper(algorithm: Filter, gaps: bool, history: bool) -> Step:
    """One step of a scan."""
    advance = one_step(algorithm, gaps)

    def step(state: FilterState, row: Array, desired: Array) -> Scanned:
        state, output = advance(state, row, desired)
        return state, (output, algorithm.read_weights(state) if history else None)

    return step


def scan(
    body: Callable[[Carry, Item], tuple[Carry, Result]],
    carry: Carry,
    items: Item,
    count: Array | None,
) -> tuple[Carry, Result]:
    """``lax.scan`` over the first ``count`` items. Later results are zeros."""
    if count is None:
        return lax.scan(body, carry, items)
    length, once = len(jax.tree.leaves(items)[0]), jax.jit(body)  # traced for shapes, and reused

    def take(i: int | Array) -> Item:
        options = {"keepdims": False, "allow_negative_indices": False}
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, **options), items)

    def advance(i: Array, sofar: tuple[Carry, Result]) -> tuple[Carry, Result]:
        carry, results = once(sofar[0], take(i))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return carry, jax.tree.map(put, sofar[1], results)

    shapes = jax.eval_shape(once, carry, take(0))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, advance, (carry, blank))


def scan_rows(
    step: Callable[[Carry, Array, Item], tuple[Carry, Result]],
    state: Carry,
    rows: Array,
    desired: Item,
    count: Array | None = None,
) -> tuple[Carry, Result]:
    return scan(lambda state, item: step(state, *item), state, (rows, desired), count)


def scan_windows(
    step: Callable[[Carry, Array, Item], tuple[Carry, Result]],
    state: Carry,
    segment: Array,
    desired: Item,
    count: Array | None = None,
) -> tuple[Carry, Result]:
    """Slice each row out of the signal: the fastest way, since nothing is copied.

    ``desired`` may be a pytree, to hand each step more than one value.
    """
    length, channels = len(jax.tree.leaves(desired)[0]), segment.shape[1]
    width = segment.size - (length - 1) * channels
    # With room for one more row, a kernel can look a step ahead and need not clamp its place.
    backwards = lax.pad(segment[::-1].ravel(), np.zeros((), segment.dtype), [(channels, 0, 0)])

    def body(state: Carry, item: tuple[Array, Item]) -> tuple[Carry, Result]:
        start = channels * (length - item[0])
        row = lax.dynamic_slice(backwards, [start], [width], allow_negative_indices=False)
        return step(state, row, item[1])

    return scan(body, state, (lax.iota(jnp.int32, length), desired), count)


def scan_delay_line(
    step: Step, state: FilterState, segment: Array, desired: Array, count: Array | None
) -> Scanned:
    """The plain loop carries the delay line along, since a slice's gradient costs O(T) a step."""
    older = len(segment) - len(desired)

    def body(carry: _Delayed, item: tuple[Array, Array]) -> tuple[_Delayed, Outputs]:
        state, line = carry
        row = jnp.concatenate([item[0], line])
        state, result = step(state, row, item[1])
        return (state, row[: line.size]), result

    line = segment[:older][::-1].ravel()
    (state, _), results = scan(body, (state, line), (segment[older:], desired), count)
    return state, results


def scan_blocks(
    algorithm: Filter,
    state: FilterState,
    segment: Array,
    desired: Array,
    count: Array | None,
    filled: Array,
    history: bool,
) -> Scanned:
    """Run a block filter over a chunk of any length.

    Both signals lead with ``block − 1`` earlier samples, of which the last ``filled`` belong to
    an unfinished block. Such a block is padded to get its outputs, and its update is discarded;
    it is run again once the rest has arrived.
    """
    block = block_length(algorithm) or 1
    length = len(desired) - (block - 1)
    end = block - 1 + (length if count is None else count)
    padding = [(0, 2 * block), (0, 0)]
    padded = Block(jnp.pad(segment, padding), jnp.pad(desired, padding[: desired.ndim]))

    def body(state: FilterState, start: Array) -> tuple[FilterState, Outputs]:
        updated, outputs = part_of(padded, start, block).feed(algorithm, state)
        updated = select(start + block <= end, updated, state)
        if not history:
            return updated, (outputs, None)
        before, after = algorithm.read_weights(state), algorithm.read_weights(updated)
        last = jnp.arange(block).reshape(-1, *[1] * after.ndim) == block - 1
        return updated, (outputs, jnp.where(last, after, before))

    def chunk(values: Array) -> Array:
        return lax.dynamic_slice_in_dim(values.reshape(-1, *values.shape[2:]), filled, length)

    starts = block - 1 - filled + block * jnp.arange(-(-len(desired) // block), dtype=jnp.int32)
    state, results = scan(body, state, starts, None if count is None else (filled + end) // block)
    return state, jax.tree.map(chunk, results)
