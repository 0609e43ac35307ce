"""``A`` as a stationary method sees it, which is the same whatever form the user gave it in."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.pytree import Pytree, static
from jaxasp._solvers.matrices.inputs import Given, Known, as_operator
from jaxasp._solvers.matrices.operators import LinearMap, Matrix, Operator


class SystemMatrix(Pytree):
    """The ``A`` that a :class:`Stationary` method is given. ``A @ x`` and ``A(x)`` multiply by it.

    ``x`` is a vector, or a matrix with a vector in each column. Where the user gave a function or
    a ``LinearOperator``, :meth:`diagonal` and :meth:`entries` raise a ``TypeError``.

    Attributes:
        dtype: That of the solve, which ``A``, ``b`` and ``x`` share.
    """

    dtype: np.dtype = static()
    _source: Given | Operator
    _method: str = static()  # its name, for errors
    _hermitian: bool = static(default=False)  # the gain is for CG or MINRES

    __array_ufunc__ = None  # NumPy would take it for one element of an array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._source.shape

    @property
    def known(self) -> "Known | None":
        """In ``check``, a NumPy array or a SciPy CSR array, unless ``A`` is traced or a function.

        Otherwise None.
        """
        return self._source.known if isinstance(self._source, Given) else None

    def __call__(self, x: ArrayLike) -> Array:
        return self._applied(self._operator, x, self.shape[1])

    __matmul__ = __call__

    def adjoint(self, y: ArrayLike) -> Array:
        """``Aᴴ y``."""
        return self._applied(self._operator.adjoint, y, self.shape[0])

    def diagonal(self) -> Array:
        """The main diagonal, as a vector."""
        return self._matrix.diagonal()

    def entries(self) -> tuple[Array, Array, Array]:
        """The vectors ``rows``, ``columns`` and ``values``, in order of rows.

        Some values may be zero, and a position may come more than once. So add the values up, as
        in ``zeros.at[rows, columns].add(values)``.
        """
        found = self._matrix.entries()
        return found.rows, found.columns, found.values

    def check_diagonal(self) -> None:
        """In ``check``, refuse a matrix that is known to have a zero on its diagonal."""
        known = self.known
        if known is not None and (zeros := np.flatnonzero(known.diagonal() == 0)).size:
            raise ValueError(
                f"{self._method} divides by the diagonal, but A[{zeros[0]}, {zeros[0]}] is 0. "
                "Reorder the rows, or use asp.GMRES() or asp.Kaczmarz()."
            )

    @property
    def _operator(self) -> Operator:
        return as_operator(self._source) if isinstance(self._source, Given) else self._source

    @property
    def _matrix(self) -> Matrix:
        if not isinstance(operator := self._operator, Matrix):
            raise TypeError(
                f"{self._method} needs the entries of A, but A gives only products. Pass a "
                "dense or sparse matrix, or use asp.CG(), asp.GMRES() or asp.LSQR() without it."
            )
        return operator

    def _applied(self, product: LinearMap, x: ArrayLike, size: int) -> Array:
        x = jnp.asarray(x)
        if x.ndim not in (1, 2) or len(x) != size:
            raise ValueError(
                f"{self._method} multiplies A, of shape {self.shape}, by an array of shape "
                f"{x.shape}. It must have shape ({size},) or ({size}, k)."
            )
        product = product if x.ndim == 1 else jax.vmap(product, 1, 1)
        if jnp.iscomplexobj(x) and self.dtype.kind != "c":  # a real function may not take it
            return product(x.real.astype(self.dtype)) + 1j * product(x.imag.astype(self.dtype))
        return product(x.astype(self.dtype))
