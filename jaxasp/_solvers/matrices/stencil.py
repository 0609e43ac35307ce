"""A matrix that couples each point of a grid to a few neighbours, applied without any gather.

A banded matrix is a stencil on a grid of one dimension.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import static
from jaxasp._solvers.matrices.operators import LinearMap, Matrix, Sparse

Grid = tuple[int, ...]
Offset = tuple[int, ...]


class Stencil(Matrix):
    """``(A x)[p] = Σ coefficients[k][p] x[p + offsets[k]]``, with ``x`` zero outside the grid.

    ``coefficients`` has shape (k, *grid), or (k, 1, ...) when they are constant.
    """

    coefficients: Array
    offsets: tuple[Offset, ...] = static()
    grid: Grid = static()

    def __call__(self, x: Array) -> Array:
        """``x`` is flat or has the grid's shape, and the result follows it."""
        neighbours = shifted(x.reshape(self.grid), self.offsets)
        terms = [c * v for c, v in zip(jnp.unstack(self.coefficients), neighbours, strict=True)]
        return sum(terms[1:], terms[0]).reshape(x.shape)

    def has_equal_rows(self) -> bool:
        return self.coefficients.size == len(self.offsets)

    def stored(self) -> Array:
        return self.coefficients

    def magnitudes(self) -> "Stencil":
        return self.replace(coefficients=jnp.abs(self.coefficients))

    def by_column(self, x: Array) -> Array:
        return jnp.stack(shifted(x.reshape(self.grid), self.offsets))

    def by_row(self, y: Array) -> Array:
        return y.reshape(1, *self.grid)

    def row_sums(self, terms: Array) -> Array:
        first, *others = jnp.unstack(terms)
        return sum(others, first).ravel()

    def centre(self) -> Array:
        return self.coefficients[self.offsets.index((0,) * len(self.grid))]

    def diagonal(self) -> Array:
        return jnp.broadcast_to(self.centre(), self.grid).ravel()

    def couplings(self) -> Array:
        """The coefficients, (k, *grid), with zero for a neighbour outside the grid."""
        inside: Any = True
        for index, size in zip(_neighbours(self.offsets, self.grid), self.grid, strict=True):
            inside = inside & (index >= 0) & (index < size)
        return jnp.where(inside, self.coefficients, 0)

    def boxed(self) -> Array:
        """The couplings with shape (*box, *grid). The box is 3 wide, or 1 where the grid is."""
        full, offsets = self, box(self.grid)
        if list(self.offsets) != offsets:
            known = dict(zip(self.offsets, self.coefficients, strict=True))
            zero = jnp.zeros_like(self.coefficients[0])
            full = stencil(jnp.stack([known.get(o, zero) for o in offsets]), offsets, self.grid)
        return full.couplings().reshape(*(3 if size > 1 else 1 for size in self.grid), *self.grid)

    def entries(self) -> Sparse:
        size, count = self.shape[0], len(self.offsets)
        rows = jnp.repeat(jnp.arange(size, dtype=jnp.int32), count)
        steps = np.array([_flat(offset, self.grid) for offset in self.offsets], np.int32)
        columns = jnp.clip(rows + jnp.tile(steps, size), 0, size - 1)
        values = self.couplings().reshape(count, size).T.ravel()
        return Sparse(values, rows, columns, shape=self.shape)


def shifted(x: Array, offsets: Sequence[Offset]) -> list[Array]:
    """``x[..., p + offset]`` for each offset, and zero outside."""
    steps = np.pad(offsets, ((0, 0), (x.ndim - len(offsets[0]), 0)))
    reach = np.abs(steps).max(axis=0)
    padded = lax.pad(x, np.zeros((), x.dtype), [(r, r, 0) for r in reach])
    return [lax.slice(padded, reach + step, reach + step + x.shape) for step in steps]


def stencil(coefficients: Any, offsets: Sequence[Offset], grid: Grid) -> Stencil:
    return Stencil(coefficients, tuple(offsets), grid, shape=(math.prod(grid), math.prod(grid)))


def _flat(offset: Offset, grid: Grid) -> int:
    return sum(step * math.prod(grid[axis + 1 :]) for axis, step in enumerate(offset))


def positions(grid: Grid) -> list[Array]:
    """Each point's index along each axis."""
    return [lax.broadcasted_iota(np.int32, grid, axis) for axis in range(len(grid))]


def _neighbours(offsets: Sequence[Offset], grid: Grid) -> list[Array]:
    steps = np.array(offsets, np.int32).T.reshape(len(grid), -1, *(1,) * len(grid))
    return [index[None] + step for index, step in zip(positions(grid), steps, strict=True)]


def box(grid: Grid) -> list[Offset]:
    """The offsets of a point and of all that touch it, corners included."""
    return list(itertools.product(*[(-1, 0, 1) if size > 1 else (0,) for size in grid]))


def colours(indices: Sequence[Array], grid: Grid) -> Array:
    """Number points modulo 3 along each axis, so that no box holds a colour twice."""
    colour = jnp.zeros_like(indices[0])
    for index, size in zip(indices, grid, strict=True):
        if size > 1:
            colour = 3 * colour + lax.rem(index + 3, np.int32(3))
    return colour


def probe(product: LinearMap, grid: Grid, dtype: Any) -> Stencil:
    """Read off the stencil of a map on the grid, from one product for each colour."""
    offsets, colour = box(grid), colours(positions(grid), grid)
    responses = lax.map(
        lambda chosen: product((colour == chosen).astype(dtype)),
        jnp.arange(len(offsets), dtype=jnp.int32),
    )
    source = colours(_neighbours(offsets, grid), grid)
    coefficients = jnp.take_along_axis(responses, source, axis=0, mode="promise_in_bounds")
    return stencil(coefficients, offsets, grid)


def _from_offsets(matrix: Any, offsets: Sequence[Offset], grid: Grid) -> Stencil | None:
    """The stencil of a square CSR matrix, or None if it has nonzeros at other offsets."""
    size = matrix.shape[0]
    coefficients = np.zeros((len(offsets), *grid), matrix.dtype)
    found, constants = 0, []
    for coefficient, offset in zip(coefficients, offsets, strict=True):
        step = _flat(offset, grid)
        coefficient.reshape(-1)[max(-step, 0) : size - max(step, 0)] = matrix.diagonal(step)
        inside = coefficient[
            tuple(slice(max(-o, 0), n - max(o, 0)) for o, n in zip(offset, grid, strict=True))
        ]
        found += int(np.count_nonzero(inside))
        if (inside == inside.flat[0]).all():
            constants.append(inside.flat[0])
    if found != np.count_nonzero(matrix.data):
        return None
    if len(constants) == len(offsets):
        coefficients = np.reshape(constants, (-1, *(1,) * len(grid)))
    return stencil(coefficients, offsets, grid)


def _sampled_diagonals(matrix: Any) -> set[int]:
    """The main diagonal, and those on which a sample of the entries lies."""
    sample = np.arange(min(matrix.nnz, 4096))
    if matrix.nnz > sample.size:
        sample = np.random.default_rng(0).integers(matrix.nnz, size=sample.size)
    rows = np.searchsorted(matrix.indptr, sample.astype(matrix.indptr.dtype), side="right") - 1
    return {0, *(matrix.indices[sample] - rows).tolist()}


def as_banded(matrix: Any) -> Stencil | None:
    """A square CSR matrix by diagonals, or None unless they are few and mostly full."""
    size, diagonals = matrix.shape[0], sorted(_sampled_diagonals(matrix))
    if len(diagonals) > 27 or len(diagonals) * size > 2 * matrix.nnz:
        return None
    return _from_offsets(matrix, [(step,) for step in diagonals], (size,))


def as_stencil(matrix: Any, grid: Grid) -> Stencil | None:
    """A square CSR matrix on a grid, or None if it couples points that do not touch."""
    diagonals = _sampled_diagonals(matrix)
    likely = [offset for offset in box(grid) if _flat(offset, grid) in diagonals]
    return _from_offsets(matrix, likely, grid) or _from_offsets(matrix, box(grid), grid)
