"""Moving between a grid and the next coarser one, which keeps points 1, 3, 5, ... of each axis.

Interpolation follows the matrix: a dropped point takes from its two neighbours in proportion to
its couplings with them. That is linear interpolation for Poisson's equation, and it also serves
for jumps in the coefficients and for the uneven spacing that an even size leaves at the edge.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import Pytree, static
from jaxasp._solvers.matrices.stencil import Stencil, box, positions, shifted, stencil


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    """Add zeros along an axis, or trim it where a count is negative."""
    widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(x.ndim)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


def _every_other(x: Array, axis: int, start: int) -> Array:
    return lax.slice_in_dim(x, start, None, 2, axis)


class _Axis(Pytree):
    """Halves one axis. Dropped point 2i lies between coarse points i − 1 and i."""

    weights: Array  # of those two
    axis: int = static()
    size: int = static()

    def interpolate(self, coarse: Array) -> Array:
        axis, odd = self.axis, self.size % 2
        kept = _pad(coarse, axis, 0, odd)
        dropped = self.weights[0] * _pad(coarse, axis, 1, odd - 1) + self.weights[1] * kept
        woven = lax.collapse(jnp.stack([dropped, kept], axis + 1), axis, axis + 2)
        return lax.slice_in_dim(woven, 0, self.size, axis=axis)

    def restrict(self, fine: Array) -> Array:
        axis, odd = self.axis, self.size % 2
        dropped = _every_other(fine, axis, 0)
        from_before = _pad(self.weights[1] * dropped, axis, 0, -odd)
        from_after = _pad(self.weights[0] * dropped, axis, -1, 1 - odd)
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


def _halve(C: Array, axis: int) -> tuple[_Axis, Array]:
    """Halve one axis of the couplings ``C``, whose shape is (*box, *grid)."""
    dimension = C.ndim // 2
    widths, size = C.shape[:dimension], C.shape[dimension + axis]
    across = widths[:axis] + widths[axis + 1 :]
    # Axes: the offset along this axis, the offset across it, and the grid, made odd in size.
    C = jnp.moveaxis(C, axis, 0).reshape(3, -1, *C.shape[dimension:])
    C = _pad(C, axis + 2, 0, 1 - size % 2)
    dropped, kept = _every_other(C, axis + 2, 0), _every_other(C, axis + 2, 1)

    left, own, right = totals = jnp.abs(sum(jnp.unstack(dropped, axis=1)))
    # Beside a boundary one neighbour is missing, and the diagonal tells how hard it pulls.
    index = 2 * positions(own.shape)[axis]
    pull = jnp.maximum(left + right, jnp.where((index == 0) | (index == size - 1), own, 0))
    weights = totals[::2] / jnp.where(pull > 0, pull, 1)[None]
    # On a line that runs along a boundary, that pull distorts them: copy the next line's weights.
    for other, length in enumerate(own.shape):
        if other != axis and length > 2:
            weights = weights.take(np.arange(length).clip(1, length - 2), other + 1, mode="clip")

    # Iᵀ A I, written out. Row i takes in the dropped rows before and after it.
    sideways = box((*widths[:axis], 1, *widths[axis + 1 :]))
    to_left, to_right = jnp.stack(shifted(weights, sideways), axis=1)
    leftward, rightward = dropped[0] + dropped[1] * to_left, dropped[2] + dropped[1] * to_right

    def before(x: Array) -> Array:
        return lax.slice_in_dim(x, 0, -1, axis=axis + 1)

    def after(x: Array) -> Array:
        return lax.slice_in_dim(x, 1, None, axis=axis + 1)

    from_before, from_after = before(weights[1:]), after(weights[:1])
    lower = kept[0] * before(to_left) + from_before * before(leftward)
    upper = kept[2] * after(to_right) + from_after * after(rightward)
    centre = kept[1] + kept[0] * before(to_right) + kept[2] * after(to_left)
    centre += from_before * before(rightward) + from_after * after(leftward)
    coarse = jnp.stack([lower, centre, upper] if size > 3 else [centre])
    coarse = jnp.moveaxis(coarse.reshape(-1, *across, *centre.shape[1:]), 0, axis)
    return _Axis(_pad(weights, axis + 1, 0, size % 2 - 1), axis, size), coarse


def coarsen(A: Stencil) -> tuple[Transfer, Stencil]:
    """The transfer to the next grid, and the Galerkin matrix ``Iᵀ A I`` there."""
    C, axes = A.boxed(), []
    for axis, size in enumerate(A.grid):
        if size > 1:
            transfer, C = _halve(C, axis)
            axes.append(transfer)
    grid = C.shape[len(A.grid) :]
    return Transfer(tuple(axes)), stencil(C.reshape(-1, *grid), box(grid), grid)
