"""The rules for sorts and for the place of an extreme. They compare all pairs, with no branch."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxasp._core.jaxpr_types import Shaped
from jaxasp._execution.ir import arrays
from jaxasp._execution.ir.nodes import BOOL, Node, bitcast, convert, equal, is_nan, select
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing import values
from jaxasp._execution.tracing.arithmetic import in_total_order
from jaxasp._execution.tracing.translate import rule
from jaxasp._execution.tracing.values import Value

LONGEST_SORT = 256


def _places(shape: tuple[int, ...], axis: int) -> Node:
    return convert(arrays.iota(shape, axis), np.int32)


def _place_of(op: str, x: Node, *, axes: Sequence[int], result: Shaped) -> Node:
    """The first of the extremes, or the first NaN."""
    kept = [k for k in range(len(x.shape)) if k not in axes]
    extreme = arrays.broadcast(arrays.reduce(op, x, axes), x.shape, kept)
    places = select(equal(x, extreme) | is_nan(x), _places(x.shape, *axes), x.shape[axes[0]] - 1)
    return convert(arrays.reduce("minimum", places, axes), result.dtype)


rule("argmax")(functools.partial(_place_of, "maximum"))
rule("argmin")(functools.partial(_place_of, "minimum"))


def _rearranged(
    keys: Sequence[Node], operands: Sequence[Value], axis: int, count: int
) -> list[Value]:
    """The first ``count`` entries of each operand, in the stable order of integer keys."""
    shape = keys[0].shape
    if shape[axis] > LONGEST_SORT:
        raise Unsupported(f"it sorts more than {LONGEST_SORT} values")

    # A new first axis goes through the entries that are compared, and then through the candidates.
    def others(x: Node, length: int) -> Node:
        domain = (shape[axis], *shape[:axis], length, *shape[axis + 1 :])
        return arrays.broadcast(x, domain, [0 if k == axis else k + 1 for k in range(len(shape))])

    pairs = (shape[axis], *shape)
    precedes = _places(pairs, 0) < _places(pairs, axis + 1)
    for key in reversed(keys):
        other, own = others(key, shape[axis]), arrays.broadcast(key, pairs, range(1, len(pairs)))
        precedes = (other < own) | (equal(other, own) & precedes)
    ranks = others(arrays.reduce("add", convert(precedes, np.int32), [0]), count)

    def picked(x: Node) -> Node:
        words = x if x.dtype == BOOL else bitcast(x, f"u{x.dtype.itemsize}")
        chosen = select(equal(ranks, _places(ranks.shape, axis + 1)), others(words, count), 0)
        return bitcast(arrays.reduce("or", chosen, [0]), x.dtype)

    return [values.each_part(picked, x) for x in operands]


@rule("sort")
def _sort(*operands: Value, dimension: int, num_keys: int) -> list[Value]:
    def key(x: Node) -> Node:
        """The two zeros are equal, and NaN of either sign comes last."""
        is_float = x.dtype.kind == "f"
        return in_total_order(
            select(is_nan(x), np.nan, select(equal(x, 0), 0, x)) if is_float else x
        )

    keys = [*map(key, values.flat(operands[:num_keys]))]
    return _rearranged(keys, operands, dimension, keys[0].shape[dimension])


@rule("top_k")
def _top(x: Node, *, k: int, axis: int = -1) -> list[Value]:
    axis %= len(x.shape)
    return _rearranged([~in_total_order(x)], [x, _places(x.shape, axis)], axis, k)
