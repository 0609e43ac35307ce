"""The constant modulus algorithm, for blind equalisation."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


class CMA(Filter):
    """Godard's constant modulus algorithm: ``x ← x + μ a* y (dispersion − |y|²)``, for ``y = a·x``.

    It is blind: the desired signal only scores the output, and may be all NaN. The symbols come
    back with an unknown delay and phase, so a study's weight deviation means nothing. Once you have
    set that phase right, the weights can start a ``DecisionDirected`` equaliser, as ``weights=``.
    Zero weights would never move, so in their place it starts from 1 at the middle tap.

    The update is cubic, so only a small step is stable. A step costs O(n).

    Args:
        step_size: ``μ``. Start near ``0.05 / n`` for unit-power input. It is not normalised, so
            choose it for the loudest input.
        dispersion: The symbols' ``E|s|⁴ / E|s|²``, above 0. At unit power it is 1 for PSK and 1.32
            for 16-QAM.

    >>> asp.adapt(asp.CMA(0.05), [2, -2] * 50, [np.nan] * 100, taps=1).weights.round(3)
    Array([0.5], dtype=float32)
    """

    step_size: ArrayLike = 0.001
    dispersion: ArrayLike = 1.0

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("dispersion", self.dispersion, above=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        step = 0.02 / (scale.peak_energy * scale.input_power)
        return cls(step_size=step, dispersion=scale.input_power)

    def init(self, weights: Array) -> FilterState[tuple[()]]:
        weights = jnp.asarray(weights)
        spike = jnp.zeros_like(weights).at[(weights.size - 1) // 2].set(1)
        return FilterState(jnp.where(weights.any(), weights, spike), ())

    def update(
        self, state: FilterState, row: Array, desired: Array
    ) -> tuple[FilterState[tuple[()]], Array]:
        return self.skip(state, row), apply(row, state.weights)

    def skip(self, state: FilterState, row: Array) -> FilterState[tuple[()]]:
        output = apply(row, state.weights)
        error = output * (self.dispersion - power(output))
        return FilterState(correct(state.weights, row.conj() * self.step_size, error), ())
