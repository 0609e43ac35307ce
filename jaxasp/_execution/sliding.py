"""Take sums over a sliding window out of a loop.

A step that sums a function of each entry of its row, as NLMS does for the row's energy, repeats
nearly all of the last step's work. Here such sums are found in the step's jaxpr, and made for all
rows at once. Nothing is subtracted, so a loud passage leaves no trace in later sums.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._execution import jaxprs
from jaxasp._execution.lanes import once
from jaxasp._execution.safety import ELEMENTWISE, is_ordinary_product
from jaxasp._execution.unstable import bind

_RADIX = 8  # terms that are added in one pass


class _Series(NamedTuple):
    """A value that is a window on this array, wherever the row is a window on the signal."""

    array: Array


def hoisted(
    step: Callable[..., Any], signal: Array, width: int, stride: int, *others: Any
) -> tuple[Callable[..., Any], dict[int, Array]]:
    """Split ``step(row, *others)``, whose rows are windows of the signal, ``stride`` apart.

    Returns a step that takes ``(sums, row, *others)``, and the sums of every window in order.
    Custom derivatives are dropped: do not differentiate through this.
    """
    row = jax.ShapeDtypeStruct((width,), signal.dtype)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(row, *others)
    sums: dict[int, Array] = {}

    def find(index: int, equation: Any, values: list[Any]) -> list[Any]:
        name, unknown = equation.primitive.name, [None] * len(equation.outvars)
        series = [value.array for value in values if isinstance(value, _Series)]
        scalars = all(v is not None and (isinstance(v, _Series) or not jnp.ndim(v)) for v in values)
        if not series or not scalars:
            return unknown
        if name in ELEMENTWISE:
            return [_Series(bind(equation, *(getattr(v, "array", v) for v in values)))]
        is_sum = name == "reduce_sum" or (name == "dot_general" and is_ordinary_product(equation))
        if is_sum and len(series) == len(values) and not equation.outvars[0].aval.shape:
            terms = functools.reduce(jnp.multiply, series)
            sums[index] = window_sums(terms, width)[::stride]
        return unknown

    _walk(traced, [_Series(signal), *[None] * len(jax.tree.leaves(others))], find)

    def shortened(known: dict[int, Array], *arguments: Any) -> Any:
        def apply(index: int, equation: Any, values: list[Any]) -> Sequence[Any]:
            results: Any = known[index] if index in known else bind(equation, *values)
            return results if equation.primitive.multiple_results else [results]

        results = _walk(traced, jax.tree.leaves(arguments), apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return shortened, sums


def _walk(closed: Any, inputs: list[Any], apply: Callable[..., Sequence[Any]]) -> list[Any]:
    """Evaluate a jaxpr and the plain calls within it, giving ``apply`` each equation's number."""
    numbers = itertools.count()

    def visit(equation: Any, values: list[Any]) -> Sequence[Any]:
        if (name := equation.primitive.name) in jaxprs.CALLS:
            return run(equation.params[jaxprs.CALLS[name]], values)
        return apply(next(numbers), equation, values)

    def run(closed: Any, inputs: list[Any]) -> list[Any]:
        return jaxprs.evaluate(closed, inputs, lambda constant: constant, visit)

    return run(closed, inputs)


def window_sums(terms: Array, width: int) -> Array:
    """The sum of each ``width`` consecutive terms, from sums of 8, of 64, and so on."""
    count, span, offset, parts = len(terms) - width + 1, 1, 0, []

    def widened(sums: Array, span: int) -> Array:
        length = len(sums) - (_RADIX - 1) * span
        return functools.reduce(jnp.add, (sums[i * span :][:length] for i in range(_RADIX)))

    while True:
        width, digit = divmod(width, _RADIX)
        parts += [terms[offset + i * span :][:count] for i in range(digit)]
        if not width:
            return functools.reduce(jnp.add, parts)
        terms = once(functools.partial(widened, span=span), terms)
        offset, span = offset + digit * span, span * _RADIX
