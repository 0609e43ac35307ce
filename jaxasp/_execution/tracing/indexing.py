"""The rules for reading and writing at places that are known only as the program runs."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.jaxpr_types import Jaxpr, Shaped
from jaxasp._execution.ir import arrays, loops
from jaxasp._execution.ir.arrays import Index, along
from jaxasp._execution.ir.nodes import (
    BOOL,
    Node,
    constant,
    convert,
    maximum,
    minimum,
    select,
)
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing import values
from jaxasp._execution.tracing.translate import Translation, rule
from jaxasp._execution.tracing.values import Value


def _from(starts: Sequence[Node]) -> list[Index]:
    return [along(axis, offset=start) for axis, start in enumerate(starts)]


@rule("dynamic_slice")
def _dynamic_slice(x: Value, *starts: Node, result: Shaped) -> Value:
    return values.each_part(lambda part: arrays.read(part, result.shape, _from(starts)), x)


@rule("dynamic_update_slice")
def _dynamic_update_slice(x: Value, piece: Value, *starts: Node) -> Value:
    return values.each_part(lambda base, new: arrays.write(base, new, _from(starts)), x, piece)


def _starts(
    indices: Node, axes: Sequence[int], room: Sequence[int]
) -> tuple[dict[int, Node], Node]:
    """Where each window starts along each indexed axis, clamped; and whether none had to be."""
    starts, fits = {}, constant(True, BOOL)
    for place, axis in enumerate(axes):
        start = arrays.item(indices, len(indices.shape) - 1, place)
        starts[axis] = arrays.clamp(start, 0, room[axis])
        start = convert(start, starts[axis].dtype)
        fits &= (start >= 0) & (start <= room[axis])
    return starts, fits


@rule("gather")
def _gather(
    x: Value,
    indices: Node,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    fill_value: ArrayLike | None,
    result: Shaped,
    translation: Translation,
) -> Value:
    numbers, shape = dimension_numbers, result.shape
    room = [length - size for length, size in zip(x.shape, slice_sizes, strict=True)]
    starts, fits = _starts(indices, numbers.start_index_map, room)
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]

    def spread(value: Node) -> Node:
        return arrays.broadcast(value, shape, batch) if value.shape else value

    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    runs = {own: batch[theirs] for own, theirs in paired}
    sliced = (
        k for k in range(len(room)) if k not in runs and k not in numbers.collapsed_slice_dims
    )
    runs.update(zip(sliced, numbers.offset_dims, strict=True))
    places = [along(runs[k]) if k in runs else Index() for k in range(len(room))]
    for axis, start in starts.items():
        places[axis] = places[axis]._replace(offset=spread(start))
    found = values.each_part(lambda part: arrays.read(part, shape, places), x)
    if mode.name != "FILL_OR_DROP" or fits.bounds == (1, 1):
        return found
    fill = np.asarray(fill_value).astype(result.dtype)
    return values.each_part(
        functools.partial(select, spread(fits)), found, translation.constant(fill, fill)
    )


def _scatter(combine: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    """One window after another, since they may overlap."""

    def scatter(
        x: Value,
        indices: Node,
        updates: Value,
        *,
        dimension_numbers: lax.ScatterDimensionNumbers,
        mode: lax.GatherScatterMode,
        update_jaxpr: Jaxpr | None,
        update_consts: Sequence[Array],
    ) -> Value:
        numbers, count = dimension_numbers, math.prod(indices.shape[:-1])
        if not math.prod(updates.shape) or not math.prod(x.shape):
            return x
        if combine is _replace and update_jaxpr is not None and update_jaxpr.eqns:
            raise Unsupported("it uses .at[].apply")
        flattened = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        runs = {k: i for i, k in enumerate(k for k in range(len(x.shape)) if k not in flattened)}
        window = tuple(updates.shape[axis] for axis in numbers.update_window_dims)
        room = [n - (window[runs[k]] if k in runs else 1) for k, n in enumerate(x.shape)]

        def write_one(turn: Node, *parts: Node) -> Sequence[Node]:
            at = _unravelled(turn, indices.shape[:-1])
            vector = arrays.read(indices, indices.shape[-1:], [*at, along(0)])
            starts, fits = _starts(vector, numbers.scatter_dims_to_operand_dims, room)
            paired = zip(
                numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
            )
            offsets = starts | {own: at[theirs].offset for own, theirs in paired}
            places = [
                (along(runs[k]) if k in runs else Index())._replace(offset=offsets.get(k))
                for k in range(len(room))
            ]
            for i, axis in enumerate(numbers.update_window_dims):
                at.insert(axis, along(i))
            old = values.joined([arrays.read(part, window, places) for part in parts])
            new = combine(
                old, values.each_part(lambda part: arrays.read(part, window, at), updates)
            )
            if mode.name != "CLIP":
                new = values.each_part(functools.partial(select, fits), new, old)
            return [
                arrays.write(*pair, places) for pair in zip(parts, values.parts(new), strict=True)
            ]

        return values.joined(loops.repeat(count, values.parts(x), write_one))

    return scatter


def _unravelled(turn: Node, shape: Sequence[int]) -> list[Index]:
    places: list[Index] = []
    for length in reversed(shape[1:]):
        earlier = turn / length
        turn, places = earlier, [Index(offset=turn - earlier * length), *places]
    return [Index(offset=turn), *places][: len(shape)]


def _replace(old: Value, new: Value) -> Value:
    return new


_COMBINATIONS: dict[str, Callable[[Value, Value], Value]] = {
    "scatter": _replace,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-max": maximum,
    "scatter-min": minimum,
}
for _name, _combine in _COMBINATIONS.items():
    rule(_name, _name.replace("-", "_"))(_scatter(_combine))
