"""Generalised normalised gradient descent."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale

_Memory = tuple[Array, Array]  # the regularization δ, and −∂x/∂δ


class GNGD(Filter):
    """Mandic's GNGD: NLMS whose regularization ``δ`` descends the squared error ``|e|²``::

        δ ← δ − ρ μ Re(e* e′ a·a′*) / (δ + ‖a′‖²)²,    x ← x + μ a* e / (δ + ‖a‖²)

    A prime marks the step before. Unlike Mandic's, this ``δ`` stops at 0, so it is stable for
    ``0 < μ < 2`` as NLMS is. A step costs O(n).

    Args:
        step_size: ``μ``, which has no unit.
        regularization: The first ``δ``, in units of ``‖a‖²``.
        sensitivity: ``ρ``, the step size of ``δ``, in units of ``‖a‖⁴ / |e|²``. 0 gives NLMS.

    >>> gngd = asp.GNGD(step_size=1, regularization=1, sensitivity=2)
    >>> asp.adapt(gngd, [1, 1], [2, 2], taps=1, history=True).history.ravel()
    Array([1., 2.], dtype=float32)
    """

    step_size: ArrayLike = 0.5
    regularization: ArrayLike = 1.0
    sensitivity: ArrayLike = 0.1

    def check(self) -> None:
        for name in ("step_size", "regularization", "sensitivity"):
            check_number(name, getattr(self, name), at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        sensitivity = 0.1 * scale.energy**2 / scale.desired_power
        return cls(regularization=0.1 * scale.energy, sensitivity=sensitivity)

    def init_memory(self, weights: Array) -> _Memory:
        return jnp.asarray(self.regularization), jnp.zeros_like(weights)

    def gain(self, state: FilterState[_Memory], row: Array, error: Array) -> tuple[Array, _Memory]:
        regularization, slope = state.memory  # the slope is −∂x/∂δ
        descent = (error.conj() * self.sensitivity * apply(row, slope)).real
        regularization = jnp.maximum(regularization - descent, 0)
        inverse = divide(1, energy(row) + regularization)
        gain = row.conj() * (inverse * self.step_size)
        return gain, (regularization, gain * error * inverse)
