"""Set-membership NLMS."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


class SMNLMS(Filter, name="sm-nlms"):
    """Set-membership NLMS: the least move that brings the error ``e`` within ``bound``::

        x ← x + max(0, 1 − bound / |e|) a* e / (δ + ‖a‖²)

    It is stable for any bound. A step costs O(n).

    Args:
        bound: In the error's units. About √5 times the noise's deviation is usual; most rows then
            cause no update. 0 gives NLMS with step 1.
        regularization: ``δ``, in units of ``‖a‖²``.

    >>> asp.adapt(asp.SMNLMS(bound=1, regularization=0), [1, 1], [4, 3.5], taps=1).weights
    Array([3.], dtype=float32)
    """

    bound: ArrayLike = 0.05
    regularization: ArrayLike = 1e-6

    def check(self) -> None:
        check_number("bound", self.bound, at_least=0)
        check_number("regularization", self.regularization, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(bound=0.03 * scale.desired_rms, regularization=scale.faint_energy)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        size = jnp.abs(error)
        step = divide(jnp.maximum(size - self.bound, 0), size)
        return row.conj() * divide(step, energy(row) + self.regularization), ()
