"""The maximum correntropy criterion."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


class MCC(Filter):
    """Maximum correntropy: ``x ← x + μ exp(−|e|² / 2σ²) a* e``, for ``e = b − a·x``.

    It is LMS that ignores errors far beyond the ``kernel_width`` ``σ``, and so impulses in the
    noise. A width far below the initial error stalls it. It is stable wherever LMS is. A step
    costs O(n).

    >>> asp.adapt(asp.MCC(step_size=0.5), [1, 1], [0, 1000], taps=1).weights
    Array([0.], dtype=float32)
    """

    step_size: ArrayLike = 0.01
    kernel_width: ArrayLike = 1.0

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("kernel_width", self.kernel_width, above=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(step_size=scale.lms_step, kernel_width=scale.desired_rms)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, Any]:
        trust = jnp.exp(-power(error / self.kernel_width) / 2)
        return row.conj() * (trust * self.step_size), ()
