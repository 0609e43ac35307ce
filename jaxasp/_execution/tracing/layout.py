"""The rules for operations that only move entries, by an amount that is known."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jaxasp._core.jaxpr_types import Shaped
from jaxasp._execution.ir import arrays
from jaxasp._execution.ir.arrays import along
from jaxasp._execution.ir.nodes import Node, Shape, constant, empty, filled
from jaxasp._execution.tracing import values
from jaxasp._execution.tracing.arithmetic import converted
from jaxasp._execution.tracing.translate import rule
from jaxasp._execution.tracing.values import Value

_SMALL = 1024  # entries. LLVM may keep so few in registers, where an arbitrary value is no value


PartRule = TypeVar("PartRule", bound=Callable[..., Node])


def on_parts(*names: str) -> Callable[[PartRule], PartRule]:
    """Register a rule on real arrays, to be applied to each part of complex ones and of keys."""

    def register(function: PartRule) -> PartRule:
        @functools.wraps(function)
        def on_each(*operands: Value, **parameters: Any) -> Value:
            return values.each_part(functools.partial(function, **parameters), *operands)

        rule(*names)(on_each)
        return function

    return register


@rule("copy", "stop_gradient", "random_clone")
def _same(x: Value) -> Value:
    return x


@rule("name", "sharding_constraint", "reshard")
def _annotated(x: Value, **_: Any) -> Value:
    return x


@on_parts("slope_of")
def _zeros(x: Node) -> Node:
    return filled(constant(0, x.dtype), x.shape)


@rule("optimization_barrier")
def _all_the_same(*operands: Value) -> Sequence[Value]:
    return operands


@rule("empty", "empty2")
def _empty(*, result: Shaped, **_: Any) -> Value:
    shape, dtype = result.shape, values.part_type(result)
    part = filled(constant(0, dtype), shape) if result.size <= _SMALL else empty(shape, dtype)
    return values.joined([part] * values.part_count(result))


@rule("iota")
def _iota(*, dimension: int, result: Shaped) -> Value:
    return converted(arrays.iota(result.shape, dimension), result)


@on_parts("broadcast_in_dim")
def _broadcast(x: Node, *, broadcast_dimensions: Sequence[int], result: Shaped) -> Node:
    return arrays.broadcast(x, result.shape, broadcast_dimensions)


@on_parts("transpose")
def transpose(x: Node, *, permutation: Sequence[int]) -> Node:
    shape = tuple(x.shape[axis] for axis in permutation)
    return arrays.broadcast(x, shape, map(list(permutation).index, range(len(shape))))


@on_parts("reshape")
def _reshape(x: Node, *, dimensions: Sequence[int] | None = None, result: Shaped) -> Node:
    ordered = x if dimensions is None else transpose(x, permutation=dimensions)
    return arrays.reshape(ordered, result.shape)


@on_parts("squeeze")
def _squeeze(x: Node, *, dimensions: Sequence[int], result: Shaped) -> Node:
    return arrays.reshape(x, result.shape)


@on_parts("rev")
def _reverse(x: Node, *, dimensions: Sequence[int]) -> Node:
    indices = [along(k, n - 1, -1) if k in dimensions else along(k) for k, n in enumerate(x.shape)]
    return arrays.read(x, x.shape, indices)


@on_parts("slice")
def _slice(
    x: Node, *, start_indices: Sequence[int], strides: Sequence[int] | None, result: Shaped
) -> Node:
    pairs = zip(start_indices, strides or itertools.repeat(1), strict=False)
    return arrays.read(x, result.shape, [along(k, *pair) for k, pair in enumerate(pairs)])


@on_parts("tile")
def _tile(x: Node, *, reps: Sequence[int], result: Shaped) -> Node:
    shape = tuple(int(n) for pair in zip(reps, x.shape, strict=True) for n in pair)
    return arrays.reshape(arrays.broadcast(x, shape, range(1, len(shape), 2)), result.shape)


@on_parts("concatenate")
def _concatenate(*pieces: Node, dimension: int) -> Node:
    return arrays.concatenate(pieces, dimension)


@on_parts("stack")
def _stack(*pieces: Node, axis: int) -> Node:
    return arrays.stack(pieces, axis)


@rule("unstack")
def _unstack(x: Value, *, axis: int) -> list[Value]:
    items = (functools.partial(arrays.item, axis=axis, place=i) for i in range(x.shape[axis]))
    return [values.each_part(item, x) for item in items]


@rule("split")
def _split(x: Value, *, sizes: Sequence[int], axis: int) -> list[Value]:
    def piece(start: int, length: int) -> Value:
        return values.each_part(lambda part: arrays.window(part, axis, start, length), x)

    return [*map(piece, itertools.accumulate(sizes, initial=0), sizes)]


@on_parts("pad")
def pad(x: Node, padding: Node, *, padding_config: Sequence[tuple[int, int, int]]) -> Node:
    """Negative padding cuts, so that is done last."""
    config = [tuple(map(int, triple)) for triple in padding_config]
    for axis, (low, high, gap) in enumerate(config):
        inner = x.shape[axis] + max(x.shape[axis] - 1, 0) * gap

        def blank(length: int, axis: int = axis, shape: Shape = x.shape) -> Node:
            return filled(padding, (*shape[:axis], max(length, 0), *shape[axis + 1 :]))

        if gap:
            places = [along(k, 0, 1 + gap * (k == axis)) for k in range(len(config))]
            x = arrays.write(blank(inner), x, places)
        whole = arrays.concatenate([blank(low), x, blank(high)], axis)
        x = arrays.window(whole, axis, max(-low, 0), inner + low + high)
    return x
