"""Wiener filters: the solutions that the adaptive filters approach (Anjum 2015, §10, 11.1)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_floats
from jaxasp._core.checks import check_finite, check_number, check_size
from jaxasp._core.equation import correct, matmul, residual
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import is_concrete
from jaxasp._filters.contract.inputs import check_rows, checked_desired
from jaxasp._filters.numerics.pseudoinverse import pseudoinverse, pseudoinverse_of_rows, truncates

_SLACK = 1e-4  # empirical: the relative error allowed in R, which may come from float32 or text


@lenient
def wiener(
    R: ArrayLike, p: ArrayLike, rank: int | None = None, *, threshold: ArrayLike | None = None
) -> Array:
    """The MMSE Wiener filter ``R⁺ p`` (Eq. 48), for ``R = E[a* aᵀ]`` and ``p = E[a* b]``.

    With neither a rank nor a threshold, it drops only the directions that rounding hides. It judges
    that with every column scaled to one size, so units do not matter. A rank or a threshold applies
    in the units that the columns have (Eq. 56).

    Args:
        R: The rows' correlation, ``(n, n)``: Hermitian and positive semidefinite.
        p: Their correlation with the desired signal, ``(n,)``.
        rank: Keep only so many of the largest eigenvalues of ``R``.
        threshold: Keep only those above this share of the largest, from 0 to below 1. With a
            ``rank`` below ``n`` and no threshold, it is ``4 n`` times the dtype's epsilon.

    >>> R, p = [[4, 0], [0, 1]], [2, 3]
    >>> print(asp.wiener(R, p).round(4), abs(asp.wiener(R, p, rank=1)).round(4))
    [0.5 3. ] [0.5 0. ]
    """
    matrix, vector = as_floats(R=R, p=p)
    vector = vector[:, 0] if vector.shape[1:] == (1,) else vector
    check_correlations(matrix, vector)
    check_truncation(rank, threshold, len(vector))
    return matmul(pseudoinverse(jnp.asarray(matrix), rank, threshold), vector)


@lenient
def least_squares(
    A: ArrayLike, b: ArrayLike, rank: int | None = None, *, threshold: ArrayLike | None = None
) -> Array:
    """The least-squares Wiener filter (Eq. 52), of minimum norm where there are many.

    With neither a rank nor a threshold, it drops only the directions that rounding hides, whatever
    the units of each column. A rank or a threshold applies in the units that the columns have, as
    in ``wiener`` (Eq. 57).

    Args:
        A: The rows, ``(T, n)``. ``delay_rows`` makes them from a signal.
        b: ``(T,)``, or ``(T, outputs)`` for as many columns of weights. Rows where it is NaN are
            left out.
        rank: Keep only so many of the largest eigenvalues of ``AᴴA``.
        threshold: Keep only those above this share of the largest, from 0 to below 1.

    >>> asp.least_squares([[1, 1], [2, 2]], [2, 4]).round(4)
    Array([1., 1.], dtype=float32)
    """
    rows, desired = as_floats(A=A, b=b)
    check_rows(rows)
    desired = checked_desired("b", desired, "A", rows)
    check_truncation(rank, threshold, rows.shape[1])
    if desired.ndim == 2:
        each = functools.partial(least_squares, rows, rank=rank, threshold=threshold)
        return jax.vmap(each, 1, 1)(desired)
    missing = jnp.isnan(desired)
    rows, desired = jnp.where(missing[:, None], 0, rows), jnp.where(missing, 0, desired)
    if truncates(rows.shape[1], rank, threshold):
        adjoint = rows.conj().T
        gain = matmul(pseudoinverse(matmul(adjoint, rows), rank, threshold), adjoint)
    else:
        gain = pseudoinverse_of_rows(rows)
    x = matmul(gain, desired)
    return correct(x, gain, residual(x, rows, desired))  # a second step removes most rounding


def check_truncation(
    rank: int | None, threshold: ArrayLike | None, size: int | None = None
) -> None:
    if rank is not None:
        check_size("rank", rank)
        if size is not None and rank > size:
            raise ValueError(f"rank must be at most the {size} unknowns, got {rank}.")
    if threshold is not None:
        check_number("threshold", threshold, at_least=0, below=1)


def check_correlations(R: ArrayLike, p: ArrayLike) -> None:
    if np.ndim(p) != 1 or np.shape(R) != 2 * np.shape(p):
        raise ValueError(f"R must be (n, n) and p (n,), got {np.shape(R)} and {np.shape(p)}.")
    check_finite("R", R)
    check_finite("p", p)
    if is_concrete(R):
        matrix = np.asarray(R)
        tolerance = _SLACK * np.abs(matrix).max()
        if np.abs(matrix - matrix.conj().T).max() > tolerance:
            raise ValueError("R must be Hermitian (symmetric, if real), as E[a* aᵀ] is.")
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -tolerance * len(matrix):
            raise ValueError(f"R must be positive semidefinite, but has the eigenvalue {lowest:g}.")
