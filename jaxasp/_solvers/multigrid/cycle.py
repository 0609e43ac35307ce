"""Geometric multigrid: the gain is one cycle through ever coarser grids."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.checks import check_choice, check_number, check_size
from jaxasp._core.equation import correct, matmul, residual
from jaxasp._core.pytree import Pytree, static
from jaxasp._core.unstable import tracing
from jaxasp._execution.scheduling.devices import on_cpu
from jaxasp._solvers.matrices.diagonals import as_stencil
from jaxasp._solvers.matrices.grids import Grid, Periodic, positions
from jaxasp._solvers.matrices.inputs import Given
from jaxasp._solvers.matrices.operators import LinearMap, Operator
from jaxasp._solvers.matrices.stencil import Stencil, probe
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.multigrid.balance import Balance
from jaxasp._solvers.multigrid.hierarchy import Coarsened, hierarchy_of
from jaxasp._solvers.multigrid.smoothers import SMOOTHERS, Smoother
from jaxasp._solvers.multigrid.transfer import Transfer
from jaxasp._solvers.solver import require_one_number
from jaxasp._solvers.stationary.base import Stationary

_LEVEL = 1e-6  # empirical: a cycle that changes the residual by less than this has done nothing


def read_grid(shape: int | Iterable[int]) -> Grid:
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

    ``A`` may couple a point only to those that touch it, diagonally too. Its coefficients may vary,
    and the interpolation follows them. Strong anisotropy, convection or jumps slow the cycle: then
    use it to precondition :class:`CG` or :class:`GMRES`. A grid of at most 64 points is solved
    directly, or up to 256 if the finest is large.

    With periodic or Neumann edges all round, ``A`` is singular, and ``x`` keeps the mean of ``x0``.
    A solution exists only if ``b`` sums to zero, where a point on a mirrored Neumann edge counts
    half. Otherwise the cycles stagnate at the solution for ``b`` less its mean, and CG breaks down.
    Leave such a matrix singular. If you pin one point, or wall off a block of identity rows, the
    cycles grow with the grid, and should precondition CG or GMRES.

    A row that holds only its diagonal is solved exactly, and may have any size. If dividing the
    rows or the columns by the diagonal makes ``A`` more nearly symmetric, the cycle is built on
    that matrix. The doubled rows of a mirrored Neumann edge are halved in the same way. It may
    still be slow or diverge if rows and columns both have mixed units, or if mixed units come with
    large jumps in the coefficients.

    Each new shape compiles, in a time that grows with the number of grids. A plain call on a CPU
    sets up the grids in NumPy. Under ``jit``, ``vmap`` or ``grad``, or for a function, that is
    compiled too, which takes longer.
    Setting ``jax_compilation_cache_dir`` keeps the compiled code between runs.

    Args:
        shape: The unknowns along 1, 2 or 3 axes, numbered in C order. Any sizes will do.
        cycle: ``"V"``, ``"W"`` (two visits to each coarser grid), or ``"full"`` (begin on the
            coarsest grid, and run a V cycle on each finer one in turn).
        smoother: ``"red-black"``, which is Gauss-Seidel on alternate points; ``"jacobi"``; or
            ``"kaczmarz"``, the paper's, which costs far more.
        sweeps: Of the smoother, both before and after each coarse correction. In 1, 2 and 3
            dimensions the defaults are 2, 2, 2 (red-black); 2, 3, 4 (Jacobi); 3, 6, 12 (Kaczmarz).
        relaxation: Of the smoother. The defaults are 1, 1.1, 1.2 (red-black); 2/3, 4/5, 6/7
            (Jacobi); 1, 1.3, 1.5 (Kaczmarz).
        periodic: A flag for all axes, or one for each, that its ends touch. It is needed only if
            ``A`` is traced, or is a function under ``jit``, ``vmap`` or ``grad``.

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
    periodic: bool | tuple[bool, ...] = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._set(shape=read_grid(self.shape))
        check_choice("cycle", self.cycle, ("V", "W", "full"))
        check_choice("smoother", self.smoother, SMOOTHERS)
        if self.sweeps is not None:
            check_size("sweeps", self.sweeps)
        if self.relaxation is not None:
            check_number("relaxation", self.relaxation, above=0, below=2)
        flags = np.asarray(self.periodic)
        if flags.dtype != bool or flags.shape not in [(), (len(self.shape),)]:
            raise ValueError(
                f"periodic must be True, False, or one of them for each axis of {self.shape}; "
                f"got {self.periodic!r}."
            )
        self._set(periodic=tuple(flags.tolist()) if flags.ndim else bool(flags))

    def _wrapped_axes(self) -> Periodic:
        """The two points of a shorter axis touch in any case."""
        return tuple(np.flatnonzero(np.greater(self.shape, 2) & self.periodic).tolist())

    @property
    def is_hermitian(self) -> bool:
        return self.cycle != "full" and self.smoother != "kaczmarz"

    def check(self, A: SystemMatrix) -> None:
        if math.prod(self.shape) != A.shape[0]:
            raise ValueError(
                f"Multigrid's shape {self.shape} has {math.prod(self.shape)} points, but A has "
                f"{A.shape[0]} rows. Count interior points only, or use asp.CG() or asp.GMRES()."
            )
        if self.smoother != "kaczmarz":
            A.check_diagonal()
        require_one_number("relaxation", self.relaxation)

    def prepare(self, A: SystemMatrix) -> LinearMap:
        grid, kind, fine = self.shape, SMOOTHERS[self.smoother], A._operator
        if not isinstance(fine, Stencil) or fine.grid != grid:
            fine = probe(lambda x: A(x.ravel()).reshape(grid), grid, self._wrapped_axes(), A.dtype)
        dimension, found = max(sum(size > 1 for size in grid), 1), hierarchy_of(fine)
        relaxation = kind.relaxations[dimension - 1] if self.relaxation is None else self.relaxation
        levels = tuple((kind.build(matrix, relaxation), move) for matrix, move in found.levels)
        settings = grid, self.cycle, self.sweeps or kind.sweeps[dimension - 1], A._hermitian
        return Cycle(found.balance, levels, found.coarsest, found.floats, *settings)

    def gain(self, prepared: LinearMap, residual: Array) -> Array:
        return prepared(residual)

    def _bind(self, A: Given) -> Self:
        method = super()._bind(A)
        if callable(A.value) and not tracing() and not np.any(self.periodic):
            return method.replace(periodic=_ends_that_touch(A, self.shape))
        return method

    def _form(self, A: Given) -> Operator | None:
        if A.known is None:
            return None
        if (found := as_stencil(scipy.sparse.csr_array(A.known), self.shape)) is None:
            raise ValueError(
                f"A couples points that are not neighbours on a grid of shape {self.shape}, "
                "numbered in C order. Check Multigrid's shape, or use asp.CG() or asp.GMRES() "
                "without it."
            )
        if tracing() or not on_cpu():  # its arrays would be a program's constants, or cross a bus
            return found
        with np.errstate(all="ignore"):
            return Coarsened(**vars(found), hierarchy=hierarchy_of(found))

    def _is_level(self, before: Array, after: Array) -> Array:
        """With no solution, ``x`` drifts along the constants while the residual stands still."""
        return abs(after - before) <= _LEVEL * after


def _ends_that_touch(A: Given, grid: Grid) -> tuple[bool, ...]:
    """For each axis, whether a function's last points feel its first."""

    def touch(axis: int) -> bool:
        first = np.broadcast_to(positions(grid, np)[axis] == 0, grid).astype(A.dtype)
        response = np.reshape(A.value(jnp.asarray(first.ravel())), grid)
        floor = np.finfo(A.dtype).eps ** 0.5 * np.abs(response).max()  # an FFT leaves some rounding
        return bool(np.abs(response.take(-1, axis)).max() > floor)

    return tuple(size > 2 and touch(axis) for axis, size in enumerate(grid))


class Cycle(Pytree):
    """Estimates the error ``e`` from ``A e = r`` (Eq. 64)."""

    balance: Balance | None
    levels: tuple[tuple[Smoother, Transfer], ...]
    coarsest: Array
    floats: Array | None
    grid: Grid = static()
    kind: str = static()
    sweeps: int = static()
    mirrored: bool = static()  # reverse the colours on the way up, for symmetry

    def __call__(self, r: Array) -> Array:
        def centred(x: Array, side: int) -> Array:
            """A singular ``A`` may neither see the mean of ``x``, nor change that of ``r``."""
            return x if self.floats is None else x - jnp.where(self.floats[side], x.mean(), 0)

        def cycle(r: Array) -> Array:
            return centred(self._solve(0, centred(r, 1), jnp.bool_(True)), 0)

        r = r.reshape(self.grid)
        return (cycle(r) if self.balance is None else self.balance.around(cycle, r)).ravel()

    def solvable(self, v: Array) -> Array:
        """``v`` as a right-hand side for ``Aᵀ``: less its part along the constant that is fixed."""
        if self.floats is None:
            return v
        units = 1 if self.balance is None else self.balance.columns.ravel()
        return v - jnp.where(self.floats[0], jnp.mean(units * v), 0) / units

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
