"""SciPy's ``LinearOperator``, which a compiled solve calls back in Python for each product."""

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxasp._core.pytree import Pytree, static
from jaxasp._core.unstable import linear_primitive, or_else, tracing
from jaxasp._solvers.matrices.operators import LinearMap

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Tree = TypeVar("Tree")


class _Slot:
    """A program is compiled for a slot, and calls whichever operator is in it."""

    def __init__(self, operator: "LinearOperator | None" = None) -> None:
        self.operator = operator


class _Callback(Pytree):
    slot: _Slot = static()
    name: str = static()
    shape: tuple[int, int] = static()
    dtype: np.dtype = static()  # of the vectors that it takes
    has_adjoint: bool = static()
    transposed: bool = static(default=False)

    def flipped(self) -> "_Callback":
        if not self.has_adjoint:
            raise TypeError(
                f"{self.name} is a LinearOperator with no rmatvec, which least squares and "
                "derivatives need. Give it one: if it is Hermitian, that is its matvec."
            )
        return self.replace(shape=self.shape[::-1], transposed=not self.transposed)

    def on_the_host(self, vectors: np.ndarray) -> np.ndarray:
        operator = self.slot.operator
        assert operator is not None

        def one(x: np.ndarray) -> np.ndarray:
            if x.dtype.kind == "c" != self.dtype.kind:  # a real factorisation would refuse it
                return one(x.real) + 1j * one(x.imag)
            x = x.astype(self.dtype)  # a copy, which the operator may write to
            return operator.rmatvec(x.conj()).conj() if self.transposed else operator.matvec(x)

        results = [one(x) for x in vectors.reshape(-1, self.shape[1])]
        return np.asarray(results, vectors.dtype).reshape(*vectors.shape[:-1], self.shape[0])


def _call_back(x: Array, *, operator: _Callback) -> Array:
    result = jax.ShapeDtypeStruct((*x.shape[:-1], operator.shape[0]), x.dtype)
    return jax.pure_callback(
        lambda x: operator.on_the_host(np.asarray(x)), result, x, vmap_method="sequential"
    )


_product = or_else(
    lambda: linear_primitive("linear_operator", _call_back, _Callback.flipped), _call_back
)


def _multiply(operator: _Callback, x: Array) -> Array:
    return _product(x + 0j if operator.dtype.kind == "c" else x, operator=operator)


def shape_of(function: LinearMap) -> tuple[int, int] | None:
    """That of a function from `as_function`."""
    if isinstance(function, Partial) and function.func is _multiply:
        return function.args[0].shape
    return None


def is_linear_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def as_function(name: str, value: "LinearOperator") -> Partial:
    from scipy.sparse.linalg import aslinearoperator  # slow to import, and seldom needed

    operator = aslinearoperator(value)
    (rows, columns), own = map(int, operator.shape), np.result_type(operator.dtype, 1.0)
    # A first product here lets a fault in the user's code come with its own traceback.
    try:
        try:
            result = operator.matvec(np.ones(columns, takes := np.result_type(own, np.float64)))
        except TypeError:  # a factorisation in single precision refuses double
            result = operator.matvec(np.ones(columns, takes := own))
    except ValueError as error:
        raise ValueError(f"{name} failed on a vector of {columns} ones: {error}") from error
    takes = np.result_type(takes, 1j) if np.iscomplexobj(result) else takes
    try:
        has_adjoint = operator.rmatvec(np.ones(rows, takes)) is not None
    except NotImplementedError:
        has_adjoint = False
    return Partial(_multiply, _Callback(_Slot(operator), name, (rows, columns), takes, has_adjoint))


_free_slots: list[_Slot] = []


@contextlib.contextmanager
def sharing_programs(tree: Tree) -> Iterator[tuple[Tree, bool]]:
    """The tree with its operators in slots that are used again, so a new one compiles nothing.

    If there are any, which the flag says, the work must be finished within the block.
    """
    lent: list[_Slot] = []

    def lend(node: Array | _Callback) -> Array | _Callback:
        if not isinstance(node, _Callback):
            return node
        try:
            lent.append(_free_slots.pop())
        except IndexError:
            lent.append(_Slot())
        lent[-1].operator = node.slot.operator
        return node.replace(slot=lent[-1])

    each = functools.partial(jax.tree.map, is_leaf=lambda node: isinstance(node, _Callback))
    try:  # a traced program runs later, so it keeps its own
        yield tree if tracing() else each(lend, tree), bool(lent)
    finally:
        for slot in reversed(lent):
            slot.operator = None
            _free_slots.append(slot)
