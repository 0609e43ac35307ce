"""Check what users pass as ``A``, ``b`` and ``x0``, and turn ``A`` into an operator."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy  # its submodules load on first use
from jax import Array

from jaxasp._core.arrays import as_array, as_floats
from jaxasp._core.checks import check_finite
from jaxasp._core.pytree import is_concrete
from jaxasp._core.unstable import sparse as jsparse
from jaxasp._solvers.matrices.diagonals import as_banded
from jaxasp._solvers.matrices.grids import library
from jaxasp._solvers.matrices.host import as_function, is_linear_operator
from jaxasp._solvers.matrices.operators import (
    Dense,
    Function,
    LinearMap,
    Operator,
    Sparse,
    as_pytree,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator

VectorsLike: TypeAlias = "npt.ArrayLike | sparray | spmatrix"
MatrixLike: TypeAlias = "VectorsLike | jsparse.JAXSparse | LinearMap | LinearOperator"
Known: TypeAlias = "np.ndarray | csr_array"


class Given(NamedTuple):
    """``A`` before compilation: an array, a canonical CSR array, a traced BCOO or a function."""

    value: Any
    shape: tuple[int, int]
    dtype: np.dtype

    @property
    def known(self) -> Known | None:
        """The matrix in NumPy or SciPy, or None if its entries cannot be read now."""
        if callable(self.value) or not is_concrete(self.value):
            return None
        return self.value if scipy.sparse.issparse(self.value) else np.asarray(self.value)


def read_matrix(name: str, value: Any) -> Any:
    """Reduce every sparse format to CSR, or to BCOO if it is traced. Dense input passes as is."""
    if isinstance(value, jsparse.BCSR):
        with jax.ensure_compile_time_eval():
            value = value.to_bcoo()
    if isinstance(value, jsparse.JAXSparse) and not isinstance(value, jsparse.BCOO):
        raise TypeError(f"{name} is a JAX {type(value).__name__} matrix. Use BCOO or BCSR.")
    sparse = isinstance(value, jsparse.BCOO) or scipy.sparse.issparse(value)
    shape = value.shape if sparse else as_array(name, value).shape
    if len(shape) != 2 or 0 in shape:
        remedy = "Use jax.vmap for a batch." if len(shape) > 2 else "Give it rows and columns."
        raise ValueError(f"{name} must be a matrix, got shape {shape}. {remedy}")
    if isinstance(value, jsparse.BCOO):
        value = value.update_layout(n_batch=0, n_dense=0)
        if not is_concrete(value):
            return value
        indices = np.asarray(value.indices)
        inside = (indices < shape).all(axis=1)  # BCOO pads with indices out of range
        value = scipy.sparse.coo_array((np.asarray(value.data)[inside], indices[inside].T), shape)
    if scipy.sparse.issparse(value):
        canonical = value.format == "csr" and value.has_canonical_format
        value = scipy.sparse.csr_array(value, copy=not canonical)
        if not canonical:
            value.sum_duplicates()
    return value


def with_values(name: str, matrix: Any, values: Array) -> Any:
    """The matrix with its values converted, checked to be finite."""
    if isinstance(matrix, jsparse.BCOO):
        return jsparse.BCOO((values, matrix.indices), shape=matrix.shape)
    if not scipy.sparse.issparse(matrix):
        check_finite(name, values)
        return values
    finite = np.isfinite(values)
    if not finite.all():
        entry = np.argmin(finite)
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        check_finite(f"{name}[{row}, {matrix.indices[entry]}]", values[entry])
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def stored_values(matrix: Any) -> Array:
    return matrix.data if isinstance(matrix, jsparse.BCOO | scipy.sparse.csr_array) else matrix


def _vectors(name: str, value: Array, size: int | None, of: str) -> Array:
    """One vector, or several as rows."""
    shape = value.shape
    if value.ndim not in (1, 2) or value.size == 0 or size not in (None, shape[0]):
        wanted = (
            "be a vector"
            if size is None
            else f"have shape ({size},) or ({size}, k), to match A's {of}"
        )
        remedy = " Flatten a grid with ravel(), and give several systems a column each."
        raise ValueError(f"{name} must {wanted}; got shape {shape}.{remedy * (value.ndim > 1)}")
    check_finite(name, value)
    return value[:, 0] if shape[1:] == (1,) else value.T


def _first_guess(x0: Array | None, b: Array, size: int | None) -> Any:
    """One for each right-hand side. With no size, it gives a function its own."""
    if x0 is None:
        return np.zeros((*b.shape[:-1], size or b.shape[-1]), b.dtype)
    x0 = _vectors("x0", x0, size, "columns")
    if x0.ndim > 1 and x0.shape[:-1] != b.shape[:-1]:
        raise ValueError(
            f"x0 has {len(x0)} columns, but b has {len(b) if b.ndim > 1 else 1}. Give one first "
            "guess for all of b, or one for each column."
        )
    return library(x0).broadcast_to(x0, (*b.shape[:-1], x0.shape[-1]))


def check_function(
    name: str, function: LinearMap, size: int, dtype: np.dtype, rows: int, remedy: str
) -> np.dtype:
    """The dtype that a function returns, once it is known to map vector to vector."""
    try:
        result = jax.eval_shape(lambda x: function(x), jax.ShapeDtypeStruct((size,), dtype))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} failed on a JAX vector of shape ({size},). Write it with jax.numpy, or "
            f"wrap it in SciPy's LinearOperator. {remedy}"
        ) from error
    if getattr(result, "shape", None) != (rows,):
        raise ValueError(f"{name} must return shape ({rows},), got {result}. {remedy}")
    return result.dtype


def read_system(A: Any, b: Any, x0: Any) -> tuple[Given, Array, Array]:
    """``A``, and the vectors ``b`` and ``x0``, in their common dtype."""
    b = b.toarray() if scipy.sparse.issparse(b) else b
    if b is None:
        raise TypeError("b is None. Pass the right-hand side as a vector.")
    if callable(A) or is_linear_operator(A):
        rows, columns = A.shape if is_linear_operator(A) else (None, None)
        like = np.zeros(1, getattr(A, "dtype", None)) if is_linear_operator(A) else None
        A, (_, b, x0) = A if like is None else as_function("A", A), as_floats(A=like, b=b, x0=x0)
        x0 = _first_guess(x0, b := _vectors("b", b, rows, "rows"), columns)
        rows, columns = b.shape[-1], x0.shape[-1]
        remedy = "If A is rectangular, pass x0 to give its number of columns."
        remedy += " If b is one grid, flatten it with ravel()." * (b.ndim > 1)
        dtype = jnp.result_type(b, check_function("A", A, columns, b.dtype, rows, remedy))
        return Given(A, (rows, columns), dtype), b.astype(dtype), x0.astype(dtype)
    A = read_matrix("A", A)
    values, b, x0 = as_floats(A=stored_values(A), b=b, x0=x0)
    A = with_values("A", A, values)
    (rows, columns), b = A.shape, _vectors("b", b, A.shape[0], "rows")
    return Given(A, (rows, columns), b.dtype), b, _first_guess(x0, b, columns)


def from_csr(matrix: csr_array) -> Sparse:
    if matrix.nnz == 0:  # a loop over the entries needs one
        matrix = scipy.sparse.csr_array(([0], ([0], [0])), matrix.shape, matrix.dtype)
    rows: Any = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    return Sparse(matrix.data, rows, matrix.indices.astype(np.int32), shape=matrix.shape)


def _from_bcoo(matrix: jsparse.BCOO) -> Sparse:
    matrix = matrix.sum_duplicates(nse=matrix.nse)  # it sorts too
    rows, columns = matrix.indices.astype(jnp.int32).T
    height, width = matrix.shape
    values = jnp.where((rows < height) & (columns < width), matrix.data, 0)
    rows, columns = jnp.minimum(rows, height - 1), jnp.minimum(columns, width - 1)
    return Sparse(values, rows, columns, shape=(height, width))


def as_operator(A: Given) -> Operator:
    """The fastest form of ``A``."""
    if callable(A.value):
        return Function(as_pytree(A.value, np.zeros(A.shape[1], A.dtype)), shape=A.shape)
    if isinstance(A.value, jsparse.BCOO):
        return _from_bcoo(A.value)
    if scipy.sparse.issparse(A.value):
        banded = as_banded(A.value) if A.shape[0] == A.shape[1] else None
        return banded or from_csr(A.value)
    return Dense(A.value, shape=A.shape)
