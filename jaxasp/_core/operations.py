"""Count the real operations of a jaxpr, as a person would who did them by hand."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxasp._core import jaxprs
from jaxasp._core.jaxpr_types import Equation, Traced
from jaxasp._core.unstable import nested

ARITHMETIC = MULTIPLY, ADD, DIVIDE = "multiplications", "additions", "divisions"

# These move or choose numbers. The first kind are linear, so a factor can wait until after them.
_LINEAR = {"neg", "conj", "copy", "copy_p", "stop_gradient", "convert_element_type", "reshape"}
_LINEAR |= {"squeeze", "transpose", "rev", "broadcast_in_dim", "slice", "real", "imag"}
_FREE = {
    "select_n",
    "max",
    "min",
    "clamp",
    "sign",
    "concatenate",
    "stack",
    "unstack",
    "split",
    "pad",
}
_FREE |= {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "complex", "sort", "top_k"}
_FREE |= {"reduce_max", "reduce_min", "cummax", "cummin", "floor", "ceil", "round", "tile"}
_FREE |= {"bitcast_convert_type", "optimization_barrier", "reduce_precision", "slope_of", "abs"}
_FUNCTIONS = {
    "sqrt",
    "rsqrt",
    "cbrt",
    "exp",
    "exp2",
    "expm1",
    "log",
    "log1p",
    "pow",
    "logistic",
    "rem",
}
_FUNCTIONS |= {
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "atan2",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
}
_FUNCTIONS |= {"acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma"}


@dataclasses.dataclass(eq=False)
class _Value:
    shape: tuple[int, ...]  # with 1 for an axis along which it only repeats
    parts: int = 1  # 2 if it is truly complex
    is_fixed: bool = False  # it follows from constants alone
    factor: "_Value | None" = None  # a number by which it has yet to be multiplied
    is_rare: bool = False  # it is the flag of ``seldom``

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass
class Tally:
    counts: collections.defaultdict[str, float] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(float)
    )
    uncounted: dict[str, None] = dataclasses.field(default_factory=dict)

    def run(self, traced: Traced, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = jaxprs.opened(traced)
        known = [_constant(x.aval) for x in jaxpr.constvars]
        body = jaxprs.Body([*jaxpr.constvars, *jaxpr.invars], jaxprs.needed(jaxpr), jaxpr.outvars)
        return jaxprs.evaluate(body, [*known, *inputs], _constant, self._apply)

    def of(self, traced: Traced) -> "Tally":
        """That of a whole function, apart from this one."""
        own = Tally()
        own.settle(own.run(traced, [_fresh(x.aval) for x in jaxprs.opened(traced).invars]))
        return own

    def settle(self, values: Sequence[_Value]) -> None:
        """Apply the factors that wait. Each is applied once, however often its value is used."""
        for value in values:
            if value.factor is not None:
                self._multiply(value.size, value, value.factor)
                value.is_fixed &= value.factor.is_fixed
                value.parts, value.factor = max(value.parts, value.factor.parts), None

    def _multiply(self, count: float, first: _Value, second: _Value) -> None:
        if not (first.is_fixed and second.is_fixed):
            self.counts[MULTIPLY] += count * first.parts * second.parts
            self.counts[ADD] += count * 2 * (first.parts == second.parts == 2)

    def _product(self, first: _Value, second: _Value) -> _Value:
        shape = np.broadcast_shapes(first.shape, second.shape)
        small, large = sorted([first, second], key=lambda x: x.size)
        if small.size == 1 < large.size:
            number = dataclasses.replace(small, shape=()) if small.shape else small
            factor = self._joined(large.factor, number)
            return _Value(shape, large.parts, large.is_fixed, factor)
        if small.size < math.prod(shape):  # the factors go where they cost the least
            factor = self._joined(first.factor, second.factor)
            self.settle([small := dataclasses.replace(small, factor=factor)])
            first, second = small, dataclasses.replace(large, factor=None)
        self._multiply(math.prod(shape), first, second)
        is_fixed, factor = (
            first.is_fixed and second.is_fixed,
            self._joined(first.factor, second.factor),
        )
        return _Value(shape, max(first.parts, second.parts), is_fixed, factor)

    def _joined(self, first: _Value | None, second: _Value | None) -> _Value | None:
        return self._product(first, second) if first and second else first or second

    def _apply(self, equation: Equation, operands: list[_Value]) -> Sequence[_Value]:
        name, results = equation.primitive.name, [_fresh(x.aval) for x in equation.outvars]
        if name in jaxprs.CALLS:
            results = self.run(jaxprs.called(equation), operands)
            if name == "custom_vmap_call" and equation.outvars[0].aval.dtype == bool:
                return [dataclasses.replace(results[0], is_rare=True)]
            return results
        if name in _LINEAR:
            return [self._moved(equation, operands[0], results[0])]
        if all(x.is_fixed and (x.factor is None or x.factor.is_fixed) for x in operands):
            return [_constant(x.aval) for x in equation.outvars]
        if name in ("mul", "square") and _is_inexact(equation):
            return [self._product(operands[0], operands[-1])]
        if name == "div" and _is_inexact(equation) and operands[1].size == 1 < operands[0].size:
            inverse = self._quotient(_Value((), is_fixed=True), operands[1])
            return [self._product(operands[0], inverse)]
        if name in ("dot_general", "reduce_sum") and _is_inexact(equation):
            return [self._summed(equation, operands, results[0])]
        # A newer JAX multiplies the two parts of a complex array by a real number one by one.
        if name == "complex" and _are_one(*(x.factor for x in operands)):
            return [dataclasses.replace(results[0], factor=operands[0].factor)]
        self.settle(operands)
        if name in ("scan", "cond", "while", "custom_linear_solve"):
            self._control(equation, operands)
        elif name.startswith("random_bits"):
            self.uncounted["random numbers"] = None
        elif _is_inexact(equation):
            self._arithmetic(equation, operands, results[0])
        return results

    def _moved(self, equation: Equation, value: _Value, result: _Value) -> _Value:
        if (name := equation.primitive.name) in ("real", "imag"):
            self.settle([value])
        if name == "broadcast_in_dim":
            own = dict(zip(equation.params["broadcast_dimensions"], value.shape, strict=True))
            result.shape = tuple(own.get(axis, 1) for axis in range(len(result.shape)))
        elif value.size == 1 or (
            equation.invars[0].aval.shape == result.shape and name != "transpose"
        ):
            result.shape = (1,) * len(result.shape) if value.size == 1 else value.shape
        moved = dataclasses.replace(value, shape=result.shape, parts=min(value.parts, result.parts))
        self.settle([moved] * (moved.size == 1))
        return moved

    def _summed(self, equation: Equation, operands: list[_Value], result: _Value) -> _Value:
        terms, factor = equation.invars[0].aval.size, operands[0].factor
        if equation.primitive.name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            terms = result.size * math.prod(equation.invars[0].aval.shape[i] for i in summed)
            self._multiply(terms, *operands)
            factor = self._joined(factor, operands[1].factor)
        result.parts, result.factor = max(x.parts for x in operands), factor
        self.counts[ADD] += max(terms - result.size, 0) * result.parts
        self.settle([result] * (result.size == 1))
        return result

    def _quotient(self, above: _Value, below: _Value) -> _Value:
        shape = np.broadcast_shapes(above.shape, below.shape)
        result = _Value(shape, max(above.parts, below.parts), above.is_fixed and below.is_fixed)
        if not result.is_fixed:
            self.counts[DIVIDE] += result.size * result.parts
            if below.parts == 2:  # both are multiplied by its conjugate
                self._multiply(result.size, above, below)
                self._squared_size(below)
        return result

    def _squared_size(self, value: _Value) -> None:
        self.counts[MULTIPLY] += 2 * value.size
        self.counts[ADD] += value.size

    def _arithmetic(self, equation: Equation, operands: list[_Value], result: _Value) -> None:
        name, first, counts = equation.primitive.name, operands[0], self.counts
        if name in (
            "add",
            "add_any",
            "sub",
            "div",
            "integer_pow",
            "select_n",
            "max",
            "min",
            "abs",
            "sign",
            *_FUNCTIONS,
        ):
            result.shape = np.broadcast_shapes(*(x.shape for x in operands))
            result.parts = min(result.parts, max(x.parts for x in operands))
        if name in ("add", "add_any", "sub"):
            counts[ADD] += result.size * min(x.parts for x in operands)
        elif name == "div":
            self._quotient(*operands)
        elif name == "integer_pow":
            power = abs(equation.params["y"])
            self._multiply(
                result.size * max(power.bit_length() + power.bit_count() - 2, 0), first, first
            )
            counts[DIVIDE] += result.size * (equation.params["y"] < 0)
        elif name in ("abs", "sign") and first.parts == 2:
            self._squared_size(first)
            counts["sqrt"] += first.size
            counts[DIVIDE] += 2 * first.size * (name == "sign")
        elif name in _FUNCTIONS:
            counts[name] += result.size
        elif name in ("cumsum", "scatter-add"):
            counts[ADD] += equation.invars[-1].aval.size * result.parts
        elif name in ("cumprod", "reduce_prod"):
            self._multiply(first.size, first, first)
        elif name == "fft":
            points = math.prod(lengths := equation.params["fft_lengths"])
            transforms = math.prod(result.shape[: -len(lengths)])
            work = (
                transforms
                * points
                * math.log2(points)
                * min(_fresh(equation.invars[0].aval).parts, result.parts)
            )
            counts[MULTIPLY] += work
            counts[ADD] += 1.5 * work
        elif name not in _FREE:
            self._linear_algebra(equation, operands, result)

    def _linear_algebra(self, equation: Equation, operands: list[_Value], result: _Value) -> None:
        name, shape = equation.primitive.name, equation.invars[0].aval.shape
        if name == "conv_general_dilated":
            kernel, numbers = equation.invars[1].aval, equation.params["dimension_numbers"]
            terms, divisions = result.size * kernel.size / kernel.shape[numbers.rhs_spec[0]], 0
        elif name == "triangular_solve":
            terms, divisions = result.size * (shape[-1] + 1) / 2, math.prod(shape[:-1])
        elif name in ("cholesky", "lu"):
            terms = math.prod(shape) * (shape[-1] + 3) / (3 if name == "lu" else 6)
            divisions = math.prod(shape[:-1])
            self.counts["sqrt"] += divisions * (name == "cholesky")
        else:
            self.uncounted[name] = None
            return
        self._multiply(terms, operands[0], operands[-1])
        self.counts[ADD] += terms * result.parts
        self.counts[DIVIDE] += divisions * result.parts

    def _control(self, equation: Equation, operands: list[_Value]) -> None:
        name = equation.primitive.name
        if name == "while":
            self.uncounted["a while_loop"] = None
            return
        bodies = (
            [equation.params["jaxprs"].solve] if name == "custom_linear_solve" else nested(equation)
        )
        ways = sorted(map(self.of, bodies), key=lambda way: sum(way.counts.values()))
        if is_rare := name == "cond" and operands[0].is_rare:
            self.uncounted["a safeguard that runs only now and then"] = None
        way, turns = ways[0 if is_rare else -1], equation.params.get("length", 1)
        self.uncounted |= way.uncounted
        for kind, count in way.counts.items():
            self.counts[kind] += turns * count


def count(traced: Traced) -> Tally:
    return Tally().of(traced)


def _are_one(first: _Value | None, second: _Value | None) -> bool:
    """Each use of a constant is a value of its own, so any two count as one."""
    return bool(first and second and (first is second or (first.is_fixed and second.is_fixed)))


def _fresh(like: Any) -> _Value:
    is_complex = jnp.issubdtype(getattr(like, "dtype", type(like)), jnp.complexfloating)
    return _Value(tuple(np.shape(like)), 1 + is_complex)


def _constant(like: Any) -> _Value:
    return dataclasses.replace(_fresh(like), is_fixed=True)


def _is_inexact(equation: Equation) -> bool:
    return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)
