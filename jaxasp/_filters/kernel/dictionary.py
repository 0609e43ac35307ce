"""What kernel filters share: a dictionary of stored rows, with a weight for each."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.drivers.stream import Stream

Own = TypeVar("Own")
Dictionary = tuple[Array, Array, Own]  # the stored rows, their count, and a filter's own memory


class KernelFilter(Filter):
    """Its memory is the stored rows, their count, and whatever ``init_memory`` gives."""

    capacity: int = static(default=100)
    kernel_width: ArrayLike = 1.0

    def check(self) -> None:
        check_size("capacity", self.capacity, at_least=2)
        check_number("kernel_width", self.kernel_width, above=0)

    def init(self, weights: Array) -> FilterState:
        raise ValueError(
            f"{type(self).__name__} takes no initial weights, since each belongs to a stored row. "
            "To go on from a fit, pass state=fit.state."
        )

    def init_for(self, setup: Setup) -> FilterState:
        if setup.initial is not None:
            return self.init(setup.initial)  # type: ignore[arg-type]
        weights = setup.weights(self.capacity)
        centres = jnp.zeros((self.capacity, setup.columns), setup.dtype)
        return FilterState(weights, (centres, jnp.int32(0), self.init_memory(weights)))

    @staticmethod
    def centres(state: FilterState | Stream) -> Array:
        """The stored rows of a state, such as ``fit.state``: one for each weight."""
        return state.memory[0]

    def _compare(self, centres: Array, row: Array) -> tuple[Array, Array]:
        """The row's squared distance from each centre, in kernel widths, and the kernel there."""
        distances = power((centres - row) * (1 / self.kernel_width)).sum(axis=1)
        return distances, jnp.exp(distances / -2)
