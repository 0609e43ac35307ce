"""LMS with a variable step size."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


class VSSLMS(Filter, name="vss-lms"):
    """Kwong and Johnston's variable-step LMS: long steps while the error ``e`` is large::

        x ← x + μ a* e,    μ ← clip(decay · μ + sensitivity · |e|², min_step, step_size)

    It is stable wherever LMS with ``step_size`` is. ``μ`` settles near
    ``sensitivity / (1 − decay)`` times the noise power. A step costs O(n).

    Args:
        step_size: The first and the largest ``μ``, in units of one over the input's power. Choose
            it for the loudest input.
        sensitivity: How much an error raises ``μ``, in the units of ``μ`` over the error's power.
        decay: The share of ``μ`` that is left after a step, from 0 to 1.
        min_step: The least ``μ``.

    >>> vss = asp.VSSLMS(step_size=0.5, sensitivity=0, decay=0.5)
    >>> asp.adapt(vss, [1, 1], [2, 2], taps=1, history=True).history.ravel()
    Array([1.  , 1.25], dtype=float32)
    """

    step_size: ArrayLike = 0.02
    sensitivity: ArrayLike = 0.01
    decay: ArrayLike = 0.97
    min_step: ArrayLike = 0.0

    def check(self) -> None:
        for name in ("step_size", "sensitivity", "min_step"):
            check_number(name, getattr(self, name), at_least=0)
        check_number("decay", self.decay, at_least=0, at_most=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        # The full step until the error is 25 dB down, and then less, down to a tenth.
        step = scale.lms_step
        return cls(step_size=step, sensitivity=10 * step / scale.desired_power, min_step=step / 10)

    def init_memory(self, weights: Array) -> Array:
        return jnp.asarray(self.step_size)

    def gain(self, state: FilterState[Array], row: Array, error: Array) -> tuple[Array, Array]:
        step = state.memory
        following = step * self.decay + power(error) * self.sensitivity
        return row.conj() * step, jnp.clip(following, self.min_step, self.step_size)
