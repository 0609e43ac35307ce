"""Improved proportionate NLMS."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, power
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


class IPNLMS(Filter):
    """Benesty and Gay's improved proportionate NLMS: a large weight takes a large step::

        g = (1 − α) / 2n + (1 + α) |x| / 2‖x‖₁
        x ← x + μ g a* (b − a·x) / (Σ g |a|² + δ (1 − α) / 2n)

    It finds a short echo inside a long delay much sooner than NLMS. It is stable for ``0 < μ < 2``.
    A step costs O(n).

    Args:
        step_size: ``μ``, which has no unit.
        regularization: ``δ``, in units of ``‖a‖²``.
        proportionality: ``α``, from −1 to below 1. At −1 it is NLMS, and towards 1 small weights
            hardly move.

    >>> ipnlms = asp.IPNLMS(step_size=1, regularization=0, proportionality=0)
    >>> asp.run(ipnlms, [[1, 1]], [5], weights=[1, 0]).weights
    Array([4., 1.], dtype=float32)
    """

    step_size: ArrayLike = 0.5
    regularization: ArrayLike = 1e-6
    proportionality: ArrayLike = -0.5

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("regularization", self.regularization, at_least=0)
        check_number("proportionality", self.proportionality, at_least=-1, below=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(regularization=scale.faint_energy)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        sizes, even = jnp.abs(state.weights), (1 - self.proportionality) / (2 * row.size)
        shares = sizes * divide(1 + self.proportionality, 2 * jnp.sum(sizes)) + even
        norm = jnp.sum(shares * power(row)) + even * self.regularization
        return row.conj() * (shares * divide(self.step_size, norm)), ()
