"""A matrix that couples each point of a grid to a few neighbours, applied without any gather.

A banded matrix is a stencil on a grid of one dimension.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import static
from jaxasp._solvers.matrices.grids import (
    Grid,
    Offset,
    Periodic,
    box,
    colours,
    library,
    neighbours,
    positions,
    shifted,
)
from jaxasp._solvers.matrices.operators import LinearMap, Matrix, Sparse


class Stencil(Matrix):
    """``(A x)[p] = Σ coefficients[k][p] x[p + offsets[k]]``, with ``x`` zero outside the grid.

    ``coefficients`` has shape (k, *grid), or (k, 1, ...) when they are constant. A
    ``periodic`` axis has no outside.
    """

    coefficients: Array
    offsets: tuple[Offset, ...] = static()
    grid: Grid = static()
    periodic: Periodic = static(default=())

    def __call__(self, x: Array) -> Array:
        """``x`` is flat or has the grid's shape, and the result follows it."""
        values = shifted(x.reshape(self.grid), self.offsets, self.periodic)
        terms = [c * v for c, v in zip(jnp.unstack(self.coefficients), values, strict=True)]
        return sum(terms[1:], terms[0]).reshape(x.shape)

    def has_equal_rows(self) -> bool:
        return self.coefficients.size == len(self.offsets)

    def stored(self) -> Array:
        return self.coefficients

    def magnitudes(self) -> "Stencil":
        return self.replace(coefficients=jnp.abs(self.coefficients))

    def by_column(self, x: Array) -> Array:
        return library(x).stack(shifted(x.reshape(self.grid), self.offsets, self.periodic))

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
        xp = library(self.coefficients)
        inside: Array | bool = True
        indices = neighbours(self.offsets, self.grid, self.periodic, xp)
        for index, size in zip(indices, self.grid, strict=True):
            inside = inside & ((index >= 0) & (index < size))
        return xp.where(inside, self.coefficients, 0)

    def boxed(self) -> Array:
        """The couplings with shape (*box, *grid). The box is 3 wide, or 1 where the grid is."""
        full, offsets = self, box(self.grid)
        if list(self.offsets) != offsets:
            known = dict(zip(self.offsets, self.coefficients, strict=True))
            xp, zero = library(self.coefficients), 0 * self.coefficients[0]
            coefficients = xp.stack([known.get(offset, zero) for offset in offsets])
            full = self.replace(coefficients=coefficients, offsets=tuple(offsets))
        return full.couplings().reshape(*(3 if size > 1 else 1 for size in self.grid), *self.grid)

    def entries(self) -> Sparse:
        size, count = self.shape[0], len(self.offsets)
        rows = jnp.repeat(jnp.arange(size, dtype=jnp.int32), count)
        places = tuple(neighbours(self.offsets, self.grid, self.periodic))
        columns = jnp.ravel_multi_index(places, self.grid, mode="clip").reshape(count, size).T
        values = self.couplings().reshape(count, size).T.ravel()
        return Sparse(values, rows, columns.ravel().astype(jnp.int32), shape=self.shape)


def stencil(
    coefficients: Any, offsets: Sequence[Offset], grid: Grid, periodic: Periodic = ()
) -> Stencil:
    return Stencil(coefficients, tuple(offsets), grid, periodic, shape=(math.prod(grid),) * 2)


def flat_step(offset: Offset, grid: Grid) -> int:
    return sum(step * math.prod(grid[axis + 1 :]) for axis, step in enumerate(offset))


def probe(product: LinearMap, grid: Grid, periodic: Periodic, dtype: np.dtype) -> Stencil:
    """Read off the stencil of a map on the grid, from one product for each colour."""
    offsets, (colour, count) = box(grid), colours(positions(grid), grid, periodic)
    responses = lax.map(
        lambda chosen: product((colour == chosen).astype(dtype)), jnp.arange(count, dtype=jnp.int32)
    )
    source, _ = colours(neighbours(offsets, grid, periodic), grid, periodic)
    coefficients = jnp.take_along_axis(responses, source, axis=0, mode="promise_in_bounds")
    return stencil(coefficients, offsets, grid, periodic)
