"""Arrays on a grid. These take NumPy's as well as JAX's, so that a set-up needs no compilation.

Here and in multigrid's set-up, ``Array`` stands for either kind.
"""

import itertools
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Grid = tuple[int, ...]
Offset = tuple[int, ...]
Periodic = tuple[int, ...]  # the axes that wrap round


def library(x: Array | np.ndarray | np.generic) -> ModuleType:
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def quotient(numerator: Array | float, denominator: Array) -> Array:
    """0 where the denominator is."""
    xp, zero = library(denominator), denominator == 0
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


def cut(x: Array, axis: int, start: int | None, stop: int | None = None, step: int = 1) -> Array:
    if library(x) is np:
        return x[(slice(None),) * axis + (slice(start, stop, step),)]
    return lax.slice_in_dim(x, start, stop, step, axis)


def padded(x: Array, axis: int, before: int, after: int, wraps: bool = False) -> Array:
    """Extend an axis by zeros, or from its other end. A negative count trims it."""
    xp, size = library(x), x.shape[axis]
    if xp is jnp and not wraps:
        widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(x.ndim)]
        return lax.pad(x, np.zeros((), x.dtype), widths)

    def zeros(count: int) -> np.ndarray:
        return np.zeros((*x.shape[:axis], max(count, 0), *x.shape[axis + 1 :]), x.dtype)

    ends = cut(x, axis, size - max(before, 0)), cut(x, axis, 0, max(after, 0))
    first, last = ends if wraps else (zeros(before), zeros(after))
    kept = cut(x, axis, max(-before, 0), size + min(after, 0))
    return xp.concatenate([first, kept, last], axis) if max(before, after) > 0 else kept


def shifted(x: Array, offsets: Sequence[Offset], periodic: Periodic = ()) -> list[Array]:
    """``x[..., p + offset]`` for each offset, and zero outside."""
    lead = x.ndim - len(offsets[0])
    steps = np.pad(offsets, ((0, 0), (lead, 0)))
    reach, shape = np.abs(steps).max(axis=0), x.shape
    margins = [(0, 0) if axis - lead in periodic else (r, r) for axis, r in enumerate(reach)]
    for axis in (lead + axis for axis in periodic):
        x = padded(x, axis, reach[axis], reach[axis], wraps=True)
    if (xp := library(x)) is np:
        x = xp.pad(x, margins)
        return [x[tuple(map(slice, reach + step, reach + step + shape))] for step in steps]
    x = lax.pad(x, np.zeros((), x.dtype), [(margin, margin, 0) for margin, _ in margins])
    return [lax.slice(x, reach + step, reach + step + shape) for step in steps]


def positions(grid: Grid, xp: ModuleType = jnp) -> list[Array]:
    """Each point's index along each axis, or for NumPy what broadcasts to that."""
    if xp is np:
        return [*xp.indices(grid, np.int32, sparse=True)]
    return [lax.broadcasted_iota(np.int32, grid, axis) for axis in range(len(grid))]


def neighbours(
    offsets: Sequence[Offset], grid: Grid, periodic: Periodic, xp: ModuleType = jnp
) -> list[Array]:
    """For each axis, the index of each point's neighbour at each offset."""
    steps = np.array(offsets, np.int32).T.reshape(len(grid), -1, *(1,) * len(grid))
    indices = [index[None] + step for index, step in zip(positions(grid, xp), steps, strict=True)]
    return [x % grid[axis] if axis in periodic else x for axis, x in enumerate(indices)]


def box(grid: Grid) -> list[Offset]:
    """The offsets of a point and of all that touch it, corners included."""
    return list(itertools.product(*[(-1, 0, 1) if size > 1 else (0,) for size in grid]))


def colours(indices: Sequence[Array], grid: Grid, periodic: Periodic) -> tuple[Array, int]:
    """Number points modulo 3 along each axis, so that no box holds a colour twice. And the count.

    The points left over on a periodic axis have colours of their own.
    """
    colour, count = jnp.zeros_like(indices[0]), 1
    for axis, (index, size) in enumerate(zip(indices, grid, strict=True)):
        if size > 1:
            own, spare = lax.rem(index + 3, np.int32(3)), size % 3 * (axis in periodic)
            own = jnp.where(index < size - spare, own, own + 3) if spare else own
            colour, count = (3 + spare) * colour + own, (3 + spare) * count
    return colour, count
