"""The Kalman filter as an adaptive filter: RLS for weights that move (Anjum 2015, §8)."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_number
from jaxasp._core.equation import matmul
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.numerics.linalg import ROUNDING


class Kalman(Filter, cost="quadratic"):
    """Track weights that follow ``x ← F x + noise`` (Anjum 2015, Eq. 23 and 36–37)::

        K = P a* / (r + a·P a*),    x ← F (x + K (b − a·x)),    P ← F² (P − K aᵀP) + q I

    With ``q = 0`` it is RLS with regularization ``observation_var / initial_var``. It is stable for
    any variances. A step costs O(n²). Time passes at a missing sample, so ``P`` grows.

    In float32 it stays at a fixed plant for ten million samples, but by then weighs old and new
    samples a little unevenly, as ``RLS`` does.

    Args:
        process_var: ``q``, the variance that each weight gains in a step.
        observation_var: ``r``, the variance of the noise in the desired signal, above 0.
        initial_var: The variance of each initial weight: ``P`` starts at ``initial_var · I``.
        transition: ``F``, one number from −1 to 1.

    >>> asp.run(asp.Kalman(process_var=0, initial_var=1), [[1, 1]], [3]).weights.round(4)
    Array([1., 1.], dtype=float32)
    """

    process_var: ArrayLike = 1e-6
    observation_var: ArrayLike = 1.0
    initial_var: ArrayLike = 1e3
    transition: ArrayLike = 1.0

    def check(self) -> None:
        check_number("process_var", self.process_var, at_least=0)
        check_number("observation_var", self.observation_var, above=0)
        check_number("initial_var", self.initial_var, at_least=0)
        check_number("transition", self.transition, at_least=-1, at_most=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        tap_var, noise_var = scale.desired_power / scale.energy, 1e-2 * scale.desired_power
        initial_var = noise_var / scale.ridge(1e-4 * scale.energy)
        return cls(process_var=1e-9 * tap_var, observation_var=noise_var, initial_var=initial_var)

    def init_memory(self, weights: Array) -> Array:
        return jnp.eye(weights.size, dtype=weights.dtype) * self.initial_var

    def gain(self, state: FilterState[Array], row: Array, error: Array) -> tuple[Array, Array]:
        P = state.memory
        direction = matmul(P, row.conj())
        noise = jnp.maximum(_rounding_of_variance(P, row), self.observation_var)
        variance = jnp.sum(row * direction).real + noise
        half = direction / jnp.sqrt(variance)
        return direction / variance, P - jnp.outer(half, half.conj())

    def update(
        self, state: FilterState[Array], row: Array, desired: Array
    ) -> tuple[FilterState[Array], Array]:
        state, output = super().update(state, row, desired)
        return self.skip(state, row), output

    def skip(self, state: FilterState[Array], row: Array) -> FilterState[Array]:
        drift = self.process_var * jnp.eye(row.size, dtype=row.real.dtype)
        P = state.memory * self.transition**2 + drift
        return FilterState(state.weights * self.transition, P)


def _rounding_of_variance(P: Array, row: Array) -> Array:
    """The rounding error of ``a·P a*``. An observation taken as more exact could make P negative.

    A square root of ``P`` would need no such floor, but would cost O(n³) for the ``+ q I``.
    """
    diagonal = jnp.sum(P.real * jnp.eye(row.size, dtype=row.real.dtype), axis=0)
    return jnp.sum(power(row) * diagonal) * (ROUNDING * row.size * jnp.finfo(row.dtype).eps)
