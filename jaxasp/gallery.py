"""Model problems for the solvers, as SciPy CSR arrays.

``shape`` counts the interior points along 1, 2 or 3 axes, and they are numbered in C order. The
grid spacing is 1 and the boundary values are 0: for a spacing h, multiply ``b`` by h². ``dtype``
defaults to JAX's default float.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax.typing import DTypeLike

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_number
from jaxasp._solvers.multigrid.cycle import read_grid

__all__ = ["convection_diffusion", "diffusion", "poisson"]


def poisson(shape: Any, *, dtype: DTypeLike | None = None) -> scipy.sparse.csr_array:
    """``−∇²u`` by central differences. It is symmetric and positive definite.

    Example:
        >>> print(asp.gallery.poisson(3).toarray())
        [[ 2. -1.  0.]
         [-1.  2. -1.]
         [ 0. -1.  2.]]
    """
    grid = read_grid(shape)
    return _assemble(grid, [(1.0, 1.0)] * len(grid), dtype)


def diffusion(conductivity: Any, *, dtype: DTypeLike | None = None) -> scipy.sparse.csr_array:
    """``−∇·(k ∇u)``, for a positive ``conductivity`` k given at each point of the grid.

    Two neighbours are coupled by the harmonic mean of their values, and a point to the boundary
    by its own value. The matrix is symmetric and positive definite.

    Example:
        >>> print(asp.gallery.diffusion([1, 3]).toarray())
        [[ 2.5 -1.5]
         [-1.5  4.5]]
    """
    check_number("conductivity", conductivity, above=0)
    k = np.asarray(as_array("conductivity", conductivity), float)
    grid, couplings = read_grid(k.shape), []
    for axis, size in enumerate(grid):
        sides = (k.take(np.arange(size) + step, axis, mode="clip") for step in (-1, 1))
        couplings.append(tuple(2 / (1 / k + 1 / side) for side in sides))
    return _assemble(grid, couplings, dtype)


def convection_diffusion(
    shape: Any, velocity: Any, *, dtype: DTypeLike | None = None
) -> scipy.sparse.csr_array:
    """``−∇²u + v·∇u`` by upwind differences, with one ``velocity`` for each axis. Not symmetric.

    Example:
        >>> print(asp.gallery.convection_diffusion(2, [3]).toarray())
        [[ 5. -1.]
         [-4.  5.]]
    """
    grid = read_grid(shape)
    check_number("velocity", velocity)
    speeds = np.atleast_1d(np.asarray(velocity, float))
    if speeds.shape != (len(grid),):
        raise ValueError(f"velocity must have one value for each axis of {grid}, got {velocity!r}.")
    return _assemble(grid, [(1 + max(v, 0), 1 + max(-v, 0)) for v in speeds], dtype)


def _assemble(grid: tuple[int, ...], couplings: list[Any], dtype: Any) -> scipy.sparse.csr_array:
    """``couplings[axis]`` ties each point to the one before it and to the one after it."""
    size = math.prod(grid)
    diagonals = {0: np.broadcast_to(sum(map(sum, couplings)), grid).ravel()}
    for axis, pair in enumerate(couplings):
        if grid[axis] > 1:
            stride = math.prod(grid[axis + 1 :])
            before, after = (-np.broadcast_to(side, grid) for side in pair)
            before.swapaxes(0, axis)[0] = after.swapaxes(0, axis)[-1] = 0
            diagonals[-stride], diagonals[stride] = before.ravel()[stride:], after.ravel()[:-stride]
    return scipy.sparse.diags_array(
        list(diagonals.values()),
        offsets=list(diagonals),
        shape=(size, size),
        format="csr",
        dtype=jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype,
    )
