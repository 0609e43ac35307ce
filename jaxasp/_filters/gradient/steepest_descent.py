"""Steepest descent (Anjum 2015, §9)."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct, residual
from jaxasp._core.pytree import vector
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.least_squares.wiener import check_correlations
from jaxasp._filters.numerics.running_sum import RunningSum

_Averages = tuple[RunningSum, RunningSum, Array]  # R, p and the count of rows


class SteepestDescent(Filter, cost="quadratic"):
    """Steepest descent on the mean squared error: ``x ← x + μ (p − R x)`` (Anjum 2015, Eq. 46).

    It is stable for ``μ < 2 / λmax(R)``. Its averages compensate for their rounding errors, so even
    in float32 old and new rows count alike. A step costs O(n²).

    Args:
        step_size: ``μ``, in units of one over the input's power. Choose it for the loudest input,
            with any offset counted in.
        R: ``E[a* aᵀ]``, of shape ``(n, n)``. By default it is the average over the rows so far (Eq.
            39–45).
        p: ``E[a* b]``, of shape ``(n,)``, with the same default. Give both ``R`` and ``p``, or
            neither.

    >>> known = asp.SteepestDescent(0.5, R=np.eye(2), p=[2, 4])
    >>> asp.run(known, np.zeros((2, 2), int), [0, 0], history=True).history
    Array([[1. , 2. ],
           [1.5, 3. ]], dtype=float32)
    """

    step_size: ArrayLike = 0.05
    R: ArrayLike | None = vector(default=None, kw_only=True)
    p: ArrayLike | None = vector(default=None, kw_only=True)

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        if (self.R is None) != (self.p is None):
            raise ValueError("Give both R and p, or neither to average them from the data.")
        if self.R is not None and self.p is not None:
            check_correlations(self.R, self.p)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(step_size=1 / scale.peak_energy)

    def init_memory(self, weights: Array) -> _Averages | tuple[()]:
        if self.p is None:
            zeros = jnp.zeros_like(weights)
            R, p = RunningSum.of(jnp.outer(zeros, zeros)), RunningSum.of(zeros)
            return R, p, jnp.zeros((), weights.real.dtype)
        if np.shape(self.p) != weights.shape:
            raise ValueError(f"p has {np.size(self.p)} entries, but the filter has {weights.size}.")
        return ()

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        memory = state.memory
        if self.R is None or self.p is None:
            R, p, count = memory
            count = count + 1
            R = R.plus((jnp.outer(row.conj(), row) - R.total) * (1 / count))
            p = p.plus((row.conj() * desired - p.total) * (1 / count))
            R, p, memory = R.total, p.total, (R, p, count)
        else:
            R, p = self.R, self.p
        weights = correct(state.weights, self.step_size, residual(state.weights, R, p))
        return FilterState(weights, memory), apply(row, state.weights)
