"""Landweber's iteration: LMS on all the rows at once."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, epsilon
from jaxasp._core.checks import check_number
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.norms import generic_vector, safe_norm
from jaxasp._solvers.solver import Iterate, require_one_number
from jaxasp._solvers.stationary.base import Memory, Stationary
from jaxasp._solvers.system import System


class Landweber(Stationary):
    """Landweber's iteration, ``x ← x + step_size Aᴴ (b − A x)`` (Anjum 2015, Eq. 66).

    It is steepest descent on ``‖b − A x‖²``, and from zero it tends to the minimum-norm
    least-squares solution when ``step_size < 2 / ‖A‖²``. The default is ``1 / ‖A‖²``, estimated by
    20 power iterations. A step costs one product with ``A`` and two with ``Aᴴ``, one of them to
    judge convergence.

    Example:
        >>> print(asp.solve(asp.Landweber(), [[1], [1]], [1, 3]).x.round(4))
        [2.]
    """

    step_size: ArrayLike | None = None

    _rectangular: ClassVar[bool] = True
    _least_squares: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.step_size is not None:
            check_number("step_size", self.step_size, above=0)

    def check(self, A: SystemMatrix) -> None:
        require_one_number("step_size", self.step_size)

    def prepare(self, A: SystemMatrix) -> tuple[SystemMatrix, Array]:
        if self.step_size is None:
            return A, divide(1, _spectral_norm(A))
        return A, jnp.sqrt(self.step_size)

    def gain(self, prepared: tuple[SystemMatrix, Array], residual: Array) -> Array:
        """The step size is applied in two halves, because ``1 / ‖A‖²`` may be out of range."""
        A, root = prepared
        return root * A.adjoint(root * residual)

    def _corrected(self, system: System, x: Array, r: Array) -> tuple[Array, Array]:
        """Updating ``r`` lets ``Aᴴ r`` fall past rounding, unless a weak direction holds it up."""
        change = system.precondition(r)
        return x + change, r - system.product(change)

    def _advance(self, system: System, iterate: Iterate[Memory]) -> Iterate[Memory]:
        iterate = super()._advance(system, iterate)
        return iterate.replace(spent=iterate.gauge <= epsilon(iterate.x) * iterate.first_gauge)


def _spectral_norm(A: SystemMatrix) -> Array:
    def normalised(v: Array) -> Array:
        return divide(v, safe_norm(v))

    start = generic_vector(A.shape[1], A.dtype)
    v = lax.fori_loop(0, 20, lambda _, v: normalised(A.adjoint(normalised(A(v)))), start)
    return safe_norm(A(v))
