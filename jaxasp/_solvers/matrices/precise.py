"""``b − A x`` with half as many digits again as the dtype has.

An iteration can settle where the rounded residual is zero and the true one is not. So the leading
part of each product is formed and summed exactly, as in Rump, Ogita and Oishi's extraction.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import epsilon
from jaxasp._solvers.matrices.operators import Matrix
from jaxasp._solvers.norms import unit


def precise_residual(A: Matrix, A_unit: Array, x: Array, b: Array) -> Array:
    """``b − (A / A_unit) x``, where ``A_unit`` is a power of two."""
    a, v = A.stored(), A.by_column(x)
    if not jnp.iscomplexobj(b):
        return _subtract(A, b, [(a / A_unit, v)])
    real, imaginary = a.real / A_unit, a.imag / A_unit
    return lax.complex(
        _subtract(A, b.real, [(real, v.real), (-imaginary, v.imag)]),
        _subtract(A, b.imag, [(real, v.imag), (imaginary, v.real)]),
    )


def _subtract(A: Matrix, b: Array, products: list[tuple[Array, Array]]) -> Array:
    # Whole multiples of this spacing add up without rounding, in any order.
    total = A.row_sums(functools.reduce(jnp.add, [jnp.abs(a * v) for a, v in products]))
    spacing = A.by_row(unit(jnp.maximum(4 * epsilon(b) * total, jnp.finfo(b.dtype).tiny)))
    whole, rest = jnp.zeros((), b.dtype), jnp.zeros((), b.dtype)
    for a, v in products:
        a_high, v_high = _high_half(a), _high_half(v)
        leading = a_high * v_high
        rounded = jnp.rint(leading / spacing) * spacing
        whole += rounded
        rest += (leading - rounded) + a_high * (v - v_high) + (a - a_high) * v
    return (b - A.row_sums(whole)) - A.row_sums(rest)


def _high_half(x: Array) -> Array:
    """So few digits of ``x`` that the product of two such numbers is exact."""
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, (info.nmant - 1) // 2)
