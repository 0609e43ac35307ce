"""Find the stencil of a square CSR matrix, if it has one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy  # its submodules load on first use

from jaxasp._solvers.matrices.grids import Grid, Offset, box
from jaxasp._solvers.matrices.stencil import Stencil, flat_step, stencil


def _from_offsets(
    matrix: scipy.sparse.csr_array, offsets: Sequence[Offset], grid: Grid
) -> Stencil | None:
    """The stencil of a square CSR matrix, or None if it has nonzeros at other offsets."""
    size = matrix.shape[0]
    coefficients = np.zeros((len(offsets), *grid), matrix.dtype)
    found, constants = 0, []
    for coefficient, offset in zip(coefficients, offsets, strict=True):
        step = flat_step(offset, grid)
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


def _sampled_diagonals(matrix: scipy.sparse.csr_array) -> set[int]:
    """The main diagonal, and those on which a sample of the entries lies."""
    sample = np.arange(min(matrix.nnz, 4096))
    if matrix.nnz > sample.size:
        sample = np.random.default_rng(0).integers(matrix.nnz, size=sample.size)
    rows = np.searchsorted(matrix.indptr, sample.astype(matrix.indptr.dtype), side="right") - 1
    return {0, *(matrix.indices[sample] - rows).tolist()}


def as_banded(matrix: scipy.sparse.csr_array) -> Stencil | None:
    """A square CSR matrix by diagonals, or None unless they are few and mostly full."""
    size, diagonals = matrix.shape[0], sorted(_sampled_diagonals(matrix))
    if len(diagonals) > 27 or len(diagonals) * size > 2 * matrix.nnz:
        return None
    return _from_offsets(matrix, [(step,) for step in diagonals], (size,))


def as_stencil(matrix: scipy.sparse.csr_array, grid: Grid) -> Stencil | None:
    """A square CSR matrix on a grid, or None if it couples points that do not touch."""
    diagonals = _sampled_diagonals(matrix)
    likely = [offset for offset in box(grid) if flat_step(offset, grid) in diagonals]
    return _from_offsets(matrix, likely, grid) or _any_stencil(matrix, grid)


def _any_stencil(matrix: scipy.sparse.csr_array, grid: Grid) -> Stencil | None:
    """The slower way, from every entry. It also finds the axes whose ends touch."""
    entries = matrix.tocoo()
    ends = (np.unravel_index(x[entries.data != 0], grid) for x in (entries.row, entries.col))
    steps = [column - row for row, column in zip(*ends, strict=True)]
    periodic = tuple(axis for axis, step in enumerate(steps) if np.abs(step).max() > 1)
    wraps = np.any([np.abs(step) > 1 for step in steps], axis=0)
    for axis in periodic:
        steps[axis] = (steps[axis] + 1) % grid[axis] - 1
    if any(np.abs(step).max() > 1 for step in steps):
        return None
    places = np.ravel_multi_index([step + 1 for step in steps], (3,) * len(grid))
    # With its sizes swapped a grid may look periodic, but not in the pattern that it has inside.
    if np.setdiff1d(places[wraps], np.flatnonzero(np.bincount(places[~wraps]))).size:
        return None
    coefficients = np.zeros((3 ** len(grid), matrix.shape[0]), matrix.dtype)
    coefficients[places, entries.row[entries.data != 0]] = entries.data[entries.data != 0]
    offsets = box((3,) * len(grid))
    used = [k for k, offset in enumerate(offsets) if coefficients[k].any() or not any(offset)]
    coefficients = coefficients[used]
    if (coefficients == coefficients[:, :1]).all():
        coefficients = coefficients[:, :1].reshape(-1, *(1,) * len(grid))
    else:
        coefficients = coefficients.reshape(-1, *grid)
    return stencil(coefficients, [offsets[k] for k in used], grid, periodic)
