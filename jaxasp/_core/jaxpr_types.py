"""What we read of a jaxpr. JAX's own classes are no stable interface, so these describe them."""

from collections.abc import Hashable, Sequence, Set
from typing import Any, Protocol

import numpy as np
from jax import Array


class Shaped(Protocol):
    """An array, or the abstract type of one."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def size(self) -> int: ...


class Variable(Protocol):
    """An operand or a result. Its ``aval`` is ``Shaped``, unless it is a token or the like."""

    @property
    def aval(self) -> Any: ...


class Constant(Variable, Protocol):
    """A literal operand."""

    @property
    def val(self) -> Array | np.ndarray: ...


class Equation(Protocol):
    """One primitive, applied. What its parameters and its context hold differs by version."""

    @property
    def primitive(self) -> Any: ...
    @property
    def params(self) -> dict[str, Any]: ...
    @property
    def ctx(self) -> Any: ...
    @property
    def invars(self) -> Sequence[Variable]: ...
    @property
    def outvars(self) -> Sequence[Variable]: ...


class Jaxpr(Protocol):
    @property
    def constvars(self) -> Sequence[Variable]: ...
    @property
    def invars(self) -> Sequence[Variable]: ...
    @property
    def eqns(self) -> Sequence[Equation]: ...
    @property
    def outvars(self) -> Sequence[Variable]: ...


class ClosedJaxpr(Protocol):
    """A jaxpr with the values of its ``constvars``, as ``jax.make_jaxpr`` gives it."""

    @property
    def jaxpr(self) -> Jaxpr: ...
    @property
    def consts(self) -> Sequence[Array]: ...
    @property
    def eqns(self) -> Sequence[Equation]: ...
    @property
    def in_avals(self) -> Sequence[Shaped]: ...
    @property
    def out_avals(self) -> Sequence[Shaped]: ...
    @property
    def effects(self) -> Set[Hashable]: ...


Traced = Jaxpr | ClosedJaxpr  # a primitive may hold either
