"""Small dense linear algebra that stays finite, with finite gradients, on singular matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, power, sqrt
from jaxasp._core.equation import matmul
from jaxasp._execution.scheduling.devices import by_device

# These are empirical.
ROUNDING = 4  # epsilons that each term may add to a sum of products
_UNROLLED = 8  # up to this size, straight-line code beats a loop and still compiles quickly


def solve_semidefinite(gram: Array, b: Array) -> Array:
    """Solve a Hermitian system by Gauss-Jordan elimination, leaving out dependent equations."""
    size = len(b)
    negligible = ROUNDING * size * jnp.finfo(b.dtype).eps * gram.real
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


def rotated_change(
    triangle: Array, row: Array, negligible: ArrayLike = -1.0
) -> tuple[Array, Array]:
    """What an upper trapezoid with a real diagonal gains, as Givens rotations absorb a row.

    Also which of its rows were passed over, for an entry whose power was ``negligible``.
    """

    def rotate(row: Array, item: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        upper, least, j = item
        is_idle = power(row[j]) <= least
        diagonal, entry = upper[j].real, jnp.where(is_idle, 0, row[j])
        length = sqrt(diagonal**2 + power(entry))
        cosine, sine = jnp.where(length > 0, divide(diagonal, length), 1), divide(entry, length)
        rest = jnp.where(jnp.arange(len(row)) > j, cosine * row - sine * upper, 0)
        change = sine.conj() * row - power(sine) / (1 + cosine) * upper  # exact as cos → 1
        return rest, (change, is_idle)

    index = jnp.arange(len(triangle))
    return lax.scan(rotate, row, (triangle, jnp.broadcast_to(negligible, index.shape), index))[1]


def back_substitute(triangle: Array, b: Array) -> Array:
    """Solve an upper triangular system. An unknown whose diagonal entry is negligible gets 0."""
    index = jnp.arange(len(b))
    negligible = len(b) * jnp.finfo(b.dtype).eps * jnp.abs(triangle).max(axis=0)

    def solve(x: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
        upper, value, floor, j = item
        diagonal = jnp.where(upper[j].real > floor, upper[j].real, 0)
        return jnp.where(index == j, divide(value - jnp.sum(upper * x), diagonal), x), None

    return lax.scan(solve, jnp.zeros_like(b), (triangle, b, negligible, index), reverse=True)[0]


def forward_substitute(triangle: Array, sides: tuple[Array, ...]) -> tuple[Array, ...]:
    """Solve ``Rᵀ x = b`` for each of some ``b``, where ``R`` is upper triangular and regular."""
    index = jnp.arange(len(triangle))

    def solve(
        sides: tuple[Array, ...], item: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        upper, j = item
        found = tuple(b[j] / upper[j] for b in sides)
        return tuple(b - x * upper for b, x in zip(sides, found, strict=True)), found

    return lax.scan(solve, sides, (triangle, index))[1]


def pivoted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """``Q``, ``R`` and the order of the columns, for a matrix with no fewer rows than columns."""

    def by_lapack(matrix: Array) -> tuple[Array, Array, Array]:
        Q, R, order = jax.scipy.linalg.qr(matrix, mode="economic", pivoting=True)
        return Q, R, order

    def on_the_device(matrix: Array) -> tuple[Array, Array, Array]:
        """JAX's own would go through the host."""
        order = pivots(matrix)
        return *jnp.linalg.qr(matrix[:, order]), order

    return by_device(matrix, on_cpu=by_lapack, elsewhere=on_the_device)


def pivots(matrix: Array) -> Array:
    """The order in which Householder's QR takes the columns, the longest that is left first."""

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rest, taken = carry
        rest = jnp.where(jnp.arange(len(rest))[:, None] >= j, rest, 0)
        rest = divide(rest, jnp.abs(rest).max())  # so that the squares stay in range
        best = jnp.argmax(jnp.where(taken, -1, power(rest).sum(axis=0))).astype(jnp.int32)
        column = rest[:, best]
        sign = jnp.where(column[j] == 0, 1, jnp.sign(column[j]))
        normal = column.at[j].add(sign * sqrt(energy(column)))
        rest -= jnp.outer(divide(2 * normal, energy(normal)), matmul(normal.conj(), rest))
        return (rest.at[:, best].set(0), taken.at[best].set(True)), best

    count = matrix.shape[1]
    return lax.scan(eliminate, (matrix, jnp.zeros(count, bool)), jnp.arange(count))[1]


def ridge_fit(A: Array, b: Array, ridge: Array, centre: Array) -> tuple[Array, Array]:
    """The ``x`` of least ``‖b − A x‖² + Σ ridge |x − centre|²``, and a root of its ``P``.

    It is Gram-Schmidt in plain arithmetic, since no kernel holds a QR. Each column is taken out
    twice, or the rounding of one loud row would outweigh all the others.
    """
    index, scale = jnp.arange(A.shape[1]), jnp.sqrt(ridge)

    def orthogonalise(
        carry: tuple[Array, Array, Array], j: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        columns, rest, x = carry
        unit = lax.dynamic_index_in_dim(columns, j, keepdims=False, allow_negative_indices=False)
        unit *= lax.rsqrt(energy(unit))
        for _ in range(2):
            overlaps = jnp.where(index > j, matmul(columns, unit.conj()), 0)
            share = jnp.sum(unit.conj() * rest)
            columns, rest = columns - overlaps[:, None] * unit, rest - share * unit
            x += share * (unit[len(A) :] / scale)
        return (jnp.where(index[:, None] == j, unit, columns), rest, x), None

    columns = jnp.concatenate([A.T, jnp.where(index[:, None] == index, scale, 0)], axis=1)
    first = columns, jnp.concatenate([b, scale * centre]), jnp.zeros_like(centre)
    columns, _, x = lax.scan(orthogonalise, first, index)[0]
    return x, columns[:, len(A) :].T / scale[:, None]
