"""Nodes, and the operations that work entry by entry."""

import itertools
import math
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxasp._execution.ir import bounds
from jaxasp._execution.ir.bounds import Bounds

Shape = tuple[int, ...]
BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
COMPARISONS = frozenset({"less", "less_equal", "equal"})
STRUCTURAL = frozenset(
    [
        "argument",
        "constant",
        "iota",
        "empty",
        "read",
        "write",
        "reduce",
        "parameter",
        "loop",
        "result",
        "map",
    ]
)

_serials = itertools.count()


class Scope:
    """The identity of a loop or a map, which its parameters share."""

    def __init__(self, *, once: bool = False) -> None:
        self.once = once


class Node:
    """An array, as the operation that gives it. Nodes never change, and are equal if identical.

    ``detail`` is whatever else the operation needs. ``scopes`` are the loops whose parameters it
    depends on. An integer or a flag has ``bounds``, within which every entry surely lies.
    """

    __slots__ = "bounds", "detail", "dtype", "inputs", "op", "scopes", "serial", "shape"
    __array_ufunc__ = None  # so that NumPy's scalars defer to the operators below

    def __init__(
        self,
        op: str,
        inputs: tuple["Node", ...],
        shape: Shape,
        dtype: np.dtype,
        detail: Any = None,
        known: Bounds | None = None,
    ) -> None:
        self.op, self.inputs, self.shape, self.dtype, self.detail = op, inputs, shape, dtype, detail
        self.serial, self.bounds = next(_serials), known or bounds.of_type(dtype)
        scopes = frozenset[Scope]().union(*[x.scopes for x in inputs])
        if op == "parameter":
            scopes |= {detail}
        elif op in ("loop", "map"):
            scopes -= {inputs[0].detail}
        self.scopes: frozenset[Scope] = scopes

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_elementwise(self) -> bool:
        return self.op not in STRUCTURAL

    def __repr__(self) -> str:
        return f"{self.op}#{self.serial}:{self.dtype}{list(self.shape)}"

    def __add__(self, other: "Operand") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        return apply("subtract", self, other)

    def __rsub__(self, other: "Operand") -> "Node":
        return apply("subtract", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: "Operand") -> "Node":
        return apply("divide", other, self)

    def __and__(self, other: "Operand") -> "Node":
        return apply("and", self, other)

    def __or__(self, other: "Operand") -> "Node":
        return apply("or", self, other)

    def __xor__(self, other: "Operand") -> "Node":
        return apply("xor", self, other)

    def __lshift__(self, other: "Operand") -> "Node":
        return apply("shift_left", self, other)

    def __rshift__(self, other: "Operand") -> "Node":
        return apply("shift_right", self, other)

    def __lt__(self, other: "Operand") -> "Node":
        return apply("less", self, other)

    def __le__(self, other: "Operand") -> "Node":
        return apply("less_equal", self, other)

    def __gt__(self, other: "Operand") -> "Node":
        return apply("less", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return apply("less_equal", other, self)

    def __neg__(self) -> "Node":
        return apply("negative", self) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def __abs__(self) -> "Node":
        return apply("absolute", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    __radd__, __rmul__ = __add__, __mul__


Operand = Node | float | np.generic


class Program(NamedTuple):
    """An argument's ``detail`` is its place among the ``arguments``."""

    arguments: tuple[Node, ...]
    results: tuple[Node, ...]


def in_order(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """All that the roots depend on, short of the ``known`` nodes, each after its inputs."""
    found: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in found and node not in known:
            found.add(node)
            waiting += node.inputs
    return sorted(found, key=lambda node: node.serial)


def constant(value: complex | np.generic | np.ndarray, dtype: np.dtype) -> Node:
    """A scalar. Its ``detail`` is its bytes, which tell -0.0 from 0.0 and let NaN equal itself."""
    scalar = np.asarray(value, dtype)
    known = None if dtype.kind == "f" else (int(scalar), int(scalar))
    return Node("constant", (), (), dtype, scalar.tobytes(), known)


def empty(shape: Shape, dtype: np.dtype) -> Node:
    """An array whose entries are arbitrary."""
    return Node("empty", (), shape, dtype)


def filled(scalar: Node, shape: Shape) -> Node:
    if not math.prod(shape):
        return empty(shape, scalar.dtype)
    return Node("read", (scalar,), shape, scalar.dtype, (), scalar.bounds) if shape else scalar


def unfilled(x: Node) -> Node:
    """The scalar that fills an array, or else the array."""
    return x.inputs[0] if x.op == "read" and not x.detail else x


def apply(op: str, *operands: Operand, dtype: np.dtype | None = None) -> Node:
    """An elementwise operation. A number takes the type of the last node beside it.

    An integer's divisor must be neither 0 nor −1, a shift must be less than the width, and a float
    that becomes an integer must fit it.
    """
    nodes = [x for x in operands if isinstance(x, Node)]
    kind, shape = nodes[-1].dtype, max((x.shape for x in nodes), key=len)
    dtype = dtype or (BOOL if op in COMPARISONS else kind)
    if 0 in shape:
        return empty(shape, dtype)
    inputs = tuple(unfilled(x) if isinstance(x, Node) else constant(x, kind) for x in operands)
    known = bounds.of_result(op, [x.bounds for x in inputs], dtype)
    if known and known[0] == known[1]:
        return filled(constant(known[0], dtype), shape)
    if (place := bounds.decides(op, [x.bounds for x in inputs])) is not None:
        found = inputs[place]
    else:
        found = Node(op, inputs, max((x.shape for x in inputs), key=len), dtype, None, known)
    return found if found.shape == shape else filled(found, shape)


def has_conditions(node: Node) -> bool:
    """Whether it is one of the elementwise operations that are not defined for all operands."""
    is_from_a_float = node.op == "convert" and node.inputs[0].dtype.kind == "f"
    is_partial = node.op in ("divide", "remainder", "shift_left", "shift_right") or is_from_a_float
    return is_partial and node.dtype.kind != "f"


def select(flag: Node, if_true: Operand, if_false: Operand) -> Node:
    return apply("select", flag, if_true, if_false)


def equal(first: Operand, second: Operand) -> Node:
    return apply("equal", first, second)


def is_nan(x: Node) -> Node:
    return ~equal(x, x)


def maximum(first: Operand, second: Operand) -> Node:
    """NaN if either is."""
    return apply("maximum", first, second)


def minimum(first: Operand, second: Operand) -> Node:
    return apply("minimum", first, second)


def convert(x: Node, dtype: DTypeLike) -> Node:
    return x if x.dtype == dtype else apply("convert", x, dtype=np.dtype(dtype))


def bitcast(x: Node, dtype: DTypeLike) -> Node:
    return x if x.dtype == dtype else apply("bitcast", x, dtype=np.dtype(dtype))


def rebuilt(node: Node, inputs: tuple[Node, ...]) -> Node:
    """The same operation on inputs that have the same values."""
    if inputs == node.inputs:
        return node
    return Node(node.op, inputs, node.shape, node.dtype, node.detail, node.bounds)
