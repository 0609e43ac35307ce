"""A splitting of the user's own."""

from typing import Any, Self

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jax.tree_util import Partial

from jaxasp._core.arrays import as_floats
from jaxasp._core.pytree import Pytree, is_concrete
from jaxasp._solvers.matrices.host import as_function, is_linear_operator, shape_of
from jaxasp._solvers.matrices.inputs import (
    Given,
    MatrixLike,
    check_function,
    from_csr,
    read_matrix,
    stored_values,
    with_values,
)
from jaxasp._solvers.matrices.operators import LinearMap, Sparse, as_pytree
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.matrices.triangular import triangular_inverse
from jaxasp._solvers.stationary.base import Stationary


class _SparseLU(Pytree):
    """A sparse ``P``, with its rows and columns permuted, as ``L U``."""

    L: Sparse
    U: Sparse
    row_order: Array
    column_order: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.L.shape

    def __call__(self, r: Array) -> Array:
        y = triangular_inverse(self.L, self.L.diagonal(), lower=True)(r[self.row_order])
        return triangular_inverse(self.U, self.U.diagonal(), lower=False)(y)[self.column_order]


class Splitting(Stationary):
    """``x ← x + P⁻¹ (b − A x)`` for a ``P`` of your own (Anjum 2015, Eq. 70–72).

    It converges when every eigenvalue of ``I − P⁻¹A`` lies inside the unit circle. A step costs
    one product and one solve with ``P``. Give one of:

    Args:
        P: A square matrix near ``A``, which is factorised once. A sparse one stays sparse.
        inverse: A linear function ``r ↦ P⁻¹ r``, written with ``jax.numpy``, or SciPy's
            ``LinearOperator`` for it.

    Example:
        >>> A = [[2, 1], [1, 4]]
        >>> print(asp.solve(asp.Splitting(A), A, [3, 5]).steps)
        1
    """

    P: Any = None
    inverse: LinearMap | None = None

    is_hermitian = True  # the user's promise

    def __post_init__(self) -> None:
        if (self.P is None) == (self.inverse is None):
            raise TypeError("Splitting takes either a matrix P or a function inverse=.")
        if self.inverse is not None:
            if is_linear_operator(self.inverse):
                self._set(inverse=as_function("The preconditioner", self.inverse))
            if not callable(self.inverse):
                raise TypeError(
                    f"inverse must be a function or a LinearOperator, got a "
                    f"{type(self.inverse).__name__}. For a matrix M near A⁻¹, use lambda r: M @ r."
                )
            if not isinstance(self.inverse, Partial):
                self._set(inverse=Partial(self.inverse))
        elif not isinstance(self.P, _SparseLU):
            self._set(P=_read(self.P))

    def check(self, A: SystemMatrix) -> None:
        size = A.shape[1]
        if self.inverse is not None:
            if (shape := shape_of(self.inverse)) not in (None, (size, size)):
                raise ValueError(f"The preconditioner has shape {shape}, but needs {(size, size)}.")
            remedy = "It must apply P⁻¹ to a vector."
            dtype = check_function("The preconditioner", self.inverse, size, A.dtype, size, remedy)
        else:
            dtype = jax.tree.leaves(self.P)[0].dtype
            if self.P.shape != (size, size):
                raise ValueError(f"P must have shape {(size, size)}, like A; got {self.P.shape}.")
        if dtype.kind == "c" and A.dtype.kind != "c":
            raise TypeError("P is complex, but A and b are real. Pass a complex b.")

    def prepare(self, A: SystemMatrix) -> LinearMap:
        if self.inverse is not None:
            return self.inverse
        P = jax.tree.map(
            lambda leaf: leaf if leaf.dtype.kind == "i" else leaf.astype(A.dtype), self.P
        )
        return P if isinstance(P, _SparseLU) else Partial(lu_solve, lu_factor(P))

    def gain(self, prepared: LinearMap, residual: Array) -> Array:
        return prepared(residual)

    def _bind(self, A: Given) -> Self:
        method = super()._bind(A)
        if self.inverse is None:
            return method
        return method.replace(inverse=as_pytree(self.inverse, np.zeros(A.shape[1], A.dtype)))


def _read(P: "MatrixLike") -> "Array | np.ndarray | _SparseLU":
    if callable(P):
        raise TypeError("P must be a matrix. For a function that applies P⁻¹, use inverse=.")
    matrix = read_matrix("P", P)
    matrix = with_values("P", matrix, *as_floats(P=stored_values(matrix)))
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"P must be square, got shape {matrix.shape}.")
    if scipy.sparse.issparse(matrix):
        return _factorise(matrix)
    if not is_concrete(matrix) and not isinstance(matrix, jax.Array):
        raise TypeError(
            "A sparse P cannot be traced. Build the Splitting outside, or use inverse=."
        )
    return matrix


def _factorise(P: "scipy.sparse.csr_array") -> _SparseLU:
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    # A triangle is its own factor, and reordering it would only add entries.
    triangle = 0 in (scipy.sparse.tril(P, -1).nnz, scipy.sparse.triu(P, 1).nnz)
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0} if triangle else {}
    try:
        lu = splu(P.tocsc(), **options)
    except RuntimeError as error:
        raise ValueError("P is singular. Choose an invertible matrix near A.") from error
    L, U = (from_csr(scipy.sparse.csr_array(factor)) for factor in (lu.L, lu.U))
    return _SparseLU(L, U, np.argsort(lu.perm_r).astype(np.int32), lu.perm_c.copy())  # type: ignore[arg-type]
