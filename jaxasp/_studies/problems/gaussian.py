"""Gaussian samples that can be drawn for any step of any trial, in any order.

The bits come from Threefry, JAX's default generator, and the Box-Muller transform makes each 64 of
them two independent normals. On a CPU, XLA vectorises neither its sine nor its float64 logarithm.
Written out as series, all of it is one fast loop.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._execution.elementwise import elementwise
from jaxasp._execution.lanes import once
from jaxasp._execution.threefry import threefry

_COLUMN_BITS = 28  # the rest of the second counter word names the stream


def words(key: Array, stream: int, start: Any, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Two arrays of random words for the rows from ``start`` on of a ``(steps, columns)`` table."""
    rows = lax.broadcasted_iota(jnp.uint32, shape, 0) + jnp.asarray(start).astype(jnp.uint32)
    columns = lax.broadcasted_iota(jnp.uint32, shape, 1) + np.uint32(stream << _COLUMN_BITS)
    return threefry(key, rows, columns)


def uniform(word: Array, dtype: Any) -> Array:
    """In (0, 1], from the top 31 bits."""
    return ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def normal_pair(key: Array, stream: int, start: Any, shape: tuple[int, int], dtype: Any) -> Any:
    """Two independent arrays of unit-variance normals, circular if ``dtype`` is complex.

    A complex draw also uses the stream ``stream + 1``. Magnitudes reach 6.6 deviations.
    """

    def draw(stream: int) -> Array:
        return once(lambda key: _box_muller(*words(key, stream, start, shape), dtype), key)

    if jnp.issubdtype(dtype, jnp.complexfloating):
        return draw(stream) * 0.5**0.5, draw(stream + 1) * 0.5**0.5
    pair = draw(stream)
    return pair.real, pair.imag


def normal(key: Array, stream: int, start: Any, shape: tuple[int, int], dtype: Any) -> Array:
    """One array of unit-variance normals."""
    halves = normal_pair(key, stream, start, (shape[0], -(-shape[1] // 2)), dtype)
    return jnp.concatenate(halves, axis=1)[:, : shape[1]]


def _box_muller(first: Array, second: Array, dtype: Any) -> Array:
    return _polar(first, second, jnp.zeros((), jnp.finfo(dtype).dtype))[0]


@elementwise
def _polar(first: Array, second: Array, zero: Array) -> tuple[Array]:
    real = zero.dtype
    radius = jnp.sqrt(-2 * _log(uniform(first, real)))
    radius = jnp.where(first & 1, radius, -radius)  # so half a turn of angle is enough
    angle = (uniform(second, real) - 0.5) * math.pi
    terms = 7 if real == jnp.float32 else 11  # Taylor series that are exact to rounding
    cosine = sine = zero
    for n in reversed(range(terms)):
        cosine = cosine * (angle * angle) + (-1) ** n / math.factorial(2 * n)
        sine = sine * (angle * angle) + (-1) ** n / math.factorial(2 * n + 1)
    return (lax.complex(radius * cosine, radius * sine * angle),)


def _log(x: Array) -> Array:
    """``k log 2 + 2 atanh((m − 1) / (m + 1))``, for a positive ``x = 2ᵏ m`` with m ≈ 1."""
    if x.dtype == jnp.float32:
        return jnp.log(x)
    word = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (word - np.float64(0.5**0.5).view(np.int64)) >> 52
    near_one = lax.bitcast_convert_type(word - (exponent << 52), x.dtype)
    ratio, series = (near_one - 1) / (near_one + 1), jnp.zeros((), x.dtype)
    for n in reversed(range(10)):
        series = series * (ratio * ratio) + 2 / (2 * n + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series
