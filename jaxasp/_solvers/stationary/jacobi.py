"""Jacobi's iteration: the gain is the inverse of the diagonal."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.stationary.base import Stationary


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

    is_hermitian = True

    def __post_init__(self) -> None:
        check_number("relaxation", self.relaxation, above=0, below=2)

    def check(self, A: SystemMatrix) -> None:
        A.check_diagonal()
        if shape := np.shape(self.relaxation):
            raise ValueError(
                f"relaxation must be one number, got shape {shape}. Use jax.vmap to try several."
            )

    def prepare(self, A: SystemMatrix) -> Array:
        return jnp.divide(self.relaxation, A.diagonal())

    def gain(self, prepared: Array, residual: Array) -> Array:
        return prepared * residual
