"""Geometric multigrid: the gain is one cycle through ever coarser grids."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide
from jaxasp._core.checks import check_choice, check_number, check_size
from jaxasp._core.equation import correct, matmul, residual
from jaxasp._core.pytree import Pytree, static
from jaxasp._solvers.matrices.inputs import Given
from jaxasp._solvers.matrices.operators import LinearMap, Operator
from jaxasp._solvers.matrices.stencil import Grid, Stencil, probe
from jaxasp._solvers.multigrid.balance import Balance, balanced
from jaxasp._solvers.multigrid.smoothers import SMOOTHERS, Smoother
from jaxasp._solvers.multigrid.transfer import Transfer, coarsen
from jaxasp._solvers.stationary.base import Stationary, require_diagonal

_COARSEST = 64  # empirical: points, at or below which a grid is solved directly
_LEVELLING_PASSES = 6  # empirical: each about halves the spread of the rows' exponents


def read_grid(shape: Any) -> Grid:
    grid = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not 1 <= len(grid) <= 3:
        raise ValueError(f"shape must have 1, 2 or 3 sizes, such as (63, 63); got {shape!r}.")
    for size in grid:
        check_size("Each size in shape", size)
    return tuple(map(int, grid))


class Multigrid(Stationary):
    """Geometric multigrid (Anjum 2015, §11.4 and Eq. 60–65). A step is one cycle::

        smooth x;   x ← x + I (Iᵀ A I)⁻¹ Iᵀ (b − A x);   smooth x

    ``I`` interpolates from a grid of half the size, whose own system is solved in the same way.
    The smoother removes the rough part of the error and the coarse grids the rest, so for
    diffusion problems the number of cycles does not grow with the grid. A cycle costs a fixed
    number of operations for each point (times the number of grids, for a W cycle in 1D).

    ``A`` may couple a point only to those that touch it, diagonally too. Its coefficients may
    vary. Strong anisotropy or jumps slow the cycle: then use it to precondition :class:`CG`.

    Args:
        shape: The interior points along 1, 2 or 3 axes, numbered in C order. Any sizes will do.
        cycle: ``"V"``, ``"W"`` (two visits to each coarser grid), or ``"full"`` (begin on the
            coarsest grid, and run a V cycle on each finer one in turn).
        smoother: ``"red-black"`` Gauss-Seidel, ``"jacobi"`` or ``"kaczmarz"``.
        sweeps: Of the smoother, both before and after each coarse correction.
        relaxation: Of the smoother. Both defaults depend on it and on the dimension.

    Example:
        >>> shape = (10, 8)
        >>> sol = asp.solve(asp.Multigrid(shape), asp.gallery.poisson(shape), [1] * 80)
        >>> print(sol.converged, sol.steps)
        True 3
    """

    shape: Grid = static()
    cycle: str = static(default="V", kw_only=True)
    smoother: str = static(default="red-black", kw_only=True)
    sweeps: int | None = static(default=None, kw_only=True)
    relaxation: ArrayLike | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(shape=read_grid(self.shape))
        check_choice("cycle", self.cycle, ("V", "W", "full"))
        check_choice("smoother", self.smoother, SMOOTHERS)
        if self.sweeps is not None:
            check_size("sweeps", self.sweeps)
        if self.relaxation is not None:
            check_number("relaxation", self.relaxation, above=0, below=2)

    def _bind(self, A: Given) -> Self:
        if math.prod(self.shape) != A.shape[0]:
            raise ValueError(
                f"Multigrid's shape {self.shape} has {math.prod(self.shape)} points, but A has "
                f"{A.shape[0]} rows. Count interior points only, or use asp.CG() or asp.GMRES()."
            )
        if self.smoother != "kaczmarz":
            require_diagonal(self, A)
        return super()._bind(A)

    def _grid(self) -> Grid:
        return self.shape

    def _hermitian(self) -> bool:
        return self.cycle != "full" and self.smoother != "kaczmarz"

    def _hermitian_gain(self, A: Operator, dtype: Any) -> LinearMap:
        return self._gain(A, dtype).replace(mirrored=True)

    def _gain(self, A: Operator, dtype: Any) -> "_Cycle":
        grid, kind = self.shape, SMOOTHERS[self.smoother]
        if isinstance(A, Stencil):
            matrix = A
        else:
            matrix = probe(lambda x: A(x.ravel()).reshape(grid), grid, dtype)
        dimension = max(sum(size > 1 for size in grid), 1)
        relaxation = kind.relaxations[dimension - 1] if self.relaxation is None else self.relaxation
        balance, matrix = (None, matrix) if matrix.has_equal_rows() else balanced(matrix)
        levels = []
        while matrix.shape[0] > _COARSEST:
            transfer, coarse = coarsen(matrix)
            levels.append((kind.build(matrix, relaxation), transfer))
            matrix = coarse
        sweeps = self.sweeps or kind.sweeps[dimension - 1]
        return _Cycle(balance, tuple(levels), _pseudoinverse(matrix), grid, self.cycle, sweeps)


def _pseudoinverse(A: Stencil) -> Array:
    """A pure Neumann problem is singular. Scaling keeps small coefficients above the cut-off."""
    dense = jax.vmap(A, out_axes=1)(jnp.eye(A.shape[0], dtype=A.coefficients.dtype))
    sizes = jnp.abs(lax.stop_gradient(dense))

    def level(_: Array, scales: Array) -> Array:
        return divide(scales, jnp.sqrt(jnp.max(scales[:, None] * sizes * scales, axis=1)))

    scales = lax.fori_loop(0, _LEVELLING_PASSES, level, jnp.ones_like(sizes[0]))
    return scales[:, None] * jnp.linalg.pinv(scales[:, None] * dense * scales) * scales


class _Cycle(Pytree):
    """Estimates the error ``e`` from ``A e = r`` (Eq. 64)."""

    balance: Balance | None
    levels: tuple[tuple[Smoother, Transfer], ...]
    coarsest: Array
    grid: Grid = static()
    kind: str = static()
    sweeps: int = static()
    mirrored: bool = static(default=False)  # reverse the colours on the way up, for symmetry

    def __call__(self, r: Array) -> Array:
        cycle, r = functools.partial(self._solve, 0, full=jnp.bool_(True)), r.reshape(self.grid)
        return (cycle(r) if self.balance is None else self.balance.around(cycle, r)).ravel()

    def _solve(self, depth: int, r: Array, full: Array) -> Array:
        """Repeated visits are loops, so each grid is compiled once whatever the kind of cycle."""
        if depth == len(self.levels):
            return matmul(self.coarsest, r.ravel()).reshape(r.shape)
        smoother, transfer = self.levels[depth]

        def visit(e: Array, opening: Array) -> Array:
            """An ``opening`` visit only fetches a full cycle's first guess from below."""

            def coarse_gain(r: Array) -> Array:
                return transfer.interpolate(self._solve(depth + 1, transfer.restrict(r), opening))

            def smooth(e: Array, reverse: bool) -> Array:
                if self.kind != "full":
                    return smoother(e, r, self.sweeps, reverse)
                return lax.cond(opening, lambda: e, lambda: smoother(e, r, self.sweeps, reverse))

            e = smooth(e, reverse=False)
            e = correct(e, coarse_gain, residual(e, smoother.A, r))
            return smooth(e, reverse=self.mirrored)

        def visit_if_due(turn: Array, e: Array) -> Array:
            return lax.cond(full | (turn == 1), lambda: visit(e, turn == 0), lambda: e)

        e = jnp.zeros_like(r)
        if self.kind == "full":
            return lax.fori_loop(0, 2, visit_if_due, e)
        if self.kind == "W" and depth > 0:
            return lax.fori_loop(0, 2, lambda _, e: visit(e, full), e)
        return visit(e, full)
