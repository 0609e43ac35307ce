"""Richardson's iteration: the gain is a number."""

from typing import Any

from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply
from jaxasp._solvers.matrices.operators import LinearMap, Operator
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

    def __post_init__(self) -> None:
        check_number("step_size", self.step_size, above=0)

    def _gain(self, A: Operator, dtype: Any) -> LinearMap:
        return Partial(apply, self.step_size)

    def _hermitian(self) -> bool:
        return True
