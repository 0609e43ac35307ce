"""White samples of several distributions, which can be drawn for any step of any trial."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core import gaussian
from jaxasp._core.gaussian import uniform


def white(
    distribution: str,
    shaping: ArrayLike | None,
    key: Array,
    stream: int,
    start: ArrayLike,
    shape: tuple[int, int],
    dtype: DTypeLike,
) -> Array:
    """Rows from ``start`` on, of unit variance where they have one. ``shaping`` is ν or α.

    The two parts of a complex sample are independent.
    """
    if distribution == "gaussian":
        return gaussian.table(key, stream, start, shape, dtype)

    def part(stream: int) -> Array:
        words = gaussian.words(key, stream, start, shape)
        size = _SIZES[distribution](*(uniform(x, jnp.finfo(dtype).dtype) for x in words), shaping)
        return lax.optimization_barrier(jnp.where(words[0] & 1, size, -size))

    if jnp.issubdtype(dtype, jnp.complexfloating):
        return (part(stream) + 1j * part(stream + 1)) * 0.5**0.5
    return part(stream)


def lots(key: Array, stream: int, start: ArrayLike, count: int, dtype: DTypeLike) -> Array:
    """A number in (0, 1] for each step, in the precision of ``dtype``."""
    return uniform(gaussian.words(key, stream, start, (count, 1))[0][:, 0], jnp.finfo(dtype).dtype)


def _student(u: Array, v: Array, dof: Array) -> Array:
    """Bailey's polar method."""
    unit, exponent = jnp.where(dof > 2, dof - 2, dof), -jnp.log(u) / dof
    return jnp.sqrt(unit * jnp.expm1(2 * exponent)) * jnp.sin(v * (math.pi / 2))


def _stable(u: Array, v: Array, alpha: Array) -> Array:
    """The method of Chambers, Mallows and Stuck, scaled so that α = 2 has unit variance."""
    rest = v * (math.pi / 2)  # of a right angle. Its sine keeps the digits that the tail needs.
    angle, exponential = math.pi / 2 - rest, jnp.maximum(-jnp.log(u), 2.0**-32)
    others = jnp.sin(rest + jnp.minimum(alpha, 2 - alpha) * angle) / exponential
    logarithm = ((1 - alpha) * jnp.log(others) - jnp.log(jnp.sin(rest))) / alpha
    return jnp.abs(jnp.sin(alpha * angle)) * jnp.exp(logarithm) * 0.5**0.5


# The size of a sample, from two numbers in (0, 1]. Its sign is drawn apart.
_SIZES: dict[str, Callable[..., Array]] = {
    "uniform": lambda u, v, _: 3**0.5 * u,
    "binary": lambda u, v, _: jnp.ones_like(u),
    "laplacian": lambda u, v, _: -(0.5**0.5) * jnp.log(u),
    "student-t": _student,
    "stable": _stable,
}
DISTRIBUTIONS = ("gaussian", *_SIZES)
