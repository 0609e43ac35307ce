"""Norms and units that are safe from overflow and underflow."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import sqrt
from jaxasp._core.equation import matmul


def inner(u: Array, v: Array) -> Array:
    """The real part of ``uᴴ v``. As a product it compiles and runs faster than as a sum."""
    return matmul(u.conj(), v).real


def norm(x: Array) -> Array:
    return sqrt(inner(x, x))


def largest(x: Array) -> Array:
    return jnp.max(jnp.abs(lax.stop_gradient(x)))


def unit(size: Array) -> Array:
    """The power of two at or below ``size``, or 1 if there is none."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, np.dtype(f"int{info.bits}"))
    rounded = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
    return jnp.where((rounded > 0) & jnp.isfinite(rounded), rounded, 1)


def safe_norm(x: Array) -> Array:
    """``‖x‖``, even where its square is out of range."""
    scale = unit(largest(x))
    return scale * norm(x / scale)


def generic_vector(size: int, dtype: np.dtype, draw: Array | int = 0) -> Array:
    """Fixed values in (−1, 1) with no pattern that a matrix could be blind to."""
    counts = jnp.arange(1, size + 1, dtype=jnp.uint32) + jnp.uint32(draw) * np.uint32(size)
    bits = counts * np.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
    return (bits.astype(np.finfo(dtype).dtype) / 2.0**31 - 1).astype(dtype)
