"""Recursive least squares by Givens rotations."""

import functools
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power, sqrt
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct, residual
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.numerics.linalg import back_substitute, rotated_change
from jaxasp._filters.numerics.running_sum import RunningSum


class QRRLS(Filter, name="qr-rls", cost="quadratic"):
    """RLS (Anjum 2015, Eq. 21) on the QR factors of the data: ``x ← x + R⁻¹ (z − R x)``.

    Each row ``[a, b]`` is rotated into ``√λ [R, z]``. No product ``AᴴA`` is ever formed, so this
    is the most accurate filter on ill-conditioned data, and ``regularization`` may be 0 for exact
    least squares. It is stable for ``0 < λ ≤ 1``. A step costs O(n²), several times that of RLS.

    >>> asp.run(asp.QRRLS(), [[1, 0], [1, 1], [1, 2]], [1, 3, 5]).weights.round(4)
    Array([1., 2.], dtype=float32)
    """

    forgetting: ArrayLike = 1.0
    regularization: ArrayLike = 0.0

    def check(self) -> None:
        check_number("forgetting", self.forgetting, above=0, at_most=1)
        check_number("regularization", self.regularization, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(regularization=scale.ridge(1e-6 * scale.input_power))

    def init_memory(self, weights: Array) -> RunningSum:
        identity = jnp.eye(weights.size, dtype=weights.dtype)
        return RunningSum.of(sqrt(self.regularization) * jnp.column_stack([identity, weights]))

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        old, equation = state.memory.total, jnp.concatenate([row, desired[None]])
        forgotten = self._forgotten(old)
        factors = state.memory.plus(rotated_change(old - forgotten, equation) - forgotten)
        R, z = factors.total[:, :-1], factors.total[:, -1]
        gain = functools.partial(back_substitute, R)
        weights = correct(state.weights, gain, residual(state.weights, R, z))
        return FilterState(weights, factors), apply(row, state.weights)

    def _forgotten(self, factors: Array) -> Array:
        """``1 − √λ`` of each row, unless silence or a tone has worn it close to rounding."""
        precision = jnp.finfo(factors.dtype)
        squares = power(factors[:, :-1])
        floor = max(16 * precision.eps, 1e-12) * squares.sum(axis=0) + precision.tiny**0.85
        diagonal = jnp.sum(squares * jnp.eye(len(squares), dtype=squares.dtype), axis=0)
        share = (1 - self.forgetting) / (1 + jnp.sqrt(self.forgetting))
        return jnp.where(diagonal > floor, share, 0)[:, None] * factors
