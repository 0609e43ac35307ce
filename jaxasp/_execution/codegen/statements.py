"""A statement as a formula for one entry, at a point of its domain.

Every array lies in memory row by row. So where an entry lies is a sum of multiples of the point's
coordinates, and perhaps of values that were worked out. That sum says whether a vector of entries
is one load, and whether two statements go through an array in step.
"""

import math
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxasp._execution.ir import bounds
from jaxasp._execution.ir.arrays import Index, indices_of
from jaxasp._execution.ir.nodes import Node, Shape

Term: TypeAlias = "int | Formula"


class Linear(NamedTuple):
    """``constant + Σ factor × term``, where a term is an axis of the domain or a ``Formula``."""

    constant: int = 0
    terms: tuple[tuple[Term, int], ...] = ()

    @staticmethod
    def sum(parts: Iterable[tuple["Linear", int]], constant: int = 0) -> "Linear":
        factors: dict[Term, int] = {}
        for part, scale in parts:
            constant += scale * part.constant
            for term, factor in part.terms:
                factors[term] = factors.get(term, 0) + scale * factor
        terms = [pair for pair in factors.items() if pair[1]]
        terms.sort(key=lambda pair: pair[0] if isinstance(pair[0], int) else math.inf)
        return Linear(constant, tuple(terms))

    @property
    def formulas(self) -> list["Formula"]:
        return [term for term, _ in self.terms if isinstance(term, Formula)]

    @property
    def axes(self) -> set[int]:
        return {
            a for term, _ in self.terms for a in ([term] if isinstance(term, int) else term.axes)
        }

    def stride(self, axis: int) -> int | None:
        """How far it moves for a step along an axis; None if that varies."""
        if any(axis in formula.axes for formula in self.formulas):
            return None
        return dict(self.terms).get(axis, 0)


class Formula:
    """An elementwise operation on formulas; or a ``constant``; or the ``place`` itself; or a
    ``load`` from that place of a ``node``."""

    __slots__ = "axes", "dtype", "node", "op", "operands", "place"

    def __init__(self, op: str, node: Node, operands: Sequence["Formula"], place: Linear) -> None:
        self.op, self.node, self.operands, self.place = op, node, operands, place
        self.dtype: np.dtype = node.dtype
        self.axes: tuple[int, ...] = tuple(place.axes.union(*[x.axes for x in operands]))


def all_formulas(roots: Iterable[Formula]) -> list[Formula]:
    found: dict[Formula, None] = {}
    waiting = list(roots)
    while waiting:
        if (formula := waiting.pop()) not in found:
            found[formula] = None
            waiting += [*formula.operands, *formula.place.formulas]
    return list(found)


class Statement:
    """At each point of the ``domain``, a ``value`` goes to a ``place`` of the node.

    Along the ``reduced`` axes the values are combined. The domain has no axis of length 1.
    """

    def __init__(self, node: Node, stored: Container[Node]) -> None:
        source = {"write": 1, "reduce": 0}.get(node.op)
        shape = node.shape if source is None else node.inputs[source].shape
        self.node, self.domain, point = node, _squeezed(shape), _point(shape)
        self.reduced: tuple[int, ...] = ()
        expand, index = _Expansion(stored), point
        if node.op == "reduce":
            self.reduced = tuple(a for k in node.detail[1] for a in point[k].axes)
            index = tuple(x for k, x in enumerate(point) if k not in node.detail[1])
        elif node.op == "write":
            index = expand.moved(indices_of(node), point)
        self.place = _flat(index, node.shape)
        self.value = (
            expand.own(node, point) if source is None else expand(node.inputs[source], point)
        )
        self.formulas = all_formulas([self.value, *self.place.formulas])
        self._in_step = _flat(point, shape)

    @property
    def source(self) -> Node | None:
        """The stored node that it gives again as it lies, if it does no more."""
        is_load = self.value.op == "load" and self.value.place == self.place
        return (
            self.value.node
            if is_load
            and self.value.node.size == self.node.size
            and self.value.dtype == self.node.dtype
            else None
        )

    def reads(self) -> Iterator[tuple[Node, bool]]:
        """Each stored node that it loads, and whether that is in step: its entry at this point."""
        for x in self.formulas:
            if x.op == "load":
                yield x.node, x.place == self._in_step and _squeezed(x.node.shape) == self.domain


def last_stride(read: Node, source: Node) -> int | None:
    """How far apart neighbours along a read's last axis lie in a source that it leads to."""
    formula = _Expansion({source}, is_shallow=True)(read, _point(read.shape))
    return formula.place.stride(len(_squeezed(read.shape)) - 1)


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _point(shape: Shape) -> tuple[Linear, ...]:
    axes = iter(range(len(shape)))
    return tuple(Linear() if length == 1 else Linear(0, ((next(axes), 1),)) for length in shape)


def _flat(index: Sequence[Linear], shape: Shape) -> Linear:
    return Linear.sum((x, math.prod(shape[k + 1 :])) for k, x in enumerate(index))


class _Expansion:
    """Gives the formula for an entry of a node. A shallow one looks only into reads and indices."""

    def __init__(self, stored: Container[Node], *, is_shallow: bool = False) -> None:
        self.stored, self.is_shallow = stored, is_shallow
        self.known: dict[Hashable, Formula] = {}

    def __call__(self, node: Node, index: tuple[Linear, ...]) -> Formula:
        key = node, index[: len(node.shape)]  # a scalar operand stands for every entry
        if key not in self.known:
            is_loaded = node in self.stored or node.op in ("argument", "parameter", "result")
            if is_loaded or (self.is_shallow and node.op != "read"):
                self.known[key] = Formula("load", node, (), _flat(key[1], node.shape))
            else:
                self.known[key] = self.own(*key)
        return self.known[key]

    def own(self, node: Node, index: tuple[Linear, ...]) -> Formula:
        match node.op:
            case "constant" | "empty":
                return Formula(node.op, node, (), Linear())
            case "iota":
                return Formula("place", node, (), index[node.detail])
            case "read":
                return self(node.inputs[0], self.moved(indices_of(node), index))
            case "copy" | "store":
                return self(node.inputs[0], index)
        return Formula(node.op, node, [self(x, index) for x in node.inputs], Linear())

    def moved(self, indices: Sequence[Index], point: tuple[Linear, ...]) -> tuple[Linear, ...]:
        def one(index: Index) -> Linear:
            offset = [(self.linear(index.offset, point), 1)] if index.offset else []
            return Linear.sum(
                [(point[axis], step) for axis, step in index.steps] + offset, index.start
            )

        return tuple(map(one, indices))

    def linear(self, node: Node, index: tuple[Linear, ...]) -> Linear:
        """An integer, seen through any arithmetic that surely does not wrap round."""
        if node.op == "constant":
            return Linear(node.bounds[0])
        if node not in self.stored or not node.shape:
            inputs, is_exact = node.inputs, node.bounds != bounds.of_type(node.dtype)
            match node.op:
                case "iota":
                    return index[node.detail]
                case "read":
                    return self.linear(inputs[0], self.moved(indices_of(node), index))
                case "convert" if node.bounds == inputs[0].bounds:
                    return self.linear(inputs[0], index)
                case "add" | "subtract" if is_exact:
                    signs = 1, 1 if node.op == "add" else -1
                    return Linear.sum(
                        zip((self.linear(x, index) for x in inputs), signs, strict=True)
                    )
                case "multiply" if is_exact and "constant" in (x.op for x in inputs):
                    x, scale = sorted(inputs, key=lambda x: x.op == "constant")
                    return Linear.sum([(self.linear(x, index), scale.bounds[0])])
        return Linear(0, ((self(node, index), 1),))
