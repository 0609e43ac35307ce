"""The primitives that the rewriting knows."""

from typing import Any

import numpy as np
from jax import lax

from jaxasp._core import jaxprs

_ELEMENTWISE = """
    abs add add_any and ceil clamp complex conj convert_element_type cos div eq exp expm1 floor ge
    gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square
    or pow real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sqrt square stop_gradient sub tanh xor
"""
_STRUCTURAL = """
    bitcast_convert_type broadcast_in_dim concatenate cond copy dot_general dynamic_slice
    dynamic_update_slice empty iota optimization_barrier pad reduce_and reduce_max reduce_min
    reduce_or reduce_sum reshape rev scan slice split squeeze stack transpose unstack while
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
_KNOWN = ELEMENTWISE.union(_STRUCTURAL.split(), jaxprs.CALLS)

_FLOATS = frozenset({"float32", "float64", "complex64", "complex128"})
_DTYPES = _FLOATS.union(["bool"], (f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)))


def is_ordinary(closed: Any) -> bool:
    """Whether a jaxpr has only known operations, on the usual types."""

    def is_known(equation: Any) -> bool:
        name = equation.primitive.name
        is_odd = name == "dot_general" and not is_ordinary_product(equation)
        return name in _KNOWN and _dtypes(equation) <= _DTYPES and not is_odd

    return all(map(is_known, jaxprs.equations(closed)))


def is_ordinary_product(equation: Any) -> bool:
    """Whether a ``dot_general`` is no more than a multiplication and a sum of floats."""
    dtypes, precision = _dtypes(equation), equation.params["precision"]
    levels = precision if isinstance(precision, tuple) else [precision]
    ordinary = all(level is None or isinstance(level, lax.Precision) for level in levels)
    if not ordinary or not dtypes <= _FLOATS:
        return False
    operands = (variable.aval.dtype for variable in equation.invars)
    return equation.outvars[0].aval.dtype == np.result_type(*operands)


def _dtypes(equation: Any) -> set[str]:
    variables = *equation.invars, *equation.outvars
    return {str(getattr(variable.aval, "dtype", variable.aval)) for variable in variables}
