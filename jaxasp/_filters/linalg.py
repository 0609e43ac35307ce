"""Small dense linear algebra that stays finite, with finite gradients, on singular matrices."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import divide, power, sqrt

_UNROLLED = 8  # up to this size, straight-line code beats a loop and still compiles quickly


def solve_semidefinite(gram: Array, b: Array) -> Array:
    """Solve a Hermitian system by Gauss-Jordan elimination, leaving out dependent equations."""
    size = len(b)
    negligible = 4 * size * jnp.finfo(b.dtype).eps * gram.real
    index = jnp.arange(size)

    def eliminate(j: int, system: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, x = system
        pivot = matrix[j, j].real
        inverse = divide(1, jnp.where(pivot > negligible[j, j], pivot, 0))
        row, value, column = matrix[j] * inverse, x[j] * inverse, matrix[:, j]
        here = index == j
        matrix = jnp.where(here[:, None], row, matrix - column[:, None] * row)
        return matrix, jnp.where(here, value, x - column * value)

    system = gram, b
    if size > _UNROLLED:
        return lax.fori_loop(0, size, eliminate, system)[1]
    for j in range(size):
        system = eliminate(j, system)
    return system[1]


def rotated_change(triangle: Array, row: Array) -> Array:
    """What an upper trapezoid with a real diagonal gains, as Givens rotations absorb a row."""

    def rotate(row: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, j = item
        diagonal, entry = upper[j].real, row[j]
        length = sqrt(diagonal**2 + power(entry))
        cosine, sine = jnp.where(length > 0, divide(diagonal, length), 1), divide(entry, length)
        rest = jnp.where(jnp.arange(len(row)) > j, cosine * row - sine * upper, 0)
        return rest, sine.conj() * row - power(sine) / (1 + cosine) * upper  # exact as cos → 1

    return lax.scan(rotate, row, (triangle, jnp.arange(len(triangle))))[1]


def back_substitute(triangle: Array, b: Array) -> Array:
    """Solve an upper triangular system. An unknown whose diagonal entry is negligible gets 0."""
    index = jnp.arange(len(b))
    negligible = len(b) * jnp.finfo(b.dtype).eps * jnp.abs(triangle).max(axis=0)

    def solve(x: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
        upper, value, floor, j = item
        diagonal = jnp.where(upper[j].real > floor, upper[j].real, 0)
        return jnp.where(index == j, divide(value - jnp.sum(upper * x), diagonal), x), None

    return lax.scan(solve, jnp.zeros_like(b), (triangle, b, negligible, index), reverse=True)[0]
