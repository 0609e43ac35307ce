"""Write a nest: loops over its tiles, and within a tile the same formulas at each of its points."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxasp._execution.codegen import instructions
from jaxasp._execution.codegen.fusion import Nest
from jaxasp._execution.codegen.memory import LINE, Address, Memory
from jaxasp._execution.codegen.statements import Formula, Linear, Statement, all_formulas
from jaxasp._execution.codegen.tiling import Tiling
from jaxasp._execution.codegen.writer import Register, Writer, literal, literals
from jaxasp._execution.ir.arrays import neutral
from jaxasp._execution.ir.nodes import INDEX, Node


class Span(NamedTuple):
    """So many places along an axis, from ``counter + offset``."""

    counter: Register | None = None
    offset: int = 0
    length: int = 1


Tile = dict[int, Span]  # by axis. In a point, only the vector's axis has a length above 1


class NestWriter:
    def __init__(
        self,
        nest: Nest,
        tiling: Tiling,
        writer: Writer,
        memory: Memory,
        leader: "NestWriter | None" = None,
    ) -> None:
        self.leader = leader
        self.nest, self.tiling, self.writer, self.memory = nest, tiling, writer, memory
        self.kept = [axis for axis in range(len(nest.domain)) if axis not in nest.reduced]
        self.reductions = [x for x in nest.statements if x.reduced]
        self.totals: dict[Hashable, Register] = {}  # by statement, kept point and chain

    def write(self) -> None:
        with self.writer.forgetting():
            self._load_invariants({})
            self._sweep(self.kept, {}, self._kept_tile)

    def _load_invariants(self, tile: Tile) -> None:
        """What the loops to come do not change is loaded first, if there are registers for it."""
        pairs = enumerate(zip(self.tiling.lengths, self.tiling.tile, strict=True))
        fixed = {axis: Span(None, 0, n) for axis, (n, size) in pairs if n == size} | tile
        own = {statement.node for statement in self.nest.statements}
        loads = [
            (x, point)
            for statement in self.nest.statements
            for x in statement.formulas
            if x.op == "load" and fixed.keys() >= set(x.axes)
            if own.isdisjoint(y.node for y in all_formulas([x]))
            for point in self._points({axis: fixed[axis] for axis in x.axes})
        ]
        if len(fixed) < len(self.nest.domain) and len(loads) <= self.tiling.spare:
            for load, point in loads:
                self._value(load, point)

    def _sweep(self, axes: Sequence[int], tile: Tile, body: Callable[[Tile], None]) -> None:
        """A loop over the whole tiles along each axis, and then what is left."""
        if not axes:
            if self.leader and 0 in tile:
                self.leader._kept_tile({0: tile[0]})
            return body(tile)
        axis, *rest = axes
        length, size = self.tiling.lengths[axis], self.tiling.tile[axis]
        whole = length - length % size
        if whole > size:
            with self.writer.loop(whole, size, self.totals) as counter:
                self._sweep(rest, tile | {axis: Span(counter, 0, size)}, body)
        else:
            self._sweep(rest, tile | {axis: Span(None, 0, size)}, body)
        if whole < length:
            self._sweep(rest, tile | {axis: Span(None, whole, length - whole)}, body)

    def _points(self, tile: Tile) -> Iterator[Tile]:
        def along(axis: int, span: Span) -> list[Span]:
            step = self.tiling.width if axis == self.tiling.vector_axis else 1
            starts = range(0, span.length, step)
            return [Span(span.counter, span.offset + i, min(step, span.length - i)) for i in starts]

        for spans in itertools.product(*itertools.starmap(along, tile.items())):
            yield dict(zip(tile, spans, strict=True))

    def _width(self, point: Tile) -> int:
        return point.get(self.tiling.vector_axis, Span()).length  # type: ignore[arg-type]

    def _kept_tile(self, tile: Tile) -> None:
        points, chains = list(self._points(tile)), range(self.tiling.chains)
        for statement, (i, point) in itertools.product(self.reductions, enumerate(points)):
            first = self._neutral(statement, max(self._width(point), self._width_across()))
            self.totals.update({(statement, i, chain): first for chain in chains})

        def reduced_tile(inner: Tile) -> None:
            for turn, within in enumerate(self._points(inner)):
                for i, point in enumerate(points):
                    self._point(point | within, i, turn % len(chains))

        self._load_invariants(tile)
        self._sweep(self.nest.reduced, {}, reduced_tile)
        for statement in self.reductions:
            parts = [
                [self.totals.pop((statement, i, c)) for c in chains] for i in range(len(points))
            ]
            self._finish(statement, points, [self._tree(statement, xs) for xs in parts])

    def _point(self, point: Tile, kept: int, chain: int) -> None:
        for statement in self.nest.statements:
            value, node = self._value(statement.value, point), statement.node
            if statement.reduced:
                key = statement, kept, chain
                value = self._padded(statement, value, self._width(point), self.totals[key].width)
                self.totals[key] = self._combined(statement, self.totals[key], value)
                continue
            address = self._address(statement.place, point)
            self.writer.known[node, address] = value
            if node not in self.nest.unstored:
                self.memory.store(node, address, value)

    # Formulas.

    def _value(self, formula: Formula, point: Tile) -> Register:
        key = formula, *[point[axis] for axis in formula.axes]
        if (found := self.writer.known.get(key)) is None:
            found = self.writer.known[key] = self._evaluated(formula, point)
        return found

    def _evaluated(self, formula: Formula, point: Tile) -> Register:
        writer, dtype = self.writer, formula.dtype
        match formula.op:
            case "constant":
                return literal(np.frombuffer(formula.node.detail, dtype)[0], dtype)
            case "empty":
                return literal(0, dtype)
            case "load":
                key = formula.node, self._address(formula.place, point)
                if key not in writer.known:
                    writer.known[key] = self._from_neighbours(*key) or self.memory.load(*key)
                return writer.known[key]
            case "place":
                at = self._address(formula.place, point)
                lanes = [at.constant + lane * at.stride for lane in range(at.width)]
                fixed = literals(lanes, INDEX) if at.width > 1 else literal(at.constant, INDEX)
                return self._sum([x for x in (at.scalar, at.vector, fixed) if x]) or fixed
        operands = [self._value(x, point) for x in formula.operands]
        return instructions.apply(writer, formula.op, operands, dtype)

    def _from_neighbours(self, node: Node, at: Address) -> Register | None:
        """A vector as long as a cache line nearly always straddles two, and so takes two loads.

        It is quicker to cut it from a pair that are at hand.
        """
        if at.stride != 1 or at.vector or not at.scalar or at.width * node.dtype.itemsize != LINE:
            return None
        for shift in (1, at.width - 1):
            places = (at._replace(constant=at.constant - shift + i) for i in (0, at.width))
            low, high = (self.writer.known.get((node, place)) for place in places)
            if low and high and low.width == high.width == at.width:
                return self.writer.shuffle(low, high, range(shift, shift + at.width))
        return None

    def _address(self, place: Linear, point: Tile) -> Address:
        constant, stride, terms = place.constant, 0, []
        value: Register | None
        for term, factor in place.terms:
            if isinstance(term, Formula):
                value = instructions.apply(
                    self.writer, "convert", [self._value(term, point)], INDEX
                )
            else:
                value, offset, length = point[term]
                constant, stride = constant + offset * factor, factor if length > 1 else stride
            if value is not None:
                scaled = [value, literal(factor, INDEX)]
                terms.append(
                    value
                    if factor == 1
                    else instructions.apply(self.writer, "multiply", scaled, INDEX)
                )
        scalar, vector = (
            self._sum([x for x in terms if (x.width > 1) == flag]) for flag in (False, True)
        )
        return Address(
            constant, scalar, stride, vector, self._width(point) if stride or vector else 1
        )

    def _sum(self, terms: Sequence[Register]) -> Register | None:
        def add(x: Register, y: Register) -> Register:
            return instructions.apply(self.writer, "add", [x, y], INDEX)

        return functools.reduce(add, terms) if terms else None

    # Reductions.

    def _width_across(self) -> int:
        """That of the totals, if the vectors lie along a reduced axis: a power of two."""
        if (axis := self.tiling.vector_axis) is None or axis not in self.nest.reduced:
            return 1
        return min(self.tiling.width, 2 ** (self.tiling.lengths[axis] - 1).bit_length())

    def _neutral(self, statement: Statement, width: int) -> Register:
        dtype = statement.node.dtype
        return self.writer.splat(literal(neutral(statement.node.detail[0], dtype), dtype), width)

    def _combined(self, statement: Statement, x: Register, y: Register) -> Register:
        return instructions.apply(self.writer, statement.node.detail[0], [x, y], x.dtype)

    def _tree(self, statement: Statement, parts: Sequence[Register]) -> Register:
        if len(parts) == 1:
            return parts[0]
        halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return self._combined(statement, *(self._tree(statement, half) for half in halves))

    def _padded(self, statement: Statement, value: Register, width: int, wanted: int) -> Register:
        if width == wanted:
            return value
        if width == 1:
            both = self.writer.splat(value, 2), self._neutral(statement, 2)
            return self.writer.shuffle(*both, [0] + [2] * (wanted - 1))
        both = self.writer.splat(value, width), self._neutral(statement, width)
        return self.writer.shuffle(*both, [min(lane, width) for lane in range(wanted)])

    def _finish(self, statement: Statement, points: list[Tile], totals: list[Register]) -> None:
        """Store the totals. Those of neighbouring rows are summed across their vectors together."""
        if (width := self._width_across()) == 1:
            for point, total in zip(points, totals, strict=True):
                self.memory.store(statement.node, self._address(statement.place, point), total)
            return
        addresses, start = [self._address(statement.place, point) for point in points], 0
        while start < len(points):
            first, count = addresses[start], 1
            while count < width and addresses[start + count :][:1] == [
                first._replace(constant=first.constant + count)
            ]:
                count += 1
            sums = self._across(statement, totals[start : start + count])
            self.memory.store(statement.node, first._replace(stride=1, width=count), sums)
            start += count

    def _across(self, statement: Statement, rows: list[Register]) -> Register:
        """One vector, with the total of each of these. Each round halves the entries of a row."""
        count, each = len(rows), rows[0].width
        while each > 1:
            pairs = zip(rows[::2], [*rows[1::2], rows[-1]], strict=False)
            lanes = range(rows[0].width * min(len(rows), 2))
            halves = [
                [i for i in lanes if (i % each >= each // 2) == upper] for upper in (False, True)
            ]
            rows = [
                self._combined(statement, *(self.writer.shuffle(*pair, half) for half in halves))
                for pair in pairs
            ]
            each //= 2
        return (
            rows[0]
            if rows[0].width == count
            else self.writer.shuffle(rows[0], rows[0], range(count))
        )
