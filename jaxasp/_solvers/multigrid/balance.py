"""Bring a grid's rows and columns to common units before it is coarsened.

A coarse equation is a weighted sum of fine ones, which means nothing if their units differ.
"""

import jax.numpy as jnp
from jax import Array

from jaxasp._core.arrays import divide
from jaxasp._core.pytree import Pytree
from jaxasp._solvers.matrices.operators import LinearMap
from jaxasp._solvers.matrices.stencil import Stencil, shifted

_CLEAR_GAIN = 0.99  # empirical: a scaling must beat the given units by more than rounding


class Balance(Pytree):
    """The change of units between ``A`` and the matrix that multigrid is built on."""

    A: Stencil
    rows: Array
    columns: Array
    pins: Array  # 1 / diagonal where a row holds nothing else, such as a boundary value; else 0

    def around(self, inverse: LinearMap, r: Array) -> Array:
        """Estimate ``A⁻¹ r``. Pinned points are solved exactly, and the rest by ``inverse``."""
        known, free = self.pins * r, self.pins == 0
        rest = inverse(jnp.where(free, self.rows * (r - self.A(known)), 0))
        return jnp.where(free, self.columns * rest, known)


def balanced(A: Stencil) -> tuple[Balance, Stencil]:
    couplings, centre = A.couplings(), A.offsets.index((0,) * len(A.grid))
    diagonal = couplings[centre]
    pinned = (diagonal != 0) & (jnp.count_nonzero(couplings, axis=0) == 1)
    rows, columns = _most_symmetric_units(A, couplings, diagonal)
    couplings = A.by_row(rows) * couplings * A.by_column(columns)
    # The size of a pinned row is arbitrary, so it is given that of its neighbours.
    diagonal_in_units = jnp.where(pinned, _nearby(couplings[centre], ~pinned), couplings[centre])
    balance = Balance(A, rows, columns, divide(1, jnp.where(pinned, diagonal, 0)))
    return balance, A.replace(coefficients=couplings.at[centre].set(diagonal_in_units))


def _most_symmetric_units(A: Stencil, couplings: Array, diagonal: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns: 1, or one side divided by the diagonal.

    Diffusion is symmetric in its natural units, however its coefficients jump, and coarsens best
    in them. So a symmetric matrix is left as it is.
    """
    pivots = jnp.where(diagonal == 0, 1, diagonal)
    given = by_rows = by_columns = jnp.zeros((), diagonal.real.dtype)
    for offset, forward in zip(A.offsets, couplings, strict=True):
        opposite = tuple(-step for step in offset)
        if offset > opposite and opposite in A.offsets:
            pair = jnp.stack([couplings[A.offsets.index(opposite)], pivots])
            backward, next_pivots = shifted(pair, [offset])[0]
            ratio, step = divide(forward, backward), divide(next_pivots, pivots)
            given += _asymmetry(ratio)
            by_rows += _asymmetry(ratio * step)
            by_columns += _asymmetry(divide(ratio, step))
    choice = jnp.argmin(jnp.stack([_CLEAR_GAIN * given, by_rows, by_columns]))
    return jnp.where(choice == 1, 1 / pivots, 1), jnp.where(choice == 2, 1 / pivots, 1)


def _asymmetry(ratios: Array) -> Array:
    """``Σ |log(a_ij / a_ji)|²``, over pairs coupled both ways. Of a phase, only its sign counts."""
    sizes = jnp.log(jnp.where(ratios == 0, 1, jnp.abs(ratios)))
    return jnp.sum(sizes**2 + jnp.where(ratios.real < 0, jnp.pi**2, 0).astype(sizes.dtype))


def _nearby(values: Array, free: Array) -> Array:
    """The mean of the free values that touch each point, or of all of them where none does."""
    totals = jnp.stack([jnp.where(free, values, 0), free.astype(values.dtype)])
    overall = divide(totals[0].sum(), totals[1].sum())
    for axis in range(values.ndim):
        steps = [tuple(step * (a == axis) for a in range(values.ndim)) for step in (-1, 1)]
        totals = sum(shifted(totals, steps), totals)
    mean = jnp.where(totals[1] == 0, overall, divide(totals[0], totals[1]))
    return jnp.where(mean == 0, values, mean)
