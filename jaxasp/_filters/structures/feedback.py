"""What structures share that lengthen each row by earlier values of their own."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxasp._core.pytree import PyTree
from jaxasp._filters.contract.base import FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, needs_delay_line
from jaxasp._filters.contract.start import first_state
from jaxasp._filters.contract.wrapper import Wrapper

Own = TypeVar("Own")
Fed = tuple[PyTree, Array, Own]  # the memory of a FedBack


class FedBack(Wrapper):
    """Its memory is the inner filter's, the values fed back (newest first), and its own."""

    def fed_back(self) -> int:
        """How many values follow the input in each row."""
        raise NotImplementedError

    def check(self) -> None:
        if self.fed_back() and (self.inner.rows_per_block() or needs_delay_line(self.inner)):
            raise ValueError(
                f"inner is {type(self.inner).__name__}, which works in blocks or needs a delay "
                "line, so it can take no feedback. Choose a filter such as RLS or NLMS."
            )

    def init(self, weights: Array) -> FilterState:
        weights = jnp.asarray(weights)
        taps = weights.size - self.fed_back()
        return self.init_for(Setup(taps, dtype=weights.dtype, initial=weights))

    def init_for(self, setup: Setup) -> FilterState:
        count = self.fed_back()
        inner = first_state(self.inner, setup.on_rows(setup.columns + count) if count else setup)
        return joined(inner, jnp.zeros(count, setup.dtype), self.init_memory(inner.weights))

    def read_weights(self, state: FilterState) -> Array:
        return self.inner.read_weights(parts(state)[0])


def parts(state: FilterState[Fed[Own]]) -> tuple[FilterState, Array, Own]:
    memory, line, own = state.memory
    return FilterState(state.weights, memory), line, own


def joined(inner: FilterState, line: Array, own: Own) -> FilterState[Fed[Own]]:
    return FilterState(inner.weights, (inner.memory, line, own))


def lengthened(scale: Scale, count: int) -> Scale:
    """The scale of rows that end in so many desired samples."""
    size, added = scale.size + count, count * scale.desired_power
    peak = scale.peak_energy + 10 * added
    power = (scale.energy + added) / size
    return scale._replace(taps=1, channels=size, input_power=power, peak_energy=peak)
