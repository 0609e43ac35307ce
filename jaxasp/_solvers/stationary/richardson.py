"""Richardson's iteration: the gain is a number."""

from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.solver import require_one_number
from jaxasp._solvers.stationary.base import Stationary


class Richardson(Stationary):
    """Richardson's iteration, ``x ← x + step_size (b − A x)``.

    For a positive definite ``A`` it converges when ``step_size < 2 / λmax``, and fastest at
    ``2 / (λmin + λmax)``. A step costs one product. With ``step_size`` 1 and ``x0 = b`` it builds
    the Krylov polynomials of Anjum (2015), Eq. 73–74.

    Example:
        >>> print(asp.solve(asp.Richardson(0.25), [[2, 0], [0, 4]], [2, 4], steps=2).x)
        [0.75 1.  ]
    """

    step_size: ArrayLike = 1.0

    is_hermitian = True

    def __post_init__(self) -> None:
        check_number("step_size", self.step_size, above=0)

    def check(self, A: SystemMatrix) -> None:
        require_one_number("step_size", self.step_size)

    def prepare(self, A: SystemMatrix) -> None:
        return None

    def gain(self, prepared: None, residual: Array) -> Array:
        return residual * self.step_size
