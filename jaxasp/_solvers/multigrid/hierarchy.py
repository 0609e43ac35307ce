"""Multigrid's set-up: the matrices of ever coarser grids, and the inverse on the last.

It runs in NumPy if the matrix is there, and in JAX otherwise. Compiling it takes far longer than
running it.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import Pytree
from jaxasp._solvers.matrices.grids import library, quotient, shifted
from jaxasp._solvers.matrices.stencil import Stencil
from jaxasp._solvers.multigrid.balance import Balance, balanced
from jaxasp._solvers.multigrid.transfer import Transfer, coarsen, coarsen_uniform

# All empirical.
_COARSEST = 64, 256  # points that are solved directly: on a small grid, and on a large one
_FINE_PER_COARSEST = 4000  # keeps the direct solve a small part of the work
_LEVELLING_PASSES = 6  # each about halves the spread of the rows' exponents
_ROUNDING = 10  # epsilons that each term may add to a sum


class Hierarchy(Pytree):
    balance: Balance | None
    levels: tuple[tuple[Stencil, Transfer], ...]
    coarsest: Array  # the pseudoinverse
    floats: (
        Array | None
    )  # whether the rows sum to zero, and the columns too; None if they plainly do not


class Coarsened(Stencil):
    """A matrix whose set-up is done."""

    hierarchy: Hierarchy = dataclasses.field(kw_only=True)


def hierarchy_of(A: Stencil) -> Hierarchy:
    if isinstance(A, Coarsened):
        return A.hierarchy
    balance, matrix = (None, A) if A.has_equal_rows() else balanced(A)
    floats, levels = _floats(matrix), []
    is_uniform = A.has_equal_rows() and library(A.coefficients) is np
    while matrix.shape[0] > np.clip(A.shape[0] // _FINE_PER_COARSEST, *_COARSEST):
        transfer, coarse = coarsen_uniform(matrix) if is_uniform else coarsen(matrix)
        levels.append((matrix, transfer))
        matrix = coarse
    return Hierarchy(balance, tuple(levels), _pseudoinverse(matrix, floats), floats)


def _floats(A: Stencil) -> Array | None:
    """As with periodic or Neumann edges all round."""
    if A.has_equal_rows() and len(A.periodic) < sum(size > 1 for size in A.grid):
        return None
    rows, xp = A.coefficients, library(A.coefficients)  # `balanced` has zeroed those outside

    def cancel(terms: Array | list[Array]) -> Array:
        return xp.all(
            abs(sum(terms)) <= _ROUNDING * np.finfo(rows.dtype).eps * sum(map(abs, terms))
        )

    if xp is np and not cancel(rows):
        return None
    pairs = zip(rows, A.offsets, strict=True)
    columns = [shifted(x, [tuple(np.negative(offset))], A.periodic)[0] for x, offset in pairs]
    return xp.stack([cancel(rows), cancel(rows) & cancel(columns)])


def _pseudoinverse(A: Stencil, floats: Array | None) -> Array:
    """Scaling keeps small coefficients above the cut-off."""
    xp, size = library(A.coefficients), A.shape[0]
    units = xp.eye(size, dtype=A.coefficients.dtype).reshape(size, *A.grid)
    columns = xp.stack(shifted(units, A.offsets, A.periodic), axis=1) * A.coefficients[None]
    dense = columns.sum(axis=1).reshape(size, size).T
    if floats is not None:  # the rounding of all the finer grids would pass for an eigenvalue
        dense = dense - xp.diag(xp.where(floats[0], dense.sum(axis=1), 0))
    sizes = xp.abs(dense) if xp is np else jnp.abs(lax.stop_gradient(dense))
    scales = xp.ones_like(sizes[0])
    for _ in range(_LEVELLING_PASSES):
        scales = quotient(scales, xp.sqrt(xp.max(scales[:, None] * sizes * scales[None], axis=1)))
    both = scales[:, None] * scales[None]
    return both * xp.linalg.pinv(both * dense, rtol=_ROUNDING * size * np.finfo(dense.dtype).eps)
