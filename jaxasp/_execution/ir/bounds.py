"""Interval arithmetic on integers and flags. It proves most indices in range, and folds tests."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Bounds = tuple[int, int]  # the least and the greatest; a flag is 0 or 1


@functools.cache
def of_type(dtype: np.dtype) -> Any:
    """None for a float."""
    if dtype.kind in "iu":
        return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    return (0, 1) if dtype.kind == "b" else None


def _at_corners(function: Callable[[int, int], int]) -> Callable[[Bounds, Bounds], Bounds]:
    """For a function that is monotonic in each operand."""

    def rule(first: Bounds, second: Bounds) -> Bounds:
        values = [int(function(x, y)) for x in first for y in second]
        return min(values), max(values)

    return rule


def _equal(first: Bounds, second: Bounds) -> Bounds:
    may_meet = first[0] <= second[1] and second[0] <= first[1]
    return int(len({*first, *second}) == 1), int(may_meet)


_RULES: dict[str, Callable[..., Bounds]] = {
    "add": _at_corners(operator.add),
    "subtract": _at_corners(operator.sub),
    "multiply": _at_corners(operator.mul),
    "maximum": _at_corners(max),
    "minimum": _at_corners(min),
    "less": _at_corners(operator.lt),
    "less_equal": _at_corners(operator.le),
    "equal": _equal,
    "convert": lambda x: x,
    "select": lambda _, first, second: (min(first[0], second[0]), max(first[1], second[1])),
}
_OF_FLAGS = {name: _at_corners(getattr(operator, f"__{name}__")) for name in ("and", "or", "xor")}


def of_result(op: str, operands: Sequence[Any], dtype: np.dtype) -> Bounds | None:
    """Those of an elementwise operation: the whole type's, if it may wrap round."""
    whole = of_type(dtype)
    rule = _RULES.get(op) or (_OF_FLAGS.get(op) if dtype.kind == "b" else None)
    if whole is None or rule is None or None in operands:
        return whole
    least, most = rule(*operands)
    return (least, most) if whole[0] <= least and most <= whole[1] else whole


def decides(op: str, operands: Sequence[Any]) -> int | None:
    """The place of the operand that an operation is sure to give, if there is one."""
    if op == "select" and operands[0][0] == operands[0][1]:
        return 1 if operands[0][0] else 2
    if op in ("maximum", "minimum") and None not in operands:
        for lower in (0, 1):
            if operands[lower][1] <= operands[1 - lower][0]:
                return lower if op == "minimum" else 1 - lower
    return None
