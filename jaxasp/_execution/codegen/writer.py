"""Write the text of one LLVM function. A pure instruction that is repeated is written once."""

import contextlib
import functools
import itertools
import struct
from collections import ChainMap
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxasp._execution.ir.nodes import INDEX

LANE = np.dtype(np.int32)


@functools.cache
def type_of(dtype: np.dtype, width: int = 1) -> str:
    bits = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    scalar = {32: "float", 64: "double"}[bits] if dtype.kind == "f" else f"i{bits}"
    return scalar if width == 1 else f"<{width} x {scalar}>"


def suffix_of(dtype: np.dtype, width: int) -> str:
    """A type, as it is spelled in the name of an intrinsic."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_of(dtype)
    return scalar if width == 1 else f"v{width}{scalar}"


class Register(NamedTuple):
    """A scalar or a vector, or a literal. It prints with its type, as an operand is written."""

    name: str
    dtype: np.dtype
    width: int = 1

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def literal(value: float | np.number | np.bool_, dtype: np.dtype) -> Register:
    if dtype.kind == "f":  # LLVM takes the bits of a double for either precision
        return Register(f"0x{struct.pack('>d', value).hex().upper()}", dtype)
    if dtype.kind == "b":
        return Register("true" if value else "false", dtype)
    half = 2 ** (8 * dtype.itemsize - 1)
    return Register(str((int(value) + half) % (2 * half) - half), dtype)


def literals(values: Sequence[int], dtype: np.dtype) -> Register:
    entries = ", ".join(f"{type_of(dtype)} {value}" for value in values)
    return Register(f"<{entries}>", dtype, len(values))


class Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.known: ChainMap[Hashable, Register] = (
            ChainMap()
        )  # what is at hand in the present block
        self._block, self._numbers = "entry", itertools.count()

    def new_name(self) -> str:
        return f"%v{next(self._numbers)}"

    def assign(self, instruction: str) -> str:
        self.lines.append(f"{(name := self.new_name())} = {instruction}")
        return name

    def pure(self, instruction: str, dtype: np.dtype, width: int = 1) -> Register:
        for known in self.known.maps:
            if instruction in known:
                return known[instruction]
        found = self.known[instruction] = Register(self.assign(instruction), dtype, width)
        return found

    def call_text(
        self, name: str, result: str, arguments: Sequence[Register | str], flags: str = ""
    ) -> str:
        """Each argument prints as its type and then its value."""
        texts = [*map(str, arguments)]
        types = (x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in texts)
        self.declarations[f"declare {result} @{name}({', '.join(types)})"] = None
        return f"call {flags} {result} @{name}({', '.join(texts)})"

    @contextlib.contextmanager
    def forgetting(self) -> Iterator[None]:
        """What is worked out within is not at hand afterwards."""
        self.known = self.known.new_child()
        yield
        self.known = self.known.parents

    def new_label(self) -> str:
        return f"b{next(self._numbers)}"

    def branch(
        self, flag: Register | None, if_true: str, if_false: str = "", then: str = ""
    ) -> None:
        """End this block, and go on writing in the one labelled ``then``."""
        ways = f"{flag}, label %{if_true}, label %{if_false}" if flag else f"label %{if_true}"
        self.lines += [f"br {ways}", f"{then}:"]
        self._block = then

    @contextlib.contextmanager
    def loop(self, end: int, step: int, carried: dict[Hashable, Register]) -> Iterator[Register]:
        """Count from 0, at least once. The body may replace the registers in ``carried``."""
        before, body, after = self._block, self.new_label(), self.new_label()
        self.branch(None, body, then=body)
        place, first = len(self.lines), [literal(0, INDEX), *carried.values()]
        counter, *others = phis = [x._replace(name=self.new_name()) for x in first]
        carried.update(zip(list(carried), others, strict=True))
        self.lines += [""] * len(phis)
        with self.forgetting():
            yield counter
            later = self.pure(f"add nuw nsw {counter}, {step}", INDEX)
            again = self.pure(f"icmp ult {later}, {end}", np.dtype(bool))
        for i, (phi, old, new) in enumerate(
            zip(phis, first, [later, *carried.values()], strict=True)
        ):
            sources = f"[{old.name}, %{before}], [{new.name}, %{self._block}]"
            self.lines[place + i] = f"{phi.name} = phi {phi.type} {sources}"
        self.branch(again, body, after, then=after)

    # Vectors.

    def splat(self, x: Register, width: int) -> Register:
        if x.width == width:
            return x
        kind = type_of(x.dtype, width)
        if not x.name.startswith("%"):
            return Register(f"splat ({x})", x.dtype, width)
        first = self.pure(f"insertelement {kind} poison, {x}, i32 0", x.dtype, width)
        mask = f"{type_of(LANE, width)} zeroinitializer"
        return self.pure(f"shufflevector {first}, {kind} poison, {mask}", x.dtype, width)

    def shuffle(self, x: Register, y: Register, places: Sequence[int]) -> Register:
        """Some entries of two vectors of one width, as if they were joined."""
        if len(places) == 1:
            return self.entry((x, y)[places[0] // x.width], places[0] % x.width)
        return self.pure(f"shufflevector {x}, {y}, {literals(places, LANE)}", x.dtype, len(places))

    def entry(self, x: Register, place: int) -> Register:
        return x if x.width == 1 else self.pure(f"extractelement {x}, i32 {place}", x.dtype)

    def vector(self, entries: Sequence[Register]) -> Register:
        if len(entries) == 1:
            return entries[0]
        found = Register("poison", entries[0].dtype, len(entries))
        for place, x in enumerate(entries):
            found = self.pure(f"insertelement {found}, {x}, i32 {place}", x.dtype, len(entries))
        return found
