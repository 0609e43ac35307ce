"""Gaussian samples that can be drawn for any step of any trial, in any order.

The bits come from Threefry, JAX's default generator, and the Box-Muller transform makes each 64 of
them two independent normals. Half a turn of angle needs no reduction, so its sine and cosine are
short series, which vectorise.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.unstable import threefry2x32

_COLUMN_BITS = 28  # the rest of the second counter word names the stream
_USERS = 2**19  # a subkey that no built-in problem takes


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Two random words from a key of two words and a counter of two words, all uint32."""
    return threefry2x32(
        *(lax.broadcast(x, jnp.shape(first)) for x in (key[0], key[1])), first, second
    )


def subkey(key: Array, number: ArrayLike) -> Array:
    """The words of another key, whose streams are all independent of this one's."""
    return jnp.stack(threefry(key, jnp.uint32(number), jnp.uint32(2**32 - 1)))


def words(key: Array, stream: int, start: ArrayLike, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Two arrays of random words for the rows from ``start`` on of a ``(steps, columns)`` table."""
    rows = lax.broadcasted_iota(jnp.uint32, shape, 0) + jnp.asarray(start).astype(jnp.uint32)
    columns = lax.broadcasted_iota(jnp.uint32, shape, 1) + np.uint32(stream << _COLUMN_BITS)
    return threefry(key, rows, columns)


def uniform(word: Array, dtype: DTypeLike) -> Array:
    """In (0, 1], from the top 31 bits."""
    return ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def normal_pair(
    key: Array, stream: int, start: ArrayLike, shape: tuple[int, int], dtype: DTypeLike
) -> tuple[Array, Array]:
    """Two independent arrays of unit-variance normals, circular if ``dtype`` is complex.

    A complex draw also uses the stream ``stream + 1``. Magnitudes reach 6.6 deviations.
    """

    def draw(stream: int) -> tuple[Array, Array]:
        return _box_muller(*words(key, stream, start, shape), jnp.finfo(dtype).dtype)

    if jnp.issubdtype(dtype, jnp.complexfloating):
        first, second = (lax.complex(*(x * 0.5**0.5 for x in draw(stream + i))) for i in range(2))
        return first, second
    return draw(stream)


def table(
    key: Array, stream: int, start: ArrayLike, shape: tuple[int, int], dtype: DTypeLike
) -> Array:
    """One array of unit-variance normals."""
    halves = normal_pair(key, stream, start, (shape[0], -(-shape[1] // 2)), dtype)
    return jnp.concatenate(halves, axis=1)[:, : shape[1]]


def normal(key: Array, start: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """Normals of unit variance for ``shape[0]`` steps from ``start``, circular if complex.

    A step's numbers are the same in whichever chunk it is drawn. They come in pairs, so it is
    quickest to draw all of a step's in one call. For other draws, split the key.

    >>> whole, late = (asp.parts.normal(jax.random.key(0), i, (5 - i, 2)) for i in (0, 3))
    >>> bool((whole[3:] == late).all())
    True
    """
    own, dtype = subkey(jax.random.key_data(key), _USERS), jnp.result_type(dtype, 1.0)
    if not isinstance(shape, tuple | list) or not shape:
        raise TypeError(f"shape must be (count,) or (count, columns), got {shape!r}.")
    return table(own, 0, start, (shape[0], math.prod(shape[1:])), dtype).reshape(shape)


@functools.partial(jax.jit, static_argnums=2, inline=True)
def _box_muller(first: Array, second: Array, real: np.dtype) -> tuple[Array, Array]:
    radius = jnp.sqrt(-2 * jnp.log(uniform(first, real)))
    radius = jnp.where(first & 1, radius, -radius)  # so half a turn of angle is enough
    angle = (uniform(second, real) - 0.5) * math.pi
    square, terms = angle * angle, 7 if real == jnp.float32 else 11  # exact to rounding

    def series(first: int) -> Array:
        factors = [(-1) ** n / math.factorial(2 * n + first) for n in reversed(range(terms))]
        return functools.reduce(lambda total, factor: total * square + factor, factors)  # type: ignore[return-value]

    # Without the barrier, XLA would draw a sample again for each use of it.
    return lax.optimization_barrier((radius * series(0), radius * series(1) * angle))
