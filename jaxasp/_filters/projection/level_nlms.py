"""NLMS for signals whose level varies."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState

_Memory = tuple[Array, Array]  # the rows' fading total energy, and their usual energy


class LevelNLMS(Filter):
    """NLMS whose regularization is a ``share`` ``ρ`` of the input's level ``L``::

        s ← β s + ‖a‖²,    L ← L + (‖a‖² − L) ‖a‖² / s,    x ← x + μ a* (b − a·x) / (ρ L + ‖a‖²)

    ``L`` is the mean of ``‖a‖²`` in which each row counts by its own energy, so it is the level of
    the loud passages, at any scale. In a quiet one the steps are then small. It is stable for
    ``0 < μ < 2``. A step costs O(n).

    Args:
        step_size: ``μ``, which has no unit.
        share: ``ρ``, which has no unit. A fixed noise floor cannot raise the misalignment by more
            than about ``(1 + ρ) / ρ``.
        smoothing: ``β``, from 0 to 1. The level holds for ``2.3 / (1 − β)`` samples for each 10 dB
            that the input has fallen, and through any silence. Then it follows. So a very loud
            click slows the learning for as long.

    >>> asp.adapt(asp.LevelNLMS(step_size=1.5), [1e6, 1e4], [2e6, -1e4], taps=1).weights.round(2)
    Array([2.], dtype=float32)
    """

    step_size: ArrayLike = 0.5
    share: ArrayLike = 0.5
    smoothing: ArrayLike = 0.9999

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("share", self.share, at_least=0)
        check_number("smoothing", self.smoothing, at_least=0, at_most=1)

    def init_memory(self, weights: Array) -> _Memory:
        zero = jnp.zeros((), weights.real.dtype)
        return zero, zero

    def gain(self, state: FilterState[_Memory], row: Array, error: Array) -> tuple[Array, _Memory]:
        (total, level), loudness = state.memory, energy(row)
        total = jnp.where(loudness > 0, self.smoothing, 1) * total + loudness
        weight = divide(loudness, total)
        level = (1 - weight) * level + weight * loudness
        return row.conj() * divide(self.step_size, self.share * level + loudness), (total, level)
