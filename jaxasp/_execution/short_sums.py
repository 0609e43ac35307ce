"""Sums for a kernel that compiles with XLA's default options.

By default, XLA makes a sum of over 32 terms a windowed one, which is scalar code. And it hands a
sum of some thousands of entries to a library, which a kernel cannot call. These rules for
``rewriting`` avoid both.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._execution import jaxprs

_LONGEST = 32
_SURELY_SMALL = 1024  # entries of a sum or a product that no known version hands to a library
_VECTOR = 16  # entries that are summed side by side


def has_a_large_one(jaxpr: Any) -> bool:
    """Whether there is a reduction or a product that some version may yet hand to a library."""
    found = (e for e in jaxprs.equations(jaxpr) if e.primitive.name.startswith(("reduce", "dot_")))
    return any(v.aval.size > _SURELY_SMALL for equation in found for v in equation.invars)


def _sum(terms: Array, axes: Sequence[int]) -> Array:
    if terms.size <= _SURELY_SMALL or not jnp.issubdtype(terms.dtype, jnp.inexact):
        return lax.reduce_sum(terms, axes)
    # The library takes only plain additions. LLVM makes one of this again.
    return lax.reduce(terms, np.zeros((), terms.dtype), lambda x, y: x - (-y), axes)


def _vector_sum(terms: Array) -> Array:
    if len(terms) <= _VECTOR:
        return _sum(terms, [0])
    width = _VECTOR * -(-len(terms) // (_VECTOR * _LONGEST))
    whole = len(terms) - len(terms) % width
    quarters = jnp.split(_sum(terms[:whole].reshape(-1, width), [0]), 4)
    return _vector_sum(functools.reduce(lax.add, quarters)) + _vector_sum(terms[whole:])


def _sum_rule(equation: Any, terms: Array) -> Array:
    axes = equation.params["axes"]
    return (
        _vector_sum(terms) if jnp.ndim(terms) == len(axes) == 1 else _sum(jnp.asarray(terms), axes)
    )


def _product_rule(equation: Any, left: Array, right: Array) -> Array | None:
    result = equation.outvars[0].aval
    if result.shape or jnp.ndim(left) != 1:
        return None
    return _vector_sum(jnp.asarray(left, result.dtype) * jnp.asarray(right, result.dtype))


RULES = {"reduce_sum": _sum_rule, "dot_general": _product_rule}
