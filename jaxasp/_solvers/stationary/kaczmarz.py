"""Kaczmarz's method: NLMS that returns to the first row after the last."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, power, sqrt
from jaxasp._core.checks import check_number
from jaxasp._core.equation import correct, residual
from jaxasp._solvers.matrices.operators import Dense, LinearMap, Sparse
from jaxasp._solvers.matrices.system_matrix import SystemMatrix
from jaxasp._solvers.matrices.triangular import Chain
from jaxasp._solvers.norms import safe_norm, unit
from jaxasp._solvers.solver import require_one_number
from jaxasp._solvers.stationary.base import Stationary
from jaxasp._solvers.system import System


class Kaczmarz(Stationary):
    """Kaczmarz's method. For each row ``a`` in turn (Anjum 2015, §5 and Eq. 12)::

        x ← x + relaxation · conj(a) / ‖a‖² · (b_a − a x)

    If ``A x = b`` has a solution, then for ``relaxation`` in (0, 2) it converges to the one nearest
    ``x0``. If not, it does not reach the least-squares solution: use :class:`LSQR`. Zero rows are
    skipped. A step is one sweep and one product, in time proportional to the nonzeros.

    Args:
        relaxation: The step size of the equivalent NLMS filter.
        key: A JAX random key. With it, every sweep takes the rows in a new random order, which
            is much faster when neighbouring rows are alike.

    Example:
        >>> print(asp.solve(asp.Kaczmarz(), [[1, 1]], [2]).x.round(4))
        [1. 1.]
    """

    relaxation: ArrayLike = 1.0
    key: Array | None = dataclasses.field(default=None, kw_only=True)

    _rectangular: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("relaxation", self.relaxation, above=0, below=2)
        dtype = getattr(self.key, "dtype", object)
        is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == jnp.uint32
        if self.key is not None and not is_key:
            raise TypeError(f"key must be a key such as jax.random.key(0), got {self.key!r}.")

    def check(self, A: SystemMatrix) -> None:
        require_one_number("relaxation", self.relaxation)

    def prepare(self, A: SystemMatrix) -> LinearMap:
        """One sweep over ``A e = r``, from ``e = 0`` (Eq. 65), with rows of unit length."""
        order = jnp.arange(A.shape[0], dtype=jnp.int32)
        if self.key is not None:
            order = jax.random.permutation(self.key, order)
        if isinstance(form := A._matrix, Dense):
            scales = divide(1, jax.vmap(safe_norm)(form.matrix))
            normalised = scales[:, None] * form.matrix
            return Partial(_dense_sweep, normalised, scales, self.relaxation, order)
        entries = form.entries()
        scales = divide(1, _row_norms(entries))
        rows = entries.replace(values=scales[entries.rows] * entries.values)
        chain = _chain(rows, self.relaxation, order)
        return Partial(_sparse_sweep, rows, scales, self.relaxation, order, chain)

    def gain(self, prepared: LinearMap, residual: Array) -> Array:
        return prepared(residual)

    def _at_step(self, system: System, step: Array) -> System:
        if self.key is None:
            return system
        shuffled = self.replace(key=jax.random.fold_in(self.key, step))
        return system.replace(gain=shuffled._gain(system.A, system.b.dtype))


def _dense_sweep(rows: Array, scales: Array, relaxation: Array, order: Array, r: Array) -> Array:
    def project(e: Array, equation: tuple[Array, Array]) -> tuple[Array, None]:
        row, target = equation
        return correct(e, relaxation * row.conj(), residual(e, row, target)), None

    start = jnp.zeros(rows.shape[1], r.dtype)
    return lax.scan(project, start, (rows[order], (scales * r)[order]))[0]


def _row_norms(A: Sparse) -> Array:
    sizes = jnp.abs(lax.stop_gradient(A.values))
    units = unit(jax.ops.segment_max(sizes, A.rows, A.shape[0], indices_are_sorted=True))
    return units * sqrt(A.row_sums(power(A.values / units[A.rows])))


def _chain(A: Sparse, relaxation: ArrayLike, order: Array) -> Chain:
    """A sweep on the vector (y, e), entry by entry: ``y_i −= ω a_i e``, then ``e += ā_i y_i``."""
    counts = A.row_sums(jnp.ones_like(A.rows))
    stored_at = jnp.cumsum(counts) - counts
    visited_at = jnp.zeros_like(counts).at[order].set(jnp.cumsum(counts[order]) - counts[order])
    reads = jnp.arange(A.rows.size) + (2 * visited_at - stored_at)[A.rows]
    places = jnp.concatenate([reads, reads + counts[A.rows]])

    def interleave(read: Array, write: Array) -> Array:
        both = jnp.concatenate([read, write])
        return jnp.zeros_like(both).at[places].set(both, unique_indices=True)

    y, e = A.rows, A.shape[0] + A.columns
    factors = interleave(-A.values * relaxation, A.values.conj())
    return Chain(factors, interleave(y, e), interleave(e, y))


def _sparse_sweep(
    A: Sparse, scales: Array, relaxation: Array, order: Array, chain: Chain, r: Array
) -> Array:
    """``e = Aᴴ y``, where ``(I + ω L) y = ω r`` and ``L`` is a strict triangle of ``A Aᴴ``."""

    def run(chain: Chain, v: Array) -> Array:
        return chain(jnp.pad(v, (0, A.shape[1])))[: v.size]

    def triangle(y: Array) -> Array:
        """Only derivatives evaluate this. An entry meets the earlier ones in its column."""
        by_column = jnp.lexsort((jnp.argsort(order)[A.rows], A.columns))
        values, rows, columns = A.values[by_column], A.rows[by_column], A.columns[by_column]
        terms = values.conj() * y[rows]
        before = jnp.cumsum(terms) - terms
        before -= before[jnp.searchsorted(columns, columns)]
        return y.at[rows].add(relaxation * values * before)

    y = lax.custom_linear_solve(
        triangle,
        relaxation * scales * r,
        lambda _, v: run(chain, v),
        lambda _, v: run(chain.transposed(), v),
    )
    return A.adjoint(y)
