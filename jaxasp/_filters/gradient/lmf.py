"""Least mean fourth."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, power
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


class LMF(Filter):
    """Walach and Widrow's least mean fourth: ``x ← x + μ |e|² a* e``, for ``e = b − a·x``.

    It is LMS with the step ``μ |e|²``, and beats LMS where the noise has light tails, as uniform or
    binary noise has. Without a limit, no ``μ`` is stable on unbounded input, since one large error
    feeds the next. A step costs O(n).

    Args:
        step_size: ``μ``, in units of one over the product of the input's power and the error's.
        limit: A cap, above 0, on the normalised step ``μ |e|² ‖a‖²``. Any limit below 2 makes every
            ``μ`` stable.

    >>> asp.run(asp.LMF(step_size=0.125), [[1, 0]], [2]).weights
    Array([1., 0.], dtype=float32)
    """

    step_size: ArrayLike = 0.001
    limit: ArrayLike | None = None

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        if self.limit is not None:
            check_number("limit", self.limit, above=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        # The fourth power takes over from the limit once the error is 20 dB down.
        return cls(step_size=50 / (scale.energy * scale.desired_power), limit=0.5)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        step = power(error) * self.step_size
        if self.limit is not None:
            step = jnp.minimum(step, divide(self.limit, energy(row)))
        return row.conj() * step, ()
