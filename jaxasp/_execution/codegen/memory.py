"""Loads and stores, and where each buffer lies.

A small buffer that is only reached at fixed places goes on the stack, where LLVM makes registers of
it. The others share one scratch space, and take each other's room as their lives end.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxasp._execution.codegen import instructions
from jaxasp._execution.codegen.writer import (
    LANE,
    Register,
    Writer,
    literal,
    literals,
    suffix_of,
    type_of,
)
from jaxasp._execution.ir.nodes import BOOL, INDEX, Node

LINE = 64  # bytes
_BYTE = np.dtype(np.uint8)  # as which a flag is stored
_SMALL, _STACK = 2**13, 2**17  # bytes, for one buffer and for all
_FEW = 8  # entries, which are moved one by one rather than gathered


class Address(NamedTuple):
    """In entries, for each lane: ``constant + scalar + lane × stride + vector[lane]``."""

    constant: int = 0
    scalar: Register | None = None
    stride: int = 0
    vector: Register | None = None
    width: int = 1


@dataclasses.dataclass
class Period:
    """The lines of text that a nest or a loop takes."""

    start: int
    end: int = 0


@dataclasses.dataclass
class Buffer:
    pointer: str
    size: int  # in bytes
    first: Period
    last: Period
    is_indexed: bool = False
    is_hot: bool = False  # some loop reaches it at every turn


class Memory:
    """``owner`` gives the node that names a node's buffer, and ``now`` a period in its region."""

    def __init__(
        self,
        writer: Writer,
        given: dict[Node, str],
        owner: Callable[[Node], Node],
        now: Callable[[Node], Period],
    ) -> None:
        self._writer, self._given, self._owner, self._now = writer, given, owner, now
        self._buffers: dict[Node, Buffer] = {}
        self.is_hot = False  # of what is being written

    def load(self, node: Node, at: Address) -> Register:
        writer, dtype = self._writer, _BYTE if node.dtype == BOOL else node.dtype
        width, align = at.width, dtype.itemsize
        if at.vector is None and at.stride in (-1, 0, 1):
            width = width if at.stride else 1
            text = f"load {type_of(dtype, width)}, {self._first(node, at)}, align {align}"
            found = self._in_order(Register(writer.assign(text), dtype, width), at)
        elif width <= _FEW:
            lanes = (self._lane(at, lane) for lane in range(width))
            return writer.vector([self.load(node, lane) for lane in lanes])
        else:
            name, kind = (
                f"llvm.masked.gather.{suffix_of(dtype, width)}.v{width}p0",
                type_of(dtype, width),
            )
            arguments = self._each(node, at), f"i32 {align}", self._all(width), f"{kind} poison"
            found = Register(writer.assign(writer.call_text(name, kind, arguments)), dtype, width)
        return (
            found
            if node.dtype != BOOL
            else writer.pure(f"icmp ne {found}, zeroinitializer", BOOL, width)
        )

    def store(self, node: Node, at: Address, value: Register) -> None:
        writer = self._writer
        value = (
            instructions.apply(writer, "convert", [value], _BYTE) if node.dtype == BOOL else value
        )
        value, align = writer.splat(value, at.width), value.dtype.itemsize
        if at.width == 1 or (at.vector is None and at.stride in (-1, 1)):
            writer.lines.append(
                f"store {self._in_order(value, at)}, {self._first(node, at)}, align {align}"
            )
        elif at.width <= _FEW:
            for lane in range(at.width):
                self.store(node, self._lane(at, lane), writer.entry(value, lane))
        else:
            name = f"llvm.masked.scatter.{suffix_of(value.dtype, at.width)}.v{at.width}p0"
            arguments = value, self._each(node, at), f"i32 {align}", self._all(at.width)
            writer.lines.append(writer.call_text(name, "void", arguments))

    def _all(self, width: int) -> Register:
        return self._writer.splat(literal(True, BOOL), width)

    def _in_order(self, x: Register, at: Address) -> Register:
        is_backwards = at.stride == -1 and x.width > 1
        return self._writer.shuffle(x, x, range(x.width)[::-1]) if is_backwards else x

    def _lane(self, at: Address, lane: int) -> Address:
        parts = [x for x in (at.scalar, at.vector and self._writer.entry(at.vector, lane)) if x]
        scalar = (
            instructions.apply(self._writer, "add", parts, INDEX)
            if parts[1:]
            else next(iter(parts), None)
        )
        return Address(at.constant + lane * at.stride, scalar)

    def _first(self, node: Node, at: Address) -> str:
        """A pointer to the lowest of some neighbouring entries."""
        pointer = start = self._pointer(node, is_indexed=bool(at.scalar or at.vector))
        lowest = at.constant - (at.width - 1) * (at.stride == -1 and at.vector is None)
        for offset in at.scalar, literal(lowest, INDEX) if lowest else None:
            if offset is not None:
                moved = f"{step_of(node)}, ptr {pointer}, {self._scaled(start, offset)}"
                pointer = self._writer.pure(moved, INDEX).name
        return f"ptr {pointer}"

    def _scaled(self, pointer: str, offset: Register) -> Register:
        """How far apart two entries of a buffer lie, whose places differ by the offset."""
        return offset

    def _each(self, node: Node, at: Address) -> str:
        """A vector of pointers."""
        writer, dtype = self._writer, LANE if node.size < 2**30 else INDEX
        self._pointer(node, is_indexed=True)
        offsets = literals([lane * at.stride for lane in range(at.width)], dtype)
        if at.vector is not None:
            own = instructions.apply(writer, "convert", [at.vector], dtype)
            offsets = instructions.apply(writer, "add", [own, offsets], dtype)
        first = self._first(node, Address(at.constant, at.scalar))
        return f"<{at.width} x ptr> {writer.assign(f'{step_of(node)}, {first}, {offsets}')}"

    def _pointer(self, node: Node, is_indexed: bool) -> str:
        if (owner := self._owner(node)) in self._given:
            return self._given[owner]
        now = self._now(owner)
        if owner not in self._buffers:
            size = -(-owner.size * owner.dtype.itemsize // LINE) * LINE
            self._buffers[owner] = Buffer(self._writer.new_name(), size, now, now)
        buffer = self._buffers[owner]
        buffer.last, buffer.is_indexed = now, buffer.is_indexed or is_indexed
        buffer.is_hot |= self.is_hot
        return buffer.pointer

    def allocations(self, scratch: str) -> tuple[list[str], int]:
        """The lines that define the buffers, and the bytes of scratch space that they need."""
        lines, stack, others = [], 0, []
        for buffer in sorted(self._buffers.values(), key=lambda x: x.first.start):
            if not buffer.is_indexed and buffer.size <= min(_SMALL, _STACK - stack):
                lines.append(f"{buffer.pointer} = alloca [{buffer.size} x i8], align {LINE}")
                stack += buffer.size
            else:
                others.append(buffer)
        offsets, needed = allocate(others)
        for buffer, offset in zip(others, offsets, strict=True):
            lines.append(f"{buffer.pointer} = getelementptr i8, ptr {scratch}, i64 {offset}")
        return lines, needed


def allocate(buffers: list[Buffer]) -> tuple[list[int], int]:
    """Where each lies in one space, and the bytes of that."""
    offsets: dict[str, int] = {}
    taken: list[Buffer] = []
    for buffer in sorted(buffers, key=lambda x: x.first.start):
        taken, offset = [other for other in taken if other.last.end > buffer.first.start], 0
        for other in sorted(taken, key=lambda x: offsets[x.pointer]):
            if offset + buffer.size <= offsets[other.pointer]:
                break
            offset = max(offset, offsets[other.pointer] + other.size)
        taken.append(buffer)
        offsets[buffer.pointer] = offset
    ends = (offsets[buffer.pointer] + buffer.size for buffer in buffers)
    return [offsets[buffer.pointer] for buffer in buffers], max(ends, default=0)


def step_of(node: Node) -> str:
    return f"getelementptr {type_of(_BYTE if node.dtype == BOOL else node.dtype)}"
