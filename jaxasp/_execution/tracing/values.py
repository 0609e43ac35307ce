"""A JAX array as real ones: a complex number has two parts, and so has a random key."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxasp._core.jaxpr_types import Shaped
from jaxasp._execution.ir import arrays
from jaxasp._execution.ir.nodes import Node
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing.complex_numbers import Complex


class Key(tuple[Node, ...]):
    """The two words of each of Threefry's keys."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self[0].shape


Value = Any  # a Node, a Complex or a Key

KEY = "key<fry>"
_REAL = ["bool", "float32", "float64", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))]
_PARTS = {name: name for name in _REAL}
_PARTS |= {"complex64": "float32", "complex128": "float64", KEY: "uint32"}
_PART_TYPES = {name: np.dtype(part) for name, part in _PARTS.items()}
_NAMES: dict[np.dtype, str] = {}


def name_of(dtype: np.dtype) -> str:
    """NumPy takes microseconds to name a type, and this is asked at each operation."""
    return _NAMES.get(dtype) or _NAMES.setdefault(dtype, str(dtype))


def part_type(like: Shaped) -> np.dtype:
    """The type of each part of an abstract array."""
    name = name_of(like.dtype) if hasattr(like, "dtype") else str(like)
    if name not in _PART_TYPES:
        raise Unsupported(f"it uses {name} values")
    return _PART_TYPES[name]


def part_count(like: Shaped) -> int:
    return 1 if name_of(part_type(like)) == name_of(like.dtype) else 2


def parts(value: Value) -> tuple[Node, ...]:
    return (value,) if isinstance(value, Node) else tuple(value)


def joined(found: Sequence[Node]) -> Value:
    if len(found) == 1:
        return found[0]
    return Complex(*found) if found[0].dtype.kind == "f" else Key(found)


def each_part(function: Callable[..., Node], *values: Value) -> Value:
    return joined([*map(function, *map(parts, values))])


def flat(values: Iterable[Value]) -> list[Node]:
    return [part for value in values for part in parts(value)]


def regrouped(nodes: Iterable[Node], likes: Iterable[Shaped]) -> list[Value]:
    """Undo ``flat``, for values of these abstract types."""
    rest = iter(nodes)
    return [joined([next(rest) for _ in range(part_count(like))]) for like in likes]


def stored_shape(like: Shaped) -> tuple[int, ...]:
    """In memory, two parts lie side by side."""
    return (*like.shape, 2) if part_count(like) == 2 else tuple(like.shape)


def unpacked(stored: Node) -> Value:
    return joined([arrays.item(stored, len(stored.shape) - 1, place) for place in (0, 1)])


def packed(value: Value) -> Node:
    return value if isinstance(value, Node) else arrays.stack(parts(value), len(value.shape))
