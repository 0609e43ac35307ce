"""Gauss-Seidel and successive over-relaxation: the gain is the inverse of a triangle.

``A = L + D + U`` are the parts below, on and above the diagonal.
"""

from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._solvers.matrices.operators import LinearMap
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.matrices.triangular import triangular_inverse
from jaxasp._solvers.solver import require_one_number
from jaxasp._solvers.stationary.base import Stationary


class _Triangular(Stationary):
    def __post_init__(self) -> None:
        check_number("relaxation", getattr(self, "relaxation", 1), above=0, below=2)

    def check(self, A: SystemMatrix) -> None:
        A.check_diagonal()
        require_one_number("relaxation", getattr(self, "relaxation", 1))

    def gain(self, prepared: LinearMap, residual: Array) -> Array:
        return prepared(residual)


class GaussSeidel(_Triangular):
    """Gauss-Seidel, ``x ← x + (D + L)⁻¹ (b − A x)``: Eq. 70 of Anjum (2015) with ``P = D + L``.

    It converges when ``A`` is positive definite or strictly diagonally dominant. A step is one
    forward sweep and one product, in time proportional to the nonzeros.

    Example:
        >>> print(asp.solve(asp.GaussSeidel(), [[2, 1], [1, 4]], [3, 5], steps=1).x)
        [1.5   0.875]
    """

    def prepare(self, A: SystemMatrix) -> LinearMap:
        return triangular_inverse(A._matrix, A.diagonal(), lower=True)


class SOR(_Triangular):
    """Successive over-relaxation, ``x ← x + (D / ω + L)⁻¹ (b − A x)`` (Anjum 2015, Eq. 70).

    For a positive definite ``A`` it converges for any ``relaxation`` ω in (0, 2). On Poisson's
    equation with n points a side, the best is ``2 / (1 + sin(π / (n + 1)))``. A step costs the
    same as one of :class:`GaussSeidel`.

    Example:
        >>> print(asp.solve(asp.SOR(1.5), [[2, 1], [1, 4]], [3, 5], steps=1).x.round(3))
        [2.25  1.031]
    """

    relaxation: ArrayLike

    def prepare(self, A: SystemMatrix) -> LinearMap:
        return triangular_inverse(A._matrix, A.diagonal() / self.relaxation, lower=True)


class SSOR(_Triangular):
    """Symmetric SOR: a forward sweep of :class:`SOR` and then a backward one.

    The gain is ``(2 − ω) (D / ω + U)⁻¹ (D / ω) (D / ω + L)⁻¹`` in Eq. 70 of Anjum (2015). For
    ``relaxation`` ω in (0, 2) it is positive definite when ``A`` is, so the iteration converges
    and can precondition :class:`CG`. A step is two sweeps and one product.

    Example:
        >>> print(asp.solve(asp.SSOR(), [[2, 1], [1, 4]], [3, 5], steps=1).x)
        [1.0625 0.875 ]
    """

    relaxation: ArrayLike = 1.0

    is_hermitian = True

    def prepare(self, A: SystemMatrix) -> LinearMap:
        pivots = A.diagonal() / self.relaxation
        forward, backward = (
            triangular_inverse(A._matrix, pivots, lower=side) for side in (True, False)
        )
        return Partial(_both_ways, forward, (2 - self.relaxation) * pivots, backward)


def _both_ways(forward: LinearMap, between: Array, backward: LinearMap, r: Array) -> Array:
    return backward(between * forward(r))
