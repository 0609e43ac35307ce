"""Recursive least squares by Givens rotations."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import epsilon, power, sqrt
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct, residual
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.least_squares import floor
from jaxasp._filters.numerics.limits import faintest
from jaxasp._filters.numerics.linalg import back_substitute, rotated_change
from jaxasp._filters.numerics.running_sum import RunningSum


class _Factors(RunningSum):
    """``[R, z]``."""

    def variances(self) -> Array:
        R = self.total[..., :-1]
        identity = jnp.broadcast_to(jnp.eye(R.shape[-1], dtype=R.dtype), R.shape)
        return floor.variances(jax.scipy.linalg.solve_triangular(R, identity))

    def is_unresolved(self) -> Array:
        return floor.is_past_the_floor(power(self.total[..., :-1]).sum(axis=-2), self.variances())


class QRRLS(Filter, name="qr-rls", cost="quadratic"):
    """RLS (Anjum 2015, Eq. 21) on the QR factors of the data: ``x ← x + R⁻¹ (z − R x)``.

    Each row ``[a, b]`` is rotated into ``√λ [R, z]``. No product ``AᴴA`` is ever formed, so this is
    the most accurate filter on ill-conditioned data. Its sums compensate for their rounding errors,
    so even in float32 a long run weighs old and new rows as it should. Like ``RLS``, it holds the
    weights that the rows leave undecided, and sets ``fit.unresolved``.

    It is stable for ``0 < λ ≤ 1``. A step costs O(n²), several times that of RLS.

    Args:
        forgetting: ``λ``, above 0 and at most 1. A row counts for ``λᵏ`` after ``k`` more steps.
        regularization: ``δ`` of the penalty ``δ ‖x‖²``, in units of ``‖a‖²``. 0 is exact least
            squares, which fits the first rows exactly. On a noisy delay line the first errors can
            then be huge, and can set ``fit.diverged``, though the weights recover. Give a small one
            there.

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

    def init_memory(self, weights: Array) -> _Factors:
        identity = jnp.eye(weights.size, dtype=weights.dtype)
        return _Factors.of(sqrt(self.regularization) * jnp.column_stack([identity, weights]))

    def update(
        self, state: FilterState[_Factors], row: Array, desired: Array
    ) -> tuple[FilterState[_Factors], Array]:
        old, equation = state.memory.total, jnp.concatenate([row, desired[None]])
        share = (1 - self.forgetting) / (1 + jnp.sqrt(self.forgetting))  # 1 − √λ
        change, is_idle = rotated_change(old - share * old, equation, self._negligible(old))
        factors = state.memory.plus(jnp.where(is_idle[:, None], 0, change - share * old))
        R, z = factors.total[:, :-1], factors.total[:, -1]
        gain = functools.partial(back_substitute, R)
        weights = correct(state.weights, gain, residual(state.weights, R, z))
        return FilterState(weights, factors), apply(row, state.weights)

    def _negligible(self, factors: Array) -> Array:
        """For each pivot at the floor, the power of an entry that is only rounding; or else −1.

        A row of the factors that is given no more than that neither learns nor forgets.
        """
        squares, unit = power(factors[:, :-1]), epsilon(factors)
        energies = squares.sum(axis=0)
        pivots = jnp.sum(squares * jnp.eye(len(squares), dtype=squares.dtype), axis=0)
        is_low = pivots <= 2 * floor.HEADROOM * unit * energies + faintest(factors)
        return jnp.where(is_low, unit**1.5 * (1 - self.forgetting) * energies, -1)
