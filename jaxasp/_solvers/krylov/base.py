"""What the Krylov methods share (Anjum 2015, §11.6): a preconditioner, and when to restart."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import divide, epsilon, power, sqrt
from jaxasp._core.checks import check_instance
from jaxasp._solvers.matrices.host import is_linear_operator
from jaxasp._solvers.matrices.inputs import Given
from jaxasp._solvers.matrices.operators import LinearMap, Operator
from jaxasp._solvers.solution import RUNNING, SolverStatus
from jaxasp._solvers.solver import Iterate, M, Solver, require_square
from jaxasp._solvers.stationary.base import Stationary
from jaxasp._solvers.stationary.splitting import Splitting


class Krylov(Solver[M]):
    """``preconditioner`` is a stationary method, which lends its gain, or applies ``P⁻¹``."""

    preconditioner: Any = dataclasses.field(default=None, kw_only=True)

    _needs_hermitian: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = self.preconditioner
        if given is None:
            return
        if not isinstance(given, Stationary):
            self._set(preconditioner=_as_method(given))
        if self._needs_hermitian and not _is_hermitian(self.preconditioner):
            raise ValueError(
                f"{type(self).__name__} needs a symmetric preconditioner, and {given} is not. "
                "Use asp.Jacobi(), asp.SSOR() or a default asp.Multigrid, or switch to asp.GMRES()."
                " If your own method has a symmetric gain, give its class is_hermitian = True."
            )

    def _bind(self, A: Given) -> Self:
        if self.preconditioner is None:
            return self
        if not isinstance(self.preconditioner, Splitting):
            require_square(self.preconditioner, A)
        return self.replace(preconditioner=self.preconditioner._bind(A))

    def _form(self, A: Given) -> Operator | None:
        return None if self.preconditioner is None else self.preconditioner._form(A)

    def _gain(self, A: Operator, dtype: np.dtype) -> LinearMap | None:
        if self.preconditioner is None:
            return None
        return self.preconditioner._gain(A, dtype, self._needs_hermitian)


def _as_method(given: LinearMap) -> Splitting:
    if not (callable(given) or is_linear_operator(given)) or isinstance(given, type):
        if hasattr(given, "ndim") or isinstance(given, list):
            raise TypeError(
                "preconditioner is a matrix. Use asp.Splitting(P) if it is near A, "
                "or lambda r: M @ r if it is near the inverse of A."
            )
        example = "asp.Jacobi(), a function or a LinearOperator"
        check_instance("preconditioner", given, Stationary, example)
    return Splitting(inverse=given)


def _is_hermitian(method: Stationary) -> bool:
    if callable(method.is_hermitian):  # which would always count as true
        raise TypeError(
            f"{type(method).__name__}.is_hermitian must be True, False or a property, not a method."
        )
    return method.is_hermitian


def advanced(
    iterate: Iterate[M],
    x: Array,
    memory: M,
    size: Array,
    gauge: Array,
    *,
    broke: Array | bool = False,
    spent: Array | bool = False,
) -> Iterate[M]:
    """The next iterate. Once a recurrence has lost all its digits, it needs a restart."""
    return iterate.replace(
        x=x,
        memory=memory,
        norm=size,
        gauge=lax.stop_gradient(gauge),
        trouble=jnp.where(broke, SolverStatus.BREAKDOWN.value, jnp.int32(RUNNING)),
        spent=spent | broke | (gauge <= epsilon(gauge) * iterate.first_gauge),
    )


def rotation(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """``(a / h, b / h, h)`` for ``h = √(|a|² + |b|²)``, and zeros if ``h`` is 0."""
    length = sqrt(power(a) + power(b))
    return divide(a, length), divide(b, length), length
