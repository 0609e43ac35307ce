"""Reading, writing and reducing, and the rearrangements that are made of them.

``read`` and ``write`` clamp every index that is not proved to be in range. All of a kernel's
memory is reached through them, so no input can take it outside its buffers.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxasp._execution.ir import bounds
from jaxasp._execution.ir.nodes import (
    INDEX,
    Node,
    Shape,
    constant,
    convert,
    empty,
    filled,
    maximum,
    minimum,
    unfilled,
)


class Index(NamedTuple):
    """A place along one axis, at each point ``i`` of a domain: ``start + Σ step·i[axis] + offset``.

    ``steps`` has pairs of an axis and a step. The offset is a scalar, or has the domain's shape.
    """

    start: int = 0
    steps: tuple[tuple[int, int], ...] = ()
    offset: Node | None = None

    def reach(self, domain: Shape) -> tuple[int, int]:
        """The first and the last place, but for the offset."""
        moves = [step * (domain[axis] - 1) for axis, step in self.steps]
        return self.start + sum(min(x, 0) for x in moves), self.start + sum(
            max(x, 0) for x in moves
        )


def along(axis: int, start: int = 0, step: int = 1, offset: Node | None = None) -> Index:
    return Index(int(start), ((axis, int(step)),), offset)


def indices_of(node: Node) -> list[Index]:
    """Those of a read or a write, whose offsets are its last inputs."""
    offsets = iter(node.inputs[1 if node.op == "read" else 2 :])
    return [
        Index(start, steps, next(offsets) if moves else None) for start, steps, moves in node.detail
    ]


def clamp(offset: Node, least: int, most: int) -> Node:
    if offset.dtype == np.uint64:
        offset = minimum(offset, max(most, 0))
    is_narrow = offset.dtype == np.int32 and max(abs(least), abs(most)) < 2**31
    return minimum(maximum(offset if is_narrow else convert(offset, INDEX), least), most)


def _in_range(index: Index, domain: Shape, length: int) -> Index:
    index = index._replace(steps=tuple((a, step) for a, step in index.steps if domain[a] > 1))
    first, last = index.reach(domain)
    if last - first >= length or (index.offset is None and (first < 0 or last >= length)):
        raise IndexError(f"Places {first} to {last} do not lie in an axis of {length}.")
    if index.offset is None:
        return index
    offset = unfilled(clamp(index.offset, -first, length - 1 - last))
    if offset.op == "constant":
        return _in_range(Index(index.start + offset.bounds[0], index.steps), domain, length)
    return index._replace(offset=offset)


def _whole(shape: Shape) -> list[Index]:
    return [along(axis) if length > 1 else Index() for axis, length in enumerate(shape)]


def _node(op: str, inputs: tuple[Node, ...], shape: Shape, indices: list[Index]) -> Node:
    offsets = tuple(index.offset for index in indices if index.offset is not None)
    detail = tuple((index.start, index.steps, index.offset is not None) for index in indices)
    known = inputs[0].bounds if op == "read" else None
    return Node(op, inputs + offsets, shape, inputs[0].dtype, detail, known)


def read(x: Node, shape: Shape, indices: Iterable[Index]) -> Node:
    """The array of this shape whose entries lie at these indices of ``x``."""
    if not math.prod(shape):
        return empty(shape, x.dtype)
    checked = [_in_range(index, shape, n) for index, n in zip(indices, x.shape, strict=True)]
    if not unfilled(x).shape:
        return filled(unfilled(x), shape)
    if shape == x.shape and checked == _whole(shape):
        return x
    places = x.inputs[0] if x.op == "convert" else x
    if places.op == "iota" and math.prod(shape) == 1:  # arithmetic on a step's number stays in view
        start, _, offset = checked[places.detail]
        place = reshape(offset, ()) + start if offset else constant(start, INDEX)
        return filled(convert(place, x.dtype), shape)
    return _from_a_piece(x, shape, checked) or _node("read", (x,), shape, checked)


def _from_a_piece(x: Node, shape: Shape, indices: list[Index]) -> Node | None:
    """A read that lies within one piece of a concatenation needs only that piece."""
    if x.op != "write" or any(index.offset for index in indices):
        return None
    pieces = []
    while x.op == "write":
        places, piece = indices_of(x), x.inputs[1]
        if [place._replace(start=0) for place in places] != _whole(piece.shape):
            return None
        pieces.append((piece, [place.start for place in places]))
        x = x.inputs[0]
    for piece, corner in pieces if x.op == "empty" else []:
        moved = [i._replace(start=i.start - n) for i, n in zip(indices, corner, strict=True)]
        spans = [(*i.reach(shape), n) for i, n in zip(moved, piece.shape, strict=True)]
        if all(first >= 0 and last < n for first, last, n in spans):
            return read(piece, shape, moved)
        if all(last >= 0 and first < n for first, last, n in spans):
            break
    return None


def write(base: Node, piece: Node, indices: Iterable[Index]) -> Node:
    """``base``, with the entries of a piece at these indices, no two of which may coincide."""
    if not piece.size:
        return base
    pairs = zip(indices, base.shape, strict=True)
    checked = [_in_range(index, piece.shape, n) for index, n in pairs]
    if piece.shape == base.shape and checked == _whole(base.shape):
        return piece
    return _node("write", (base, piece), base.shape, checked)


def neutral(op: str, dtype: np.dtype) -> float | np.number | np.bool_:
    """The value that leaves another as it is under this operation."""
    least, most = bounds.of_type(dtype) or (-np.inf, np.inf)
    if op == "and":
        return ~dtype.type(0)
    return {"add": 0, "or": 0, "xor": 0, "multiply": 1, "maximum": least, "minimum": most}[op]


def reduce(op: str, x: Node, axes: Iterable[int]) -> Node:
    """Combine the entries along some axes by an elementwise operation, in any order."""
    axes = tuple(sorted(axes))
    shape = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
    if not x.size:
        return filled(constant(neutral(op, x.dtype), x.dtype), shape)
    if math.prod(shape) == x.size:
        return reshape(x, shape)
    known = x.bounds if op in ("maximum", "minimum") else None
    return Node("reduce", (x,), shape, x.dtype, (op, axes), known)


def iota(shape: Shape, axis: int) -> Node:
    """Each entry's own place along an axis."""
    if shape[axis] == 1 or not math.prod(shape):
        return filled(constant(0, INDEX), shape)
    return Node("iota", (), shape, INDEX, axis, (0, shape[axis] - 1))


def broadcast(x: Node, shape: Shape, axes: Iterable[int]) -> Node:
    """Each axis of ``x`` becomes the given one of a new shape. So this also transposes."""
    pairs = zip(axes, x.shape, strict=True)
    return read(x, shape, [along(axis) if length > 1 else Index() for axis, length in pairs])


def window(x: Node, axis: int, start: int, length: int) -> Node:
    shape = (*x.shape[:axis], int(length), *x.shape[axis + 1 :])
    return read(x, shape, [along(k, start * (k == axis)) for k in range(len(shape))])


def _slab(rank: int, axis: int, place: Node | int) -> list[Index]:
    at = Index(offset=place) if isinstance(place, Node) else Index(place)
    return [*map(along, range(axis)), at, *map(along, range(axis, rank - 1))]


def item(x: Node, axis: int, place: Node | int) -> Node:
    """``x[place]``, along any axis."""
    return read(x, x.shape[:axis] + x.shape[axis + 1 :], _slab(len(x.shape), axis, place))


def with_item(x: Node, axis: int, place: Node | int, value: Node) -> Node:
    return write(x, value, _slab(len(x.shape), axis, place))


def concatenate(pieces: Sequence[Node], axis: int) -> Node:
    shape = list(pieces[0].shape)
    shape[axis], start = sum(piece.shape[axis] for piece in pieces), 0
    whole = empty(tuple(shape), pieces[0].dtype)
    for piece in pieces:
        whole = write(whole, piece, [along(k, start * (k == axis)) for k in range(len(shape))])
        start += piece.shape[axis]
    return whole


def stack(pieces: Sequence[Node], axis: int) -> Node:
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return concatenate([reshape(piece, shape) for piece in pieces], axis)


def reshape(x: Node, shape: Shape) -> Node:
    if not x.size or not unfilled(x).shape:
        return filled(unfilled(x), shape)
    if (indices := _split(x.shape, shape)) is not None:
        return read(x, shape, indices)
    if (indices := _split(shape, x.shape)) is not None:
        return write(empty(shape, x.dtype), x, indices)
    return reshape(reshape(x, (x.size,)), shape)


def _split(coarse: Shape, fine: Shape) -> list[Index] | None:
    """Each coarse axis in terms of fine ones, or None if it is not a run of them."""
    indices, axis = [], 0
    for length in coarse:
        steps = []
        while length > 1:
            length, rest = divmod(length, fine[axis])
            if rest:
                return None
            steps.append((axis, length))
            axis += 1
        indices.append(Index(0, tuple(steps)))
    return indices
