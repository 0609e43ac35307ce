"""The rules for sums, products of matrices, convolutions and running totals."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

from jax import lax

from jaxasp._core.jaxpr_types import Shaped
from jaxasp._execution.ir import arrays, loops
from jaxasp._execution.ir.arrays import Index, along
from jaxasp._execution.ir.nodes import BOOL, Node, constant, maximum, minimum
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing import layout, values
from jaxasp._execution.tracing.arithmetic import converted
from jaxasp._execution.tracing.translate import rule
from jaxasp._execution.tracing.values import Value

_LARGEST_PRODUCT = 2**21  # multiplications, of two matrices; beyond it a library's blocking wins
_SHORT_SIDE = 32


def _complex_product(x: Value, axis: int) -> Value:
    running = _running(operator.mul, x, axis=axis, reverse=True)
    return values.each_part(lambda part: arrays.item(part, axis, 0), running)


def _reduction(name: str, op: str) -> None:
    @rule(name)
    def reduction(x: Value, *, axes: Sequence[int]) -> Value:
        if not isinstance(x, Node) and op == "multiply" and math.prod(x.shape):
            return functools.reduce(_complex_product, sorted(axes, reverse=True), x)
        if not isinstance(x, Node) and op != "add":
            raise Unsupported(f"it uses {name} on complex numbers")
        return values.each_part(lambda part: arrays.reduce(op, part, axes), x)


_REDUCTIONS = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}
for _name, _op in (_REDUCTIONS | {op: op for op in ("and", "or", "xor")}).items():
    _reduction(f"reduce_{_name}", _op)


def _contracted(
    operands: Sequence[tuple[Value, list[Index]]],
    terms: Sequence[int],
    result: Shaped,
    precision: lax.PrecisionLike,
) -> Value:
    """The sum of the products of two reads, over axes of these lengths after the result's own."""
    levels = precision if isinstance(precision, tuple) else [precision]
    if not all(level is None or isinstance(level, lax.Precision) for level in levels):
        raise Unsupported("it uses a product in a precision of its own")
    lengths, rank = (*result.shape, *terms), len(result.shape)
    order = _like_the_larger(
        max(operands, key=lambda x: math.prod(x[0].shape))[1], rank, len(lengths)
    )
    domain = tuple(lengths[axis] for axis in order)

    def factor(x: Value, indices: list[Index]) -> Value:
        indices = [Index(0, tuple((order.index(a), step) for a, step in i.steps)) for i in indices]
        return values.each_part(
            lambda part: arrays.read(part, domain, indices), converted(x, result)
        )

    left, right = (factor(*pair) for pair in operands)
    op, products = ("or", left & right) if result.dtype == BOOL else ("add", left * right)
    axes = [order.index(axis) for axis in range(rank, len(domain))]
    return values.each_part(lambda part: arrays.reduce(op, part, axes), products)


def _like_the_larger(indices: list[Index], rank: int, count: int) -> list[int]:
    """The result's axes in order, with the summed ones among them as the larger operand has them.

    The sum can then share a loop with whatever else goes through that operand.
    """
    own, order = [axis for index in indices for axis, _ in index.steps], list(range(rank))
    for axis in range(rank, count):
        later = own[own.index(axis) :] if axis in own else []
        order.insert(next((i for i, other in enumerate(order) if other in later), len(order)), axis)
    return order


@rule("dot_general")
def _product(
    x: Value,
    y: Value,
    *,
    dimension_numbers: lax.DotDimensionNumbers,
    precision: lax.PrecisionLike,
    result: Shaped,
) -> Value:
    summed, batch = dimension_numbers
    free, operands, sides = len(batch[0]), [], []
    for value, own_summed, own_batch in zip((x, y), summed, batch, strict=True):
        others = [k for k in range(len(value.shape)) if k not in (*own_summed, *own_batch)]
        axes = {k: i for i, k in enumerate(own_batch)} | {k: free + i for i, k in enumerate(others)}
        axes |= {k: len(result.shape) + i for i, k in enumerate(own_summed)}
        operands.append((value, [along(axes[k]) for k in range(len(value.shape))]))
        free += len(others)
        sides.append(math.prod(value.shape[k] for k in others))
    terms = [x.shape[k] for k in summed[0]]
    sides.append(math.prod(terms))
    if min(sides) > _SHORT_SIDE and math.prod(sides) > _LARGEST_PRODUCT:
        raise Unsupported("it multiplies large matrices, which XLA's library does faster")
    return _contracted(operands, terms, result, precision)


@rule("conv_general_dilated")
def _convolution(
    x: Value,
    kernel: Value,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: lax.ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    precision: lax.PrecisionLike,
    result: Shaped,
) -> Value:
    if (feature_group_count, batch_group_count) != (1, 1):
        raise Unsupported("it uses a convolution in groups")
    (own, taps, out), rank = dimension_numbers, len(result.shape)
    config: list[tuple[int, int, int]] = [(0, 0, 0)] * rank
    signal, weights = {own[0]: along(out[0]), own[1]: along(rank)}, {taps[0]: along(out[1])}
    weights[taps[1]] = along(rank)
    for i in range(rank - 2):
        config[own[2 + i]] = (*padding[i], lhs_dilation[i] - 1)
        steps = (out[2 + i], int(window_strides[i])), (rank + 1 + i, int(rhs_dilation[i]))
        signal[own[2 + i]], weights[taps[2 + i]] = Index(0, steps), along(rank + 1 + i)
    x = values.each_part(
        lambda part: layout.pad(part, constant(0, part.dtype), padding_config=config), x
    )
    operands = [(v, [at[k] for k in range(rank)]) for v, at in ((x, signal), (kernel, weights))]
    return _contracted(operands, [kernel.shape[k] for k in taps[1:]], result, precision)


def _running(
    combine: Callable[[Value, Value], Value], x: Value, *, axis: int, reverse: bool
) -> Value:
    length, count = x.shape[axis], len(values.parts(x))
    if not math.prod(x.shape):
        return x

    def item(place: Node | int) -> Value:
        return values.each_part(lambda part: arrays.item(part, axis, place), x)

    def step(turn: Node, *carried: Node) -> list[Node]:
        place = length - 2 - turn if reverse else turn + 1
        total = values.parts(combine(values.joined(carried[:count]), item(place)))
        pairs = zip(carried[count:], total, strict=True)
        return [*total, *(arrays.with_item(whole, axis, place, part) for whole, part in pairs)]

    first = values.flat([item(length - 1 if reverse else 0), x])
    return values.joined(loops.repeat(length - 1, first, step)[count:])


_RUNNING: dict[str, Callable[[Value, Value], Value]] = {
    "cumsum": operator.add,
    "cumprod": operator.mul,
    "cummax": maximum,
    "cummin": minimum,
}
for _name, _combine in _RUNNING.items():
    rule(_name)(functools.partial(_running, _combine))
