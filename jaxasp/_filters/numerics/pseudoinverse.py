"""Pseudoinverses with finite gradients on singular matrices.

An eigenvalue far below the largest may be rounding error, or may belong to a column in small
units. So unless the user says where to cut, the rank is judged with all columns at one size.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, power
from jaxasp._core.equation import matmul
from jaxasp._core.precision import lenient
from jaxasp._filters.numerics.linalg import ROUNDING, pivoted_qr

_RANGE_USED = 0.9  # empirical: of the exponents below 1. The inverse of less could overflow.


def pseudoinverse(matrix: Array, rank: int | None, threshold: ArrayLike | None) -> Array:
    """``Q Λ⁺ Qᴴ`` of a Hermitian matrix (Anjum 2015, Eq. 56).

    It keeps at most ``rank`` eigenvalues, each above ``threshold`` times the largest.
    """
    size = len(matrix)
    if not truncates(size, rank, threshold):
        return _in_any_units(True, matrix)[0]
    allowed = jnp.arange(size) >= size - (size if rank is None else rank)
    cut = _rounding(matrix) if threshold is None else threshold
    return _spectral_inverse(matrix, jnp.where(allowed, cut, jnp.inf))


def pseudoinverse_and_null_space(matrix: Array) -> tuple[Array, Array]:
    """That of a Hermitian matrix in any units, and the projector on what it drops."""
    return _in_any_units(True, matrix)


def pseudoinverse_of_rows(rows: Array) -> Array:
    """``A⁺``, without squaring the condition number as ``(AᴴA)⁺ Aᴴ`` would."""
    return _in_any_units(False, rows)[0]


def truncates(size: int, rank: int | None, threshold: ArrayLike | None) -> bool:
    return threshold is not None or (rank is not None and rank < size)


def _rounding(matrix: Array) -> float:
    """JAX's own cut-off grows with the row count, and drops real directions in float32."""
    return ROUNDING * matrix.shape[1] * float(jnp.finfo(matrix.dtype).eps)


def _underflow(matrix: Array) -> float:
    return float(jnp.finfo(matrix.dtype).tiny) ** _RANGE_USED


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _in_any_units(hermitian: bool, matrix: Array) -> tuple[Array, Array]:
    """The pseudoinverse, and the projector on the null space."""
    if hermitian:
        diagonal = jnp.diagonal(matrix).real
        units = jnp.sqrt(jnp.where(diagonal > _underflow(matrix), diagonal, 0))
        values, vectors = jnp.linalg.eigh(divide(1, units)[:, None] * matrix * divide(1, units))
        values, vectors = values[::-1], vectors[:, ::-1]
    else:
        peaks = jnp.abs(matrix).max(axis=0, initial=0)  # taken out first, as squares may overflow
        units = peaks * jnp.linalg.norm(divide(matrix, peaks), axis=0)
        left, values, adjoint = jnp.linalg.svd(divide(matrix, units), full_matrices=False)
        vectors = adjoint.conj().T
    if not values.size:
        return matrix.T, jnp.eye(len(units), dtype=matrix.dtype)
    inverses = divide(1, jnp.where(values > _rounding(matrix) * values[0], values, 0))
    doubt = _rounding(matrix) * values[0] * inverses.max()
    solutions, null = _least_norm(vectors, inverses > 0, units, doubt)
    return matmul(solutions * inverses, (solutions if hermitian else left).conj().T), null


def _least_norm(vectors: Array, kept: Array, units: Array, doubt: Array) -> tuple[Array, Array]:
    """For each kept ``v``, the least ``x`` for which ``units · x`` is ``v`` plus a null vector.

    Also the projector on the null space. ``doubt`` is the rounding error of the vectors.
    """
    size, count = vectors.shape
    # A weight that no null vector touches is determined, so its unit must not sway the others.
    slack = jnp.sum(power(vectors) * ~kept, axis=1) + (count < size)
    free = (slack > jnp.minimum(doubt**2, _rounding(vectors))) & (units > 0)
    norm = jnp.where(free, divide(units, jnp.max(units * free)), units > 0)

    # With its rows sorted and its columns pivoted, QR is accurate for rows of any size.
    order = jnp.argsort(-norm)
    basis = (norm[:, None] * vectors * kept)[order]
    q, r, pivots = pivoted_qr(basis)
    q = q[jnp.argsort(order)] * kept
    r = jnp.where(kept & kept[:, None], r, jnp.eye(count, dtype=r.dtype))
    least = jax.scipy.linalg.solve_triangular(r, q.conj().T).conj().T[:, jnp.argsort(pivots)]
    null = (jnp.eye(size, dtype=q.dtype) - matmul(q, q.conj().T)) * (free & free[:, None])
    return divide(norm, units)[:, None] * least, null + jnp.diag(units == 0)


@_in_any_units.defjvp
@lenient
def _in_any_units_jvp(hermitian: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    # Golub and Pereyra's derivative, at constant rank.
    (matrix,), (change,) = primals, tangents
    inverse, null = _in_any_units(hermitian, matrix)
    if hermitian:
        change = (change + change.conj().T) / 2
    moved = matmul(inverse, change)
    turned = matmul(moved, null)
    if hermitian:
        outside = matmul(inverse, turned)
    else:
        pulled = matmul(matmul(inverse, inverse.conj().T), change.conj().T)
        outside = pulled - matmul(matmul(pulled, matrix), inverse)
    slope = outside + matmul(turned.conj().T - moved, inverse)
    return (inverse, null), (slope, -turned - turned.conj().T)


def _spectrum(matrix: Array, thresholds: Array) -> tuple[Array, Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    kept = values > jnp.maximum(thresholds * values[-1], _underflow(matrix))
    return values, divide(1, jnp.where(kept, values, 0)), vectors


@jax.custom_jvp
def _spectral_inverse(matrix: Array, thresholds: Array) -> Array:
    _, inverses, vectors = _spectrum(matrix, thresholds)
    return matmul(vectors * inverses, vectors.conj().T)


@_spectral_inverse.defjvp
@lenient
def _spectral_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # Divided differences of λ → λ⁺. The derivative of `eigh` is NaN at a repeated eigenvalue.
    values, inverses, vectors = _spectrum(*primals)
    products = jnp.outer(inverses, inverses)
    across = divide(inverses[:, None] - inverses, values[:, None] - values)
    slopes, adjoint = jnp.where(products != 0, -products, across), vectors.conj().T
    rotated = matmul(matmul(adjoint, tangents[0]), vectors)
    return matmul(vectors * inverses, adjoint), matmul(matmul(vectors, slopes * rotated), adjoint)
