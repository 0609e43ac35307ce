"""Choose how a nest runs: the axis that goes into vectors, and the tile that one turn covers."""

import math
from typing import NamedTuple

from jaxasp._execution.codegen.fusion import Nest
from jaxasp._execution.codegen.statements import Formula, Linear
from jaxasp._execution.ir.nodes import Node
from jaxasp._execution.scheduling.sizing import fits_a_thread

# These are empirical, in instructions or in vectors.
_STRAIGHT, _SHORT = 256, 80  # instructions, up to which a hot nest has no loops, and any nest
_A_TURN = 150  # instructions, up to which a turn is made longer
_LONG_CHAIN = 60  # operations, as in a random draw, past which a processor cannot overlap turns
_CHAINS = 8  # sums that must be under way at once to keep the adders busy
_GATHER, _SCATTER, _ACROSS = 1.5, 2, 4  # for each entry moved alone; for each sum across a vector
_IN_REGISTERS = 2048  # bytes
_WRITTEN_OUT = 4000  # instructions, at most, for a nest of a thread


class Tiling(NamedTuple):
    lengths: list[int]  # the domain's, but with some axes merged into the next
    vector_axis: int | None
    width: int  # of a vector
    tile: list[int]
    chains: int  # partial results for each entry of a reduction
    spare: int = 0  # registers, for values that a loop does not change


def fits_vector_registers(node: Node) -> bool:
    return node.size * node.dtype.itemsize <= _IN_REGISTERS


def for_a_thread(nest: Nest) -> Tiling:
    """The whole is written out, or else a row, if that lets its arrays stay in registers."""
    lengths, sums = list(nest.domain), sum(bool(x.reduced) for x in nest.statements)
    work = 1 + sum(bool(x.operands) for statement in nest.statements for x in statement.formulas)
    rows = [1] * (len(lengths) - 1)
    tiles = (x for x in (lengths, rows + lengths[-1:]) if fits_a_thread(x))
    tile = next((x for x in tiles if work * math.prod(x) <= _WRITTEN_OUT or not x), None)
    if tile is None:
        tile = [*rows, max(1, min(lengths[-1], _CHAINS, _A_TURN // work))]
    apart = sums * math.prod(n for k, n in enumerate(tile) if k not in nest.reduced)
    chains = min(2 // max(apart, 1), math.prod(tile[k] for k in nest.reduced) // _CHAINS)
    return Tiling(lengths, None, 1, tile, max(chains, 1), spare=2 * max(tile, default=0) + 8)


def choose(nest: Nest, vector_bytes: int, is_hot: bool) -> Tiling:
    if not nest.domain:
        return Tiling([], None, 1, [], 1)
    formulas = [x for statement in nest.statements for x in statement.formulas]
    loads = {
        (x.node, x.place): x for x in formulas if x.op == "load" and x.node not in nest.unstored
    }
    stores = [x.place for x in nest.statements if x.node not in nest.unstored]
    work = sum(bool(x.operands) for x in formulas) + len(loads) + len(stores)
    data = [x.node for x in nest.statements if x.node not in nest.unstored]
    data += [x.node for x in formulas if _is_data(x) and x.node not in nest.unstored]
    width = vector_bytes // max([4, *(x.dtype.itemsize for x in data)])
    lengths = _merged(nest, stores + [x.place for x in formulas], width)

    def cost(axis: int) -> float:
        length = lengths[axis]
        apart = _GATHER * sum(place.stride(axis) not in (-1, 0, 1) for _, place in loads)
        apart += _SCATTER * sum(place.stride(axis) not in (-1, 0, 1) for place in stores)
        vectors = math.prod(lengths) / length * -(-length // width)
        sums = math.prod(n for k, n in enumerate(lengths) if k not in nest.reduced)
        return vectors * (work + apart * min(length, width)) + _ACROSS * sums * (
            axis in nest.reduced
        )

    axis = min((k for k in reversed(range(len(lengths))) if lengths[k] > 1), key=cost)
    is_long_chain = work > _LONG_CHAIN and not nest.reduced and vector_bytes <= 32
    if is_long_chain and lengths[axis] >= 2 * width:
        width *= 2  # LLVM halves each instruction again, so that two chains are under way at once
    counts = [-(-n // width) if k == axis else n for k, n in enumerate(lengths)]
    each = cost(axis) / math.prod(counts)
    sums = sum(bool(x.reduced) for x in nest.statements)
    if math.prod(counts) <= 2 or cost(axis) <= (_STRAIGHT if is_hot else _SHORT):
        tile = counts
    else:
        tile = _tile(counts, axis, nest.reduced, each, sums, width)
    apart = sums * math.prod(n for k, n in enumerate(tile) if k not in nest.reduced)
    chains = min(_CHAINS // max(apart, 1), math.prod(tile[k] for k in nest.reduced))
    chains = min(chains, math.prod(counts[k] for k in nest.reduced) // 2)
    tile = [min(n * width, lengths[k]) if k == axis else n for k, n in enumerate(tile)]
    return Tiling(lengths, axis, width, tile, max(chains, 1), 6 if vector_bytes == 32 else 12)


def _is_data(formula: Formula) -> bool:
    """Indices are wide, and do not set the width of a vector."""
    return bool(formula.axes) and (formula.op == "load" or formula.dtype.kind == "f")


def _merged(nest: Nest, places: list[Linear], width: int) -> list[int]:
    """Where short rows follow each other in every array, they run as one long row."""
    lengths = list(nest.domain)
    for k in range(len(lengths) - 1):
        strides = [(place.stride(k), place.stride(k + 1)) for place in places]
        follow = all(b is not None and a == b * nest.domain[k + 1] for a, b in strides)
        is_alike = (k in nest.reduced) == (k + 1 in nest.reduced)
        if follow and is_alike and lengths[k + 1] % width and math.prod(lengths) > width**2:
            lengths[k : k + 2] = 1, lengths[k] * lengths[k + 1]
    return lengths


def _tile(
    counts: list[int], axis: int, reduced: tuple[int, ...], each: float, sums: int, width: int
) -> list[int]:
    """In vectors. It grows first along what is kept, since those points share their loads."""
    tile, kept = [1] * len(counts), [k for k in reversed(range(len(counts))) if k not in reduced]
    room = max(_CHAINS // sums, 1) if sums else 4
    if axis in reduced and kept:  # so many rows are summed across their vectors together
        room = max(room, width // sums)
    room = min(room, max(int(_A_TURN / each), 1))
    for k in [axis] * (axis in kept) + [k for k in kept if k != axis] + [*reversed(reduced)]:
        fits = counts[k] <= room
        tile[k] = counts[k] if fits else 2 ** (room.bit_length() - 1)
        room //= tile[k]
    return tile
