"""Methods that repeat ``x ← x + K (b − A x)`` (Anjum 2015, Eq. 70). Each supplies its gain."""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import epsilon
from jaxasp._core.checks import check_traceable
from jaxasp._core.equation import correct
from jaxasp._core.fields import Field, is_static, stays_exact
from jaxasp._core.pytree import assemble, cast
from jaxasp._solvers.matrices.inputs import Given
from jaxasp._solvers.matrices.operators import LinearMap, Operator
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.norms import norm
from jaxasp._solvers.solution import RUNNING, SolverStatus
from jaxasp._solvers.solver import Best, Iterate, Solver
from jaxasp._solvers.stationary.gain import hook, set_up
from jaxasp._solvers.system import System

# These are empirical.
_SETTLED = 16  # rounding errors, within which a residual or a change is no longer real
_PATIENCE, _SHARE_OF_STEPS = 3, 8  # a stall lasts the first, plus the steps so far over the second


class Memory(NamedTuple):
    residual: Array
    best: Best  # by ‖r‖
    least_gauge: Array
    waited: Array  # steps since either improved


class Stationary(Solver[Memory]):
    """A solver that is nothing but its gain, and so can also precondition a Krylov method.

    A step is ``x ← x + K (b − A x)``. To add a method for a square ``A``, subclass this and define
    :meth:`gain`, and any of :meth:`prepare`, :meth:`check` and :attr:`is_hermitian`. Your code
    sees ``A`` in the user's units, as a :class:`SystemMatrix`.

    Annotated attributes are its settings:

    - Numbers and arrays are traced, so a new value compiles nothing, and ``vmap`` and ``grad``
      reach them. They take the data's precision, but for integer arrays and numbers annotated
      ``int``.
    - Declare a size, a name or a function with ``asp.static()``.
    - A setting may be another stationary method. It is checked for you; call its ``prepare`` and
      ``gain`` from yours.

    Example:
        >>> class Scaled(asp.Stationary):
        ...     weight: float = 1.0
        ...     is_hermitian = True
        ...
        ...     def prepare(self, A):
        ...         return A.diagonal()
        ...
        ...     def gain(self, prepared, residual):
        ...         return self.weight * residual / prepared
        >>> print(asp.solve(Scaled(0.5), [[2, 1], [1, 4]], [3, 5], steps=1).x)
        [0.75  0.625]
    """

    def __init_subclass__(cls) -> None:
        # A dataclass would take the inherited method for the default of a field of its name.
        for name in {"check", "prepare", "gain", "is_hermitian"} - vars(cls).keys():
            is_new = name not in getattr(cls, "__dataclass_fields__", ())
            if is_new and name in inspect.get_annotations(cls):
                setattr(cls, name, dataclasses.field())
        super().__init_subclass__()

    @property
    def is_hermitian(self) -> bool:
        """Whether ``K`` is Hermitian whenever ``A`` is, as CG and MINRES need. False by default."""
        return False

    def check(self, A: SystemMatrix) -> None:
        """Raise if the settings do not suit ``A``. It runs before compiling, so can read values.

        A check that needs no ``A`` can go in ``__post_init__``.
        """

    def prepare(self, A: SystemMatrix) -> Any:
        """Do the set-up, once for a solve. Return any pytree, which is ``A`` itself by default."""
        return A

    def gain(self, prepared: Any, residual: Array) -> Array:
        """``K r``, for one residual and what :meth:`prepare` returned. It must be linear in ``r``.

        Both methods are traced, so write them with ``jax.numpy``. LSQR and derivatives transpose
        the gain, so a loop in it needs a static length.
        """
        raise TypeError(
            f"{type(self).__name__} has no gain. Define gain(self, prepared, residual), which "
            "returns K r."
        )

    def _bind(self, A: Given) -> Self:
        check_traceable(self)
        hook(self, "check")(SystemMatrix(A.dtype, A, type(self).__name__))
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for field in dataclasses.fields(self):
            if not is_static(field):
                fit = functools.partial(_fitted, A, field)
                values[field.name] = jax.tree.map(fit, values[field.name], is_leaf=_is_whole)
        return assemble(type(self), values)

    def _form(self, A: Given) -> Operator | None:
        """That of any method that this one is built on."""
        parts = jax.tree.leaves(self, is_leaf=lambda node: node is not self and _is_whole(node))
        forms = (part._form(A) for part in parts if isinstance(part, Stationary))
        return next(filter(None, forms), None)

    def _gain(self, A: Operator, dtype: np.dtype, hermitian: bool = False) -> LinearMap:
        return set_up(self, SystemMatrix(dtype, A, type(self).__name__, hermitian))

    def _at_step(self, system: System, step: Array) -> System:
        """The system with the gain for this step, for a method whose gain varies."""
        return system

    def _memory(self, system: System, x: Array, r: Array) -> Memory:
        unknown = jnp.full((), jnp.inf, r.real.dtype)
        return Memory(r, Best(x, unknown), unknown, jnp.int32(0))

    def _corrected(self, system: System, x: Array, r: Array) -> tuple[Array, Array]:
        """The next ``x``, and its residual."""
        x = correct(x, system.precondition, r)
        return x, system.residual(x)

    def _is_level(self, before: Array, after: Array) -> Array | bool:
        """Whether two successive residuals show that the method can do no more."""
        return False

    def _advance(self, system: System, iterate: Iterate[Memory]) -> Iterate[Memory]:
        old = iterate.memory
        x, r = self._corrected(self._at_step(system, iterate.steps), iterate.x, old.residual)
        judged = system.judged(r)
        length, size = norm(r), norm(judged)
        gauge = lax.stop_gradient(system.rule.gauge(r, judged, size))

        # A residual may rise for long before it falls, so a wait alone is not stagnation:
        # the residual or the change in x must also be down to rounding.
        waited = jnp.where((gauge < old.least_gauge) | (length < old.best.score), 0, old.waited + 1)
        rounding = _SETTLED * (system.rounding(x) + epsilon(x) * norm(system.b))
        change = norm(system.columns * (x - iterate.x))
        settled = (jnp.minimum(gauge, change) <= rounding) & jnp.isfinite(rounding)
        settled |= self._is_level(iterate.norm, size)
        stuck = settled & (waited > _PATIENCE + iterate.steps // _SHARE_OF_STEPS)
        least_gauge = jnp.minimum(gauge, old.least_gauge)
        return iterate.replace(
            x=x,
            norm=size,
            gauge=gauge,
            memory=Memory(r, old.best.updated(x, length), least_gauge, waited),
            trouble=jnp.where(stuck, SolverStatus.STAGNATED.value, jnp.int32(RUNNING)),
        )

    def _fallback(self, system: System, iterate: Iterate[Memory]) -> Array:
        return iterate.memory.best.x


_Setting = ArrayLike | Stationary | LinearMap


def _is_whole(node: _Setting) -> bool:
    """A function keeps its own arguments as they are, and a method sees to its own fields."""
    return isinstance(node, Stationary) or callable(node)


def _fitted(A: Given, field: Field, leaf: _Setting) -> _Setting:
    """A setting in the precision of ``A``. Counts, keys and arrays of indices stay exact."""
    if isinstance(leaf, Stationary):
        return leaf._bind(A)
    if not isinstance(leaf, int | float | complex | np.generic | np.ndarray | Array):
        return leaf
    if isinstance(leaf, np.ndarray | Array) and leaf.ndim:
        is_ready = leaf.dtype == A.dtype or not jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf if is_ready else cast(leaf, A.dtype)
    return leaf if stays_exact(field, leaf) else cast(leaf, A.dtype)
