"""Zero-attracting LMS."""

from dataclasses import KW_ONLY
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState, corrected
from jaxasp._filters.contract.scale import Scale


class ZALMS(Filter, name="za-lms"):
    """Chen, Gu and Hero's zero-attracting LMS: ``x ← x − ρ x / |x| + μ a* (b − a·x)``.

    The pull to zero comes from an ℓ₁ penalty. It quiets the taps that should be zero, and biases
    the others by ``ρ / μ`` over the input power, so it helps only if few are nonzero. It is stable
    wherever LMS is. A step costs O(n).

    Args:
        step_size: ``μ``, in units of one over the input's power. Choose it for the loudest input.
        attraction: ``ρ``, in the weights' units. It shrinks the weights during a mute too.
        reweighting: ``ε``, in units of one over the weights'. If given, each tap's attraction is
            divided by ``1 + ε |x|``, as in their reweighted filter. Taps far above ``1 / ε`` then
            have little bias.

    >>> asp.run(asp.ZALMS(attraction=0.25), [[0, 0, 0]], [0], weights=[1, 0, -1]).weights
    Array([ 0.75,  0.  , -0.75], dtype=float32)
    """

    step_size: ArrayLike = 0.01
    attraction: ArrayLike = 1e-5
    _: KW_ONLY
    reweighting: ArrayLike | None = None

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("attraction", self.attraction, at_least=0)
        if self.reweighting is not None:
            check_number("reweighting", self.reweighting, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        step = scale.lms_step
        return cls(step_size=step, attraction=1e-3 * step * scale.input_power * scale.gain)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        return row.conj() * self.step_size, ()

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        signs = divide(state.weights, jnp.abs(state.weights))
        if self.reweighting is not None:
            signs /= 1 + self.reweighting * jnp.abs(state.weights)
        return corrected(self, state, row, desired, state.weights - signs * self.attraction)
