"""The maximum correntropy criterion."""

from dataclasses import KW_ONLY
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import clip, power, smaller
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale

_NO_TRUST = 20  # nepers of r^α, past which the factor is 0 and its terms could overflow


class MCC(Filter):
    """Maximum correntropy: ``x ← x + μ exp(−|e|² / 2σ²) a* e``, for ``e = b − a·x``.

    It is LMS that ignores errors far beyond ``σ``, and so impulses in the noise. It is stable
    wherever LMS is. A step costs O(n).

    Args:
        step_size: ``μ``, in units of one over the input's power. Choose it for the loudest input.
        kernel_width: ``σ``, in the error's units, above 0. A width far below the initial error
            stalls the filter.
        shape: ``α``, above 0, for the generalised criterion; the default is that of ``α = 2``. The
            factor on the step is then ``r^(α−2) exp(−r^α / α)``, for ``r = |e| / σ``. A larger
            shape suits noise with light tails between its impulses. One below 2 takes larger steps
            than LMS on small errors.

    >>> asp.adapt(asp.MCC(step_size=0.5), [1, 1], [0, 1000], taps=1).weights
    Array([0.], dtype=float32)
    """

    step_size: ArrayLike = 0.01
    kernel_width: ArrayLike = 1.0
    _: KW_ONLY
    shape: ArrayLike | None = None

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("kernel_width", self.kernel_width, above=0)
        if self.shape is not None:
            check_number("shape", self.shape, above=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(step_size=scale.lms_step, kernel_width=scale.desired_rms)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        square = power(error / self.kernel_width)
        trust = jnp.exp(-square / 2) if self.shape is None else _generalised(square, self.shape)
        return row.conj() * (trust * self.step_size), ()


def _generalised(square: Array, shape: ArrayLike) -> Array:
    limits = jnp.finfo(square.dtype)
    log = jnp.log(clip(square, float(limits.tiny), float(limits.max))) / 2
    log = smaller(log, _NO_TRUST / shape)
    return jnp.exp((shape - 2) * log - jnp.exp(shape * log) / shape)
