"""Jacobi's iteration: the gain is the inverse of the diagonal."""

from typing import Any, Self

import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._solvers.matrices.inputs import Given
from jaxasp._solvers.matrices.operators import LinearMap, Operator
from jaxasp._solvers.stationary.base import Stationary, require_diagonal, require_entries


class Jacobi(Stationary):
    """Weighted Jacobi, ``x ← x + relaxation D⁻¹ (b − A x)``, where ``D`` is the diagonal of ``A``.

    This is Eq. 70 of Anjum (2015) with ``P = D / relaxation``. It converges for a strictly
    diagonally dominant ``A`` when ``relaxation ≤ 1``, and for a positive definite one when
    ``relaxation < 2 / λmax(D⁻¹A)``. A step costs one product.

    Example:
        >>> print(asp.solve(asp.Jacobi(), [[2, 1], [1, 4]], [3, 5], steps=1).x)
        [1.5  1.25]
    """

    relaxation: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_number("relaxation", self.relaxation, above=0, below=2)

    def _bind(self, A: Given) -> Self:
        require_entries(self, A)
        require_diagonal(self, A)
        return super()._bind(A)

    def _gain(self, A: Operator, dtype: Any) -> LinearMap:
        return Partial(jnp.multiply, self.relaxation / A.diagonal())

    def _hermitian(self) -> bool:
        return True
