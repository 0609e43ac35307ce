"""The forms that ``A`` takes inside a solver. Each is a pytree that multiplies a vector."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxasp._core.equation import matmul
from jaxasp._core.precision import precise
from jaxasp._core.pytree import Pytree, static

LinearMap = Callable[[Array], Array]


def transposed(linear: LinearMap, vector: Array, *, columns: int) -> Array:
    """``Mᵀ v``, for the matrix ``M`` that ``linear`` applies."""
    return jax.vjp(linear, jnp.zeros(columns, vector.dtype))[1](vector)[0]


def transpose(linear: LinearMap, columns: int) -> Partial:
    return Partial(functools.partial(transposed, columns=columns), linear)


def as_pytree(function: LinearMap, example: np.ndarray) -> Partial:
    """Make leaves of the traced values that a function closes over, so gradients reach them."""
    wrapped = function if isinstance(function, Partial) else Partial(function)
    converted, captured = jax.closure_convert(precise(lambda vector: wrapped(vector)), example)
    return Partial(_call_converted, Partial(converted), captured) if captured else wrapped


def _call_converted(function: Callable[..., Array], captured: list[Array], vector: Array) -> Array:
    return function(vector, *captured)


class Operator(Pytree):
    """A linear map with ``shape`` (rows, columns)."""

    shape: tuple[int, int] = static(kw_only=True)

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        """``Aᴴ y``."""
        return transposed(self, y.conj(), columns=self.shape[1]).conj()

    def diagonal(self) -> Array:
        raise NotImplementedError

    def entries(self) -> "Sparse":
        """The stored entries, for methods that visit them row by row."""
        raise NotImplementedError

    def has_equal_rows(self) -> bool:
        """Whether the form itself says that all rows, and all columns, share a unit."""
        return False


class Matrix(Operator):
    """An operator whose entries can be read. Each form lays them out in its own way."""

    def stored(self) -> Array:
        raise NotImplementedError

    def magnitudes(self) -> "Matrix":
        raise NotImplementedError

    def by_column(self, x: Array) -> Array:
        """For each entry, the element of ``x`` that it multiplies."""
        raise NotImplementedError

    def by_row(self, y: Array) -> Array:
        """For each entry, the element of ``y`` in its row."""
        raise NotImplementedError

    def row_sums(self, terms: Array) -> Array:
        """Add up one term for each entry."""
        raise NotImplementedError


class Dense(Matrix):
    matrix: Array

    def __call__(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def entries(self) -> "Sparse":
        rows, columns = jnp.indices(self.shape, jnp.int32).reshape(2, -1)
        return Sparse(self.matrix.ravel(), rows, columns, shape=self.shape)

    def stored(self) -> Array:
        return self.matrix

    def magnitudes(self) -> "Dense":
        return self.replace(matrix=jnp.abs(self.matrix))

    def by_column(self, x: Array) -> Array:
        return x[None, :]

    def by_row(self, y: Array) -> Array:
        return y[:, None]

    def row_sums(self, terms: Array) -> Array:
        return terms.sum(axis=1)


class Sparse(Matrix):
    """Entries sorted by row. No position holds two nonzeros."""

    values: Array
    rows: Array
    columns: Array

    def __call__(self, x: Array) -> Array:
        return self.row_sums(self.values * self.by_column(x))

    def stored(self) -> Array:
        return self.values

    def magnitudes(self) -> "Sparse":
        return self.replace(values=jnp.abs(self.values))

    def by_column(self, x: Array) -> Array:
        return x[self.columns]

    def by_row(self, y: Array) -> Array:
        return y[self.rows]

    def row_sums(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], indices_are_sorted=True)

    def diagonal(self) -> Array:
        return self.row_sums(jnp.where(self.rows == self.columns, self.values, 0))

    def entries(self) -> "Sparse":
        return self


class Function(Operator):
    """A matrix known only by its products."""

    function: Partial

    def __call__(self, x: Array) -> Array:
        return self.function(x).astype(x.dtype)


class Damped(Operator):
    """``A`` above ``damp · I``."""

    A: Operator
    damp: Array

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([self.A(x), self.damp * x])
