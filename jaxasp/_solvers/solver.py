"""What every method provides, and stepping one by hand."""

import dataclasses
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.precision import precise
from jaxasp._core.pytree import Pytree, select
from jaxasp._solvers.matrices.inputs import Given, MatrixLike, VectorsLike, as_operator, read_system
from jaxasp._solvers.matrices.operators import LinearMap, Operator
from jaxasp._solvers.norms import safe_norm
from jaxasp._solvers.solution import RUNNING
from jaxasp._solvers.system import System, scaled

M = TypeVar("M")  # a method's memory


class Iterate(Generic[M], Pytree):
    """What changes from step to step, in the system's scaled units."""

    x: Array
    memory: M
    norm: Array  # of the judged residual, as far as the method knows it
    gauge: Array  # what the stopping rule makes of the residual
    first_gauge: Array  # at the last restart
    steps: Array
    trouble: Array  # RUNNING, or the status to report unless the true residual is small
    spent: Array  # the method must restart before it can go on


class Best(NamedTuple):
    """The iterate with the lowest score so far."""

    x: Array
    score: Array

    def updated(self, x: Array, score: Array) -> "Best":
        return lax.stop_gradient(select(score < self.score, Best(x, score), self))


class SolverState(Pytree):
    """A solve in progress. Read ``x``, ``residual_norm`` and ``steps``; the rest is private."""

    x: Array
    residual_norm: Array
    steps: Array
    _method: "Solver" = dataclasses.field(repr=False)
    _system: System = dataclasses.field(repr=False)
    _iterate: Iterate = dataclasses.field(repr=False)


class Solver(Generic[M], Pytree):
    """An iterative method for :func:`solve`, which can also be stepped by hand."""

    _rectangular: ClassVar[bool] = False  # accepts any shape, and tends to x0 + A⁺(b − A x0)
    _least_squares: ClassVar[bool] = False  # is judged on the normal equations

    def init(
        self, A: "MatrixLike", b: "VectorsLike", x0: "VectorsLike | None" = None
    ) -> SolverState:
        """Check the system and do the set-up. The state keeps both, and the hyperparameters."""
        method, operator, vector, start = read_problem(self, A, b, x0)
        if vector.ndim > 1:
            raise ValueError(
                f"init takes one right-hand side, but b has {len(vector)} columns. Use asp.solve, "
                "or jax.vmap."
            )
        return _init(method, operator, vector, start)

    def step(self, state: SolverState) -> SolverState:
        """Take one step from a state that this method's ``init`` began."""
        if not isinstance(state, SolverState) or type(state._method) is not type(self):
            raise TypeError(f"state must come from {type(self).__name__}'s own init or step.")
        x, residual_norm, iterate = _step(state._method, state._system, state._iterate)
        return state.replace(
            x=x, residual_norm=residual_norm, steps=iterate.steps, _iterate=iterate
        )

    # Before compilation.

    def _bind(self, A: Given) -> Self:
        """Refuse an ``A`` that the method cannot take, and give numbers its precision."""
        return self

    def _form(self, A: Given) -> Operator | None:
        """``A`` in the form that the method needs, if it needs one."""
        return None

    def _posed(self, A: Operator, b: Array, x0: Array) -> tuple[Operator, Array]:
        """The system that is really solved."""
        return A, b

    # Traced.

    def _gain(self, A: Operator, dtype: np.dtype) -> LinearMap | None:
        """The gain ``K``, or a Krylov method's preconditioner, as a pytree."""
        raise NotImplementedError

    def _memory(self, system: System, x: Array, r: Array) -> M:
        """The memory with which to start from ``x``, whose residual is ``r``."""
        raise NotImplementedError

    def _advance(self, system: System, iterate: Iterate[M]) -> Iterate[M]:
        raise NotImplementedError

    def _current(self, system: System, iterate: Iterate[M]) -> Array:
        """The present estimate of ``x``."""
        return iterate.x

    def _fallback(self, system: System, iterate: Iterate[M]) -> Array:
        """The best ``x`` since the last restart, for when the present one has gone astray."""
        raise NotImplementedError

    def _system(self, A: Operator, b: Array, x0: Array) -> System:
        return scaled(A, self._gain(A, b.dtype), b, x0, self._least_squares)

    def _restart(self, system: System, x: Array, steps: Array) -> Iterate[M]:
        """Begin afresh from ``x`` and its residual."""
        r = system.residual(x)
        judged = system.judged(r)
        size = safe_norm(judged)
        return self._start(system, x, r, size, system.rule.gauge(r, judged, size), steps)

    def _start(
        self, system: System, x: Array, r: Array, size: Array, gauge: Array, steps: Array
    ) -> Iterate[M]:
        memory, gauge = self._memory(system, x, r), lax.stop_gradient(gauge)
        return Iterate(x, memory, size, gauge, gauge, steps, jnp.int32(RUNNING), jnp.bool_(False))

    def _next(self, system: System, iterate: Iterate[M]) -> Iterate[M]:
        """One step, after a restart if the method needs one."""
        iterate = lax.cond(
            iterate.spent,
            lambda: self._restart(system, self._current(system, iterate), iterate.steps),
            lambda: iterate,
        )
        return self._advance(system, iterate).replace(steps=iterate.steps + 1)


def require_one_number(name: str, value: ArrayLike | None) -> None:
    """Checked at the solve, since a method that holds several may be built for ``vmap``."""
    if value is not None and (shape := np.shape(value)):
        raise ValueError(
            f"{name} must be one number, got shape {shape}. Use jax.vmap to try several."
        )


def require_square(method: Solver, A: Given) -> None:
    if A.shape[0] != A.shape[1]:
        raise ValueError(
            f"{type(method).__name__} needs a square A, got shape {A.shape}. "
            "Use asp.LSQR() for least squares, or asp.Kaczmarz() if there is an exact solution."
        )


def read_problem(
    method: Solver[M], A: "MatrixLike", b: "VectorsLike", x0: "VectorsLike | None"
) -> tuple[Solver[M], Operator, Array, Array]:
    """Everything that happens before compilation. Several ``b`` and ``x0`` come as rows."""
    given, vector, start = read_system(A, b, x0)
    if not method._rectangular:
        require_square(method, given)
    method = method._bind(given)
    return method, *method._posed(method._form(given) or as_operator(given), vector, start), start


@jax.jit
@precise
def _init(method: Solver, A: Operator, b: Array, x0: Array) -> SolverState:
    system = method._system(A, b, x0)
    iterate = method._restart(system, x0 / system.x_unit, jnp.int32(0))
    return SolverState(x0, system.unscaled(iterate.norm), iterate.steps, method, system, iterate)


@jax.jit
@precise
def _step(
    method: Solver[M], system: System, iterate: Iterate[M]
) -> tuple[Array, Array, Iterate[M]]:
    iterate = method._next(system, iterate)
    return method._current(system, iterate) * system.x_unit, system.unscaled(iterate.norm), iterate
