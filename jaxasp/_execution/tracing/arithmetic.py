"""The rules for operations that work entry by entry, with JAX's meaning at every edge."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax import lax

from jaxasp._core.jaxpr_types import Shaped
from jaxasp._execution.ir import arrays
from jaxasp._execution.ir.nodes import (
    BOOL,
    Node,
    apply,
    bitcast,
    constant,
    convert,
    equal,
    filled,
    is_nan,
    maximum,
    minimum,
    select,
)
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing import complex_numbers, functions, values
from jaxasp._execution.tracing.complex_numbers import Complex
from jaxasp._execution.tracing.translate import rule
from jaxasp._execution.tracing.values import Value


def number_like(number: float, x: Value) -> Value:
    dtype = values.parts(x)[0].dtype
    found = [filled(constant(part, dtype), x.shape) for part in (number, 0)]
    return values.joined(found[: len(values.parts(x))])


def converted(x: Value, like: Shaped) -> Value:
    """To the type of an abstract array. A float saturates as an integer, and NaN becomes 0."""
    dtype = values.part_type(like)
    if dtype == BOOL:
        return x if getattr(x, "dtype", None) == BOOL else ~_equal(x, number_like(0, x))
    if values.part_count(like) == 2:
        pair = x if isinstance(x, Complex) else (x, number_like(0, x))
        return Complex(*(convert(part, dtype) for part in pair))
    x = values.parts(x)[0]
    if x.dtype.kind != "f" or dtype.kind == "f":
        return convert(x, dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    too_large = x >= float(most + 1)
    fitting = select(too_large | is_nan(x), 0, maximum(x, float(least)))
    return select(too_large, most, convert(fitting, dtype))


@rule("convert_element_type")
def _convert(x: Value, *, result: Shaped) -> Value:
    return converted(x, result)


@rule("bitcast_convert_type")
def _bitcast(x: Value, *, result: Shaped) -> Value:
    if not isinstance(x, Node) or x.dtype.itemsize != result.dtype.itemsize:
        raise Unsupported("it uses bitcast_convert_type between types of different size")
    return bitcast(x, values.part_type(result))


@rule("mul")
def _multiply(x: Value, y: Value, *, result: Shaped) -> Value:
    return _spread(converted(x, result), result.shape) * _spread(converted(y, result), result.shape)


@rule("select_n")
def select_among(which: Node, *cases: Value) -> Value:
    found = cases[0]
    for i, case in enumerate(cases[1:], 1):
        flag = which if which.dtype == BOOL else which >= i
        found = values.each_part(functools.partial(select, flag), case, found)
    return found


@rule("integer_pow")
def _integer_power(x: Value, *, y: int) -> Value:
    if y < 0:
        return _reciprocal(_integer_power(x, y=-y))
    if y <= 1:
        return x if y else number_like(1, x)
    half = _integer_power(x, y=y // 2)
    return half * half * x if y % 2 else half * half


@rule("round")
def _round(x: Node, *, rounding_method: lax.RoundingMethod) -> Node:
    return apply(
        {"AWAY_FROM_ZERO": "round", "TO_NEAREST_EVEN": "roundeven"}[rounding_method.name], x
    )


def _reciprocal(x: Value) -> Value:
    return number_like(1, x) / x


def _equal(x: Value, y: Value) -> Node:
    return functools.reduce(operator.and_, map(equal, values.parts(x), values.parts(y)))


def _sign(x: Node) -> Node:
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _divisor(x: Node) -> Node:
    """1 in place of those on which a processor would trap."""
    return select(equal(x, 0) | _is_minus_one(x), 1, x)


def _is_minus_one(x: Node) -> Node:
    return equal(x, -1) if x.dtype.kind == "i" else constant(False, BOOL)


def _divide(x: Node, y: Node) -> Node:
    if x.dtype.kind == "f":
        return x / y
    return select(equal(y, 0), ~x.dtype.type(0), select(_is_minus_one(y), -x, x / _divisor(y)))


def _remainder(x: Node, y: Node) -> Node:
    if x.dtype.kind == "f":
        return apply("fmod", x, y)
    return select(equal(y, 0), x, apply("remainder", x, _divisor(y)))


def _shift(op: str, kind: str) -> Callable[[Node, Node], Node]:
    """Of a signed or an unsigned ``kind``. A shift by the width or more leaves only the sign."""

    def shifted(x: Node, count: Node) -> Node:
        size = x.dtype.itemsize
        count, last = convert(count, f"u{size}"), 8 * size - 1
        found = apply(op, *(convert(y, f"{kind}{size}") for y in (x, minimum(count, last))))
        return convert(found if kind == "i" else select(count > last, 0, found), x.dtype)

    return shifted


def _power(x: Node, y: Node) -> Node:
    if x.dtype.kind != "f":
        raise Unsupported("it uses pow on integers")
    return apply("pow", x, convert(y, x.dtype))


def in_total_order(x: Node) -> Node:
    """Integers in the total order of floats, which has a place for NaN and for each zero."""
    if x.dtype.kind != "f":
        return x
    word = bitcast(x, functions.whole_type(x))
    return select(word < 0, word ^ np.iinfo(word.dtype).max, word)


def _next_after(x: Node, toward: Node) -> Node:
    word = bitcast(x, functions.whole_type(x))
    moved = bitcast(select((x < toward) ^ (x > 0), word - 1, word + 1), x.dtype)
    least = apply("copysign", np.finfo(x.dtype).smallest_subnormal, toward)
    found = select(equal(x, toward), toward, select(equal(x, 0), least, moved))
    return select(is_nan(x) | is_nan(toward), np.nan, found)


_ANY: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "abs": abs,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (number_like(1, x) + x) * (number_like(1, x) - x),
    "eq": _equal,
    "ne": lambda x, y: ~_equal(x, y),
    "slope_of": lambda x: number_like(0, x),
}
_LIBRARY = "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh cbrt erf erfc"
_REAL: dict[str, Callable[..., Value]] = {
    **{
        name: functools.partial(apply, name)
        for name in ("sqrt", "floor", "ceil", *_LIBRARY.split())
    },
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda least, x, most: minimum(maximum(x, least), most),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt_to": lambda x, y: in_total_order(x) < in_total_order(y),
    "le_to": lambda x, y: in_total_order(x) <= in_total_order(y),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": _shift("shift_left", "u"),
    "shift_right_logical": _shift("shift_right", "u"),
    "shift_right_arithmetic": _shift("shift_right", "i"),
    "is_finite": lambda x: abs(x) < np.inf,
    "nextafter": _next_after,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "exp": functions.exp,
    "exp2": lambda x: functions.exp(x * math.log(2)),
    "expm1": functions.expm1,
    "log": functions.log,
    "log1p": functions.log1p,
    "tanh": functions.tanh,
    "logistic": lambda x: 1 / (functions.exp(-x) + 1),
    "erf_inv": functions.erf_inv,
    "complex": Complex,
    "conj": lambda x: Complex(x, number_like(0, x)),
}
_COMPLEX: dict[str, Callable[..., Value]] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: Complex(z.real, -z.imag),
    "div": operator.truediv,
    "pow": complex_numbers.power,
    "sign": complex_numbers.sign,
    "sqrt": complex_numbers.sqrt,
    "rsqrt": lambda z: _reciprocal(complex_numbers.sqrt(z)),
    "exp": complex_numbers.exp,
    "log": complex_numbers.log,
    "log1p": complex_numbers.log1p,
    "sin": complex_numbers.sin,
    "cos": complex_numbers.cos,
    "sinh": complex_numbers.sinh,
    "cosh": complex_numbers.cosh,
    "tanh": complex_numbers.tanh,
    "logistic": lambda z: _reciprocal(complex_numbers.exp(-z).plus(1)),
}


def _spread(x: Value, shape: tuple[int, ...]) -> Value:
    """JAX lets an operand have 1 in place of any length."""
    if x.shape == shape:
        return x
    return values.each_part(lambda part: arrays.broadcast(part, shape, range(len(x.shape))), x)


def _register(name: str) -> None:
    @rule(name)
    def entry_by_entry(*operands: Value, result: Shaped) -> Value:
        table = _ANY if name in _ANY else _REAL if isinstance(operands[0], Node) else _COMPLEX
        if name not in table:
            raise Unsupported(f"it uses {name} on complex numbers")
        operands = tuple(_spread(x, result.shape) for x in operands)
        if name == "pow" and table is _COMPLEX:
            operands = tuple(converted(x, result) for x in operands)
        return table[name](*operands)


for _name in _ANY | _REAL | _COMPLEX:
    _register(_name)
