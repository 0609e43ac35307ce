"""The affine projection sign algorithm."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, power, sqrt
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import correct, matmul
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.ring import Ring
from jaxasp._filters.contract.scale import Scale

_Memory = tuple[Ring, Ring]  # the last rows, and their desired samples


class APSA(Filter):
    """The affine projection sign algorithm, for coloured input and impulsive noise::

        g = Aᴴ sign(b − A x),    x ← x + μ g / √(δ + ‖g‖²)

    ``sign(z)`` is ``z / |z|``. No step moves the weights by more than ``μ``, so it is stable for
    any ``μ``. A step of order ``k`` costs O(kn).

    Args:
        order: How many of the last rows ``A`` holds. Order 1 is the normalised sign algorithm.
        step_size: ``μ``, in the weights' units. It sets both speed and accuracy: take about a
            hundredth of the plant's norm.
        regularization: ``δ``, in units of ``‖a‖²``.

    >>> fit = asp.run(asp.APSA(order=1, step_size=0.5), [[3, -4]], [1000])
    >>> print(np.array(fit.weights).round(4))
    [ 0.3 -0.4]
    """

    order: int = static(default=2)
    step_size: ArrayLike = 0.01
    regularization: ArrayLike = 0.0

    def check(self) -> None:
        check_size("order", self.order)
        check_number("step_size", self.step_size, at_least=0)
        check_number("regularization", self.regularization, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        step = 0.02 * scale.gain / scale.size**0.5  # as fast as SignError's
        return cls(step_size=step, regularization=scale.faint_energy)

    def init_memory(self, weights: Array) -> _Memory:
        dtype = weights.dtype
        return Ring.of_zeros((self.order, weights.size), dtype), Ring.of_zeros((self.order,), dtype)

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        A, b = state.memory[0].pushed(row), state.memory[1].pushed(desired)
        outputs = matmul(A.rows, state.weights)
        errors = b.rows - outputs
        direction = matmul(divide(errors, sqrt(power(errors))), A.rows.conj())
        step = divide(self.step_size, sqrt(energy(direction) + self.regularization))
        output = jnp.where(jnp.arange(self.order) == state.memory[0].place, outputs, 0).sum()
        return FilterState(correct(state.weights, direction, step), (A, b)), output
