"""Run a scan with a scalar for each entry of each array.

A GPU's compiler joins operations on arrays of one shape into one launch, but stops at each sum and
each change of shape. In lanes, a step on scalars is all of one shape, and so stays in registers.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxasp._core import jaxprs
from jaxasp._core.unstable import bind, scan_groups
from jaxasp._execution.accelerator.operations import ELEMENTWISE

_FOLDS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_ARITHMETIC = ELEMENTWISE.union(_FOLDS, ["dot_general"])


class _Entries:
    """An array, as a NumPy array of JAX scalars."""

    def __init__(self, scalars: Iterable[Any], shape: tuple[int, ...]) -> None:
        self.scalars = np.fromiter(scalars, object).reshape(shape)


jax.tree_util.register_pytree_node(
    _Entries,
    lambda x: (list(x.scalars.flat), x.scalars.shape),
    lambda shape, xs: _Entries(xs, shape),
)


def operations(body: Any) -> int:
    """About how many operations on scalars a step takes."""

    def count(equation: Any) -> int:
        sizes = [variable.aval.size for variable in (*equation.invars, *equation.outvars)]
        if equation.primitive.name != "dot_general":
            return max(sizes)
        axes, shape = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape
        return 2 * sizes[-1] * math.prod(shape[axis] for axis in axes)

    return sum(count(e) for e in jaxprs.equations(body) if e.primitive.name in _ARITHMETIC)


def scan(equation: Any, operands: Sequence[Any], unroll: int) -> list[Any]:
    """The results of a scan whose step is ordinary. A ``cond`` takes all its branches."""
    start, end = scan_groups(equation)

    def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(equation.params["jaxpr"], [*operands[:start], *carry, *items])
        return [*map(_apart, results[: end - start])], [*map(_whole, results[end - start :])]

    options = {option: equation.params[option] for option in ("length", "reverse")}
    first = [*map(_apart, operands[start:end])]
    last, stacked = lax.scan(step, first, list(operands[end:]), unroll=unroll, **options)
    return [*map(_whole, last), *stacked]


def _apart(value: Any) -> Any:
    if isinstance(value, _Entries) or not jnp.size(value):
        return value
    return _Entries(jnp.unstack(jnp.ravel(value)) if jnp.ndim(value) else [value], jnp.shape(value))


def _whole(value: Any) -> Any:
    if not isinstance(value, _Entries):
        return value
    scalars = value.scalars
    return jnp.stack(list(scalars.flat)).reshape(scalars.shape) if scalars.shape else scalars[()]


def _run(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    return jaxprs.evaluate(closed, inputs, lambda constant: constant, _apply)


def _apply(equation: Any, values: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if name in jaxprs.CALLS:
        return _run(jaxprs.called(equation), values)
    if name == "cond":
        choose = functools.partial(lax.select_n, _whole(values[0]))
        results = ([*map(_apart, _run(x, values[1:]))] for x in equation.params["branches"])
        return jax.tree.map(choose, *results)
    is_empty = any(not v.aval.size for v in (*equation.invars, *equation.outvars))
    # What only moves entries leaves a whole array whole, such as a signal that a row is cut from.
    is_wanted = name in _ARITHMETIC or any(isinstance(value, _Entries) for value in values)
    if is_wanted and not is_empty and (rule := _rule(equation)):
        scalars = rule(*(_apart(value).scalars for value in values))
        return [_Entries(scalars.flat, equation.outvars[0].aval.shape)]
    results = bind(equation, *map(_whole, values))
    return results if equation.primitive.multiple_results else [results]


def _rule(equation: Any) -> Callable[..., np.ndarray] | None:
    """The operation on NumPy arrays of scalars. Only the order of its result matters."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in ELEMENTWISE:
        return functools.partial(_each, functools.partial(bind, equation))
    if name in _FOLDS:
        return lambda x: _folded(_FOLDS[name], x, params["axes"])
    match name:
        case "broadcast_in_dim":
            new = tuple(set(range(result.ndim)) - set(params["broadcast_dimensions"]))
            return lambda x: np.broadcast_to(np.expand_dims(x, new), result.shape)
        case "concatenate":
            return lambda *xs: np.concatenate(xs, params["dimension"])
        case "dot_general" if not params["dimension_numbers"][1][0]:
            return functools.partial(_product, params["dimension_numbers"][0], result.dtype)
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return lambda x: x
        case "slice" if result.ndim:
            ends = params["start_indices"], params["limit_indices"]
            return lambda x: x[*map(slice, *ends, params["strides"] or [1] * x.ndim)]
        case "transpose":
            return lambda x: x.transpose(params["permutation"])
    return None


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    arrays = np.broadcast_arrays(*arrays)
    return _Entries(map(function, *(x.flat for x in arrays)), arrays[0].shape).scalars


def _folded(function: Callable[..., Any], x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    terms = math.prod(x.shape[axis] for axis in axes)
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(-1, terms)
    return _Entries((functools.reduce(function, row) for row in rows), (len(rows),)).scalars


def _product(axes: Any, dtype: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    terms = math.prod(left.shape[axis] for axis in axes[0])
    left, right = (
        np.moveaxis(x, own, range(len(own))).reshape(terms, -1)
        for x, own in zip((left, right), axes, strict=True)
    )
    products = _each(
        lambda a, b: lax.mul(jnp.asarray(a, dtype), jnp.asarray(b, dtype)),
        left[:, :, None],
        right[:, None, :],
    )
    return _folded(lax.add, products, [0])
