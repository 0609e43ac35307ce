"""Moving between a grid and the next coarser one, which keeps points 1, 3, 5, ... of each axis.

Interpolation follows the matrix: a dropped point takes from its two neighbours in proportion to
its couplings with them. That is linear interpolation for Poisson's equation, and it also serves
for jumps in the coefficients and for the uneven spacing that an even size leaves at the edge.

A periodic axis of odd size first gains an empty point, so two of the kept points are neighbours.
It is turned by one place too, or that short gap would stay as it is on every grid.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import Pytree, static
from jaxasp._solvers.matrices.grids import Periodic, box, cut, library, padded, positions, shifted
from jaxasp._solvers.matrices.stencil import Stencil, stencil

_SAMPLE = 32  # points along an axis: several times as far as an edge's effect reaches


def _every_other(x: Array, axis: int, start: int) -> Array:
    return cut(x, axis, start, None, 2)


def _made_even(x: Array, axis: int) -> Array:
    """A periodic axis: if it is odd, an empty point, then the last, then the others."""
    return padded(padded(x, axis, 1, -1, wraps=True), axis, 1, 0) if x.shape[axis] % 2 else x


class _Axis(Pytree):
    """Halves one axis. Dropped point 2i lies between coarse points i − 1 and i."""

    weights: Array  # of those two
    axis: int = static()
    size: int = static()
    wraps: bool = static()

    def interpolate(self, coarse: Array) -> Array:
        axis, extra = self.axis, 0 if self.wraps else self.size % 2
        kept, before = (
            padded(coarse, axis, 0, extra),
            padded(coarse, axis, 1, extra - 1, self.wraps),
        )
        dropped = self.weights[0] * before + self.weights[1] * kept
        woven = lax.collapse(jnp.stack([dropped, kept], axis + 1), axis, axis + 2)
        if self.wraps and self.size % 2:
            return padded(cut(woven, axis, 1), axis, -1, 1, wraps=True)
        return cut(woven, axis, 0, self.size)

    def restrict(self, fine: Array) -> Array:
        axis, extra = self.axis, 0 if self.wraps else self.size % 2
        fine = _made_even(fine, axis) if self.wraps else fine
        dropped = _every_other(fine, axis, 0)
        from_before = padded(self.weights[1] * dropped, axis, 0, -extra)
        from_after = padded(self.weights[0] * dropped, axis, -1, 1 - extra, self.wraps)
        return _every_other(fine, axis, 1) + from_before + from_after


class Transfer(Pytree):
    """Interpolation ``I``, one axis at a time, and its transpose."""

    axes: tuple[_Axis, ...]

    def interpolate(self, x: Array) -> Array:
        for axis in reversed(self.axes):
            x = axis.interpolate(x)
        return x

    def restrict(self, r: Array) -> Array:
        for axis in self.axes:
            r = axis.restrict(r)
        return r


def _weights(dropped: Array, axis: int, size: int, periodic: Periodic) -> Array:
    """Of the neighbours before and after each dropped point."""
    xp = library(dropped)
    totals = xp.abs(sum((dropped[:, k] for k in range(1, dropped.shape[1])), dropped[:, 0]))
    pull, own = totals[0] + totals[2], totals[1]
    if axis not in periodic:
        # Beside a boundary one neighbour is missing, and the diagonal tells how hard it pulls.
        index = 2 * positions(own.shape, xp)[axis]
        pull = xp.maximum(pull, xp.where((index == 0) | (index == size - 1), own, 0))
    weights = _every_other(totals, 0, 0) / xp.where(pull > 0, pull, 1)[None]
    # On a line that runs along a boundary, that pull distorts them: copy the next line's weights.
    for other, length in enumerate(own.shape):
        if other != axis and other not in periodic and length > 2:
            lines = xp.arange(length).clip(1, length - 2)
            weights = weights.take(lines, other + 1, mode="clip")
    return weights


def _halve(C: Array, axis: int, periodic: Periodic) -> tuple[_Axis, Array]:
    """Halve one axis of the couplings ``C``, whose shape is (*box, *grid)."""
    xp, dimension, wraps = library(C), C.ndim // 2, axis in periodic
    widths, size = C.shape[:dimension], C.shape[dimension + axis]
    across = widths[:axis] + widths[axis + 1 :]
    # Axes: the offset along this axis, the offset across it, and the grid, made odd in size.
    C = xp.moveaxis(C, axis, 0).reshape(3, -1, *C.shape[dimension:])
    C = _made_even(C, axis + 2) if wraps else C
    C = padded(C, axis + 2, 0, 1 - C.shape[axis + 2] % 2, wraps)
    dropped, kept = _every_other(C, axis + 2, 0), _every_other(C, axis + 2, 1)
    weights = _weights(dropped, axis, size, periodic)

    # Iᵀ A I, written out. Row i takes in the dropped rows before and after it.
    sideways = box((*widths[:axis], 1, *widths[axis + 1 :]))
    to_left, to_right = xp.stack(shifted(weights, sideways, periodic), axis=1)
    leftward, rightward = dropped[0] + dropped[1] * to_left, dropped[2] + dropped[1] * to_right

    def before(x: Array) -> Array:
        return cut(x, axis + 1, 0, -1)

    def after(x: Array) -> Array:
        return cut(x, axis + 1, 1)

    from_before, from_after = before(weights[1:]), after(weights[:1])
    lower = kept[0] * before(to_left) + from_before * before(leftward)
    upper = kept[2] * after(to_right) + from_after * after(rightward)
    centre = kept[1] + kept[0] * before(to_right) + kept[2] * after(to_left)
    centre += from_before * before(rightward) + from_after * after(leftward)
    index, count = positions(centre.shape, xp)[axis + 1], centre.shape[axis + 1]
    if wraps and size % 2:  # across the empty point
        lower += xp.where(index == 0, kept[0], 0)
        upper += xp.where(index == count - 1, kept[2], 0)
    if count > 1:
        coarse = xp.stack([lower, centre, upper])
    else:
        coarse = (lower + centre + upper if wraps else centre)[None]
    coarse = xp.moveaxis(coarse.reshape(-1, *across, *centre.shape[1:]), 0, axis)
    weights = weights if size % 2 and not wraps else before(weights)
    return _Axis(weights, axis, size, wraps), coarse


def coarsen(A: Stencil) -> tuple[Transfer, Stencil]:
    """The transfer to the next grid, and the Galerkin matrix ``Iᵀ A I`` there."""
    C, axes = A.boxed(), []
    for axis, size in enumerate(A.grid):
        if size > 1:
            transfer, C = _halve(C, axis, A.periodic)
            axes.append(transfer)
    grid = C.shape[len(A.grid) :]
    return Transfer(tuple(axes)), stencil(C.reshape(-1, *grid), box(grid), grid, A.periodic)


def coarsen_uniform(A: Stencil) -> tuple[Transfer, Stencil]:
    """`coarsen` where rows differ only near the edges: on a small grid, which is then stretched."""
    small = tuple(min(size, _SAMPLE + size % 2) for size in A.grid)
    removed = np.subtract(A.grid, small)
    sample = A.coefficients if A.has_equal_rows() else _stretched(A.coefficients, -removed)
    transfer, coarse = coarsen(stencil(sample, A.offsets, small, A.periodic))

    def restored(move: _Axis) -> _Axis:
        gains = np.where(np.arange(len(small)) <= move.axis, removed // 2, removed)
        return move.replace(weights=_stretched(move.weights, gains), size=A.grid[move.axis])

    C = _stretched(coarse.coefficients, removed // 2)
    return Transfer(tuple(map(restored, transfer.axes))), stencil(
        C, coarse.offsets, C.shape[1:], A.periodic
    )


def _stretched(x: Array, gains: np.ndarray) -> Array:
    """Repeat the middle of each axis but the first, or cut it out where the gain is negative."""
    for axis, gain in reversed([*enumerate(gains, 1)]):
        index, half = np.arange(x.shape[axis] + gain), (x.shape[axis] + min(gain, 0)) // 2
        x = x.take(np.where(index < half, index, np.maximum(index - gain, half)), axis)
    return x
