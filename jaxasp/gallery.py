"""Model problems for the solvers, as SciPy CSR arrays.

``shape`` counts the unknowns along 1, 2 or 3 axes, and they are numbered in C order. The
grid spacing is 1: for a spacing h, multiply ``b`` by h². ``dtype`` defaults to JAX's default float.

``edges`` is one word, or one for each axis: ``"dirichlet"`` (the values just outside are 0),
``"neumann"`` (nothing flows out) or ``"periodic"``. With no Dirichlet axis the matrix is singular.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Literal

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_choice, check_number
from jaxasp._solvers.multigrid.cycle import read_grid

__all__ = ["convection_diffusion", "diffusion", "poisson"]


def poisson(
    shape: int | Iterable[int],
    *,
    dtype: DTypeLike | None = None,
    edges: str | Sequence[str] = "dirichlet",
) -> scipy.sparse.csr_array:
    """``−∇²u`` by central differences. It is symmetric and positive semidefinite.

    ``edges`` is ``"dirichlet"``, ``"neumann"`` or ``"periodic"``, or one of them for each axis. A
    Neumann edge lies half a step outside the last point, whose row loses that neighbour.

    Example:
        >>> print(asp.gallery.poisson(3).toarray())
        [[ 2. -1.  0.]
         [-1.  2. -1.]
         [ 0. -1.  2.]]
    """
    grid = read_grid(shape)
    return _assemble(grid, [(1.0, 1.0)] * len(grid), dtype, edges)


def diffusion(
    conductivity: ArrayLike,
    *,
    dtype: DTypeLike | None = None,
    edges: str | Sequence[str] = "dirichlet",
) -> scipy.sparse.csr_array:
    """``−∇·(k ∇u)``, for a positive ``conductivity`` k given at each point of the grid.

    Two neighbours are coupled by the harmonic mean of their values, and a point to the boundary
    by its own value. The matrix is symmetric and positive semidefinite. ``edges`` is as in
    `poisson`.

    Example:
        >>> print(asp.gallery.diffusion([1, 3]).toarray())
        [[ 2.5 -1.5]
         [-1.5  4.5]]
    """
    check_number("conductivity", conductivity, above=0)
    k = np.asarray(as_array("conductivity", conductivity), float)
    grid, couplings = read_grid(k.shape), []
    for axis, (size, edge) in enumerate(zip(grid, _each_edge(edges, grid), strict=True)):
        mode: Literal["wrap", "clip"] = "wrap" if edge == "periodic" else "clip"
        sides = (k.take(np.arange(size) + step, axis, mode=mode) for step in (-1, 1))
        couplings.append(tuple(2 / (1 / k + 1 / side) for side in sides))
    return _assemble(grid, couplings, dtype, edges)


def convection_diffusion(
    shape: int | Iterable[int],
    velocity: ArrayLike,
    *,
    dtype: DTypeLike | None = None,
    edges: str | Sequence[str] = "dirichlet",
) -> scipy.sparse.csr_array:
    """``−∇²u + v·∇u`` by upwind differences, with one ``velocity`` for each axis. Not symmetric.

    ``edges`` is as in `poisson`.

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
    return _assemble(grid, [(1 + max(v, 0), 1 + max(-v, 0)) for v in speeds], dtype, edges)


def _each_edge(edges: str | Sequence[str], grid: tuple[int, ...]) -> list[str]:
    words = list(edges) if isinstance(edges, list | tuple) else [edges] * len(grid)
    if len(words) != len(grid):
        raise ValueError(f"edges must be one word, or one for each axis of {grid}, got {edges!r}.")
    for word in words:
        check_choice("edges", word, ("dirichlet", "neumann", "periodic"))
    return [str(word) for word in words]


def _assemble(
    grid: tuple[int, ...],
    couplings: Sequence[Sequence[float | np.ndarray]],
    dtype: DTypeLike | None,
    edges: str | Sequence[str],
) -> scipy.sparse.csr_array:
    """``couplings[axis]`` ties each point to the one before it and to the one after it."""
    size = math.prod(grid)
    diagonals: dict[int, np.ndarray] = collections.defaultdict(lambda: np.zeros(grid))
    diagonals[0] += sum(map(sum, couplings))
    for axis, edge in enumerate(_each_edge(edges, grid)):
        stride, length = math.prod(grid[axis + 1 :]), grid[axis]
        for side, step, end in zip(couplings[axis], (-1, 1), (0, length - 1), strict=True):
            is_out = np.indices(grid, sparse=True)[axis] == end
            diagonals[step * stride] -= side * ~is_out
            if edge != "dirichlet":  # the point outside is this one, or that at the other end
                diagonals[-step * stride * (length - 1) * (edge == "periodic")] -= side * is_out
    used = {
        k: x.ravel()[max(-k, 0) : size - max(k, 0)] for k, x in diagonals.items() if abs(k) < size
    }
    return scipy.sparse.diags_array(
        list(used.values()),
        offsets=list(used),
        shape=(size, size),
        format="csr",
        dtype=jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype,
    )
