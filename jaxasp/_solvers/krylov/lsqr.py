"""Least squares by bidiagonalisation."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, epsilon
from jaxasp._core.checks import check_number
from jaxasp._core.pytree import cast, is_concrete
from jaxasp._solvers.krylov.base import Krylov, advanced, rotation
from jaxasp._solvers.matrices.inputs import Given
from jaxasp._solvers.matrices.operators import Damped, Operator
from jaxasp._solvers.norms import norm
from jaxasp._solvers.rules import LeastSquaresRule
from jaxasp._solvers.solver import Best, Iterate, require_one_number
from jaxasp._solvers.stationary.splitting import Splitting
from jaxasp._solvers.system import System

_ORTHOGONAL = 4  # empirical: a cosine of this many epsilons is rounding


class _Memory(NamedTuple):
    r: Array
    u: Array
    v: Array
    w: Array  # the last search direction
    slope: Array  # Aᴴ r / ‖r‖, which a preconditioner hides from the scalars
    alpha: Array
    diagonal: Array  # of the bidiagonal matrix, before the next rotation
    above: Array
    phi: Array  # ‖r‖
    best: Best


class LSQR(Krylov[_Memory]):
    """LSQR, for ``min ‖b − A x‖`` with any ``A``: Krylov's answer to Eq. 66 of Anjum (2015).

    The recurrences ``β u ← A v − α u`` and ``α v ← Aᴴ u − β v`` reduce ``A`` to a bidiagonal
    matrix, and one plane rotation a step updates ``x``. The iterates are those of CG on the normal
    equations, which are never formed. From zero it reaches the minimum-norm solution. A step
    costs one product with ``A`` and one with ``Aᴴ``.

    With a ``preconditioner`` K it works on ``A K``, and the solution is no longer the shortest if
    there are several. For a tall ``A``, K is a function or a :class:`Splitting` on the columns.

    Args:
        damp: Minimise ``‖b − A x‖² + damp² ‖x − x0‖²`` instead, as SciPy's ``lsqr`` does. That is
            least squares with the rows ``damp · I`` below ``A``, and the stopping rule and
            ``residual_norms`` are those of that tall system. Derivatives reach ``damp`` and ``x0``.
            A preconditioner must then be a function or a :class:`Splitting`.

    Example:
        >>> print(asp.solve(asp.LSQR(), [[1, 0], [1, 1], [1, 2]], [1, 3, 2]).x.round(4))
        [1.5 0.5]
    """

    damp: ArrayLike | None = None

    _rectangular: ClassVar[bool] = True
    _least_squares: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.damp is not None:
            check_number("damp", self.damp, at_least=0)
            if is_concrete(self.damp) and np.array_equal(self.damp, 0):
                self._set(damp=None)
        if self.damp is not None and not isinstance(self.preconditioner, Splitting | None):
            raise ValueError(
                f"With damp, the system is tall, so {type(self.preconditioner).__name__} cannot "
                "precondition it. Use a function or asp.Splitting(P) on the columns."
            )

    def _posed(self, A: Operator, b: Array, x0: Array) -> tuple[Operator, Array]:
        if self.damp is None:
            return A, b
        tall = Damped(A, jnp.asarray(self.damp), shape=(sum(A.shape), A.shape[1]))
        return tall, jnp.concatenate([b, tall.damp * x0], axis=-1)

    def _bind(self, A: Given) -> Self:
        if self.preconditioner is not None and self.damp is None and A.shape[0] < A.shape[1]:
            raise ValueError(
                f"A is wide, with shape {A.shape}, so a preconditioner would change which "
                "solution is found. Use asp.LSQR() without one."
            )
        require_one_number("damp", self.damp)
        method = super()._bind(A)
        return method if self.damp is None else method.replace(damp=cast(self.damp, A.dtype))

    def _memory(self, system: System, x: Array, r: Array) -> _Memory:
        u, phi = _normalised(r)
        slope = system.adjoint(u)
        v, alpha = _normalised(system.precondition_adjoint(slope))
        zero = jnp.zeros_like(phi)
        best = Best(x, zero + jnp.inf)
        return _Memory(r, u, v, jnp.zeros_like(v), slope, alpha, alpha, zero, phi, best)

    def _advance(self, system: System, iterate: Iterate[_Memory]) -> Iterate[_Memory]:
        old = iterate.memory
        z = system.precondition(old.v)
        u, beta = _normalised(system.product(z) - old.alpha * old.u)
        back = system.adjoint(u)
        v, alpha = _normalised(system.precondition_adjoint(back) - beta * old.v)

        cos, sin, pivot = rotation(old.diagonal, beta)
        w = divide(z - old.above * old.w, pivot)
        slope, phi = sin * old.slope - cos * back, sin * old.phi
        x, r = iterate.x + cos * old.phi * w, sin**2 * old.r - phi * cos * u
        gradient, size = phi * slope, phi * norm(slope)
        gauge = system.rule.gauge(r, gradient, size)
        best = old.best.updated(x, gauge)
        memory = _Memory(r, u, v, w, slope, alpha, -cos * alpha, sin * alpha, phi, best)
        # Past this point the recurrence would amplify rounding errors in the null space.
        assert isinstance(system.rule, LeastSquaresRule)
        spent = system.rule.cosine(r, gradient) <= _ORTHOGONAL * epsilon(phi)
        return advanced(iterate, x, memory, size, gauge, spent=spent)

    def _fallback(self, system: System, iterate: Iterate[_Memory]) -> Array:
        return iterate.memory.best.x


def _normalised(v: Array) -> tuple[Array, Array]:
    length = norm(v)
    return divide(v, length), length
