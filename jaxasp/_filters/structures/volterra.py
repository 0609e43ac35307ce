"""Second-order Volterra rows, for plants that distort."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.wrapper import Wrapper
from jaxasp._filters.projection.nlms import NLMS
from jaxasp._filters.structures.linear_parts import first_linear_state

_LONGEST_SLICED = 32  # empirical: slices are faster than a gather, but many of them compile slowly


class Volterra(Wrapper, cost="quadratic"):
    """Run the ``inner`` filter on each row and its products: ``y = Σ xᵢ aᵢ + Σ xᵢⱼ aᵢ aⱼ``.

    The weights are the ``n`` linear ones, then those of ``i ≤ j`` in the order of
    ``np.triu_indices(n)``. Its stability and cost are those of the inner filter on
    ``n (n + 3) / 2`` taps.

    Args:
        inner: Any filter that works in ``run``, and has a weight for each column.
        input_scale: In the input's units, above 0. The inner filter sees the products divided by
            this. Set it near the input's deviation, so that both kinds of weight learn alike. The
            weights returned are for the products themselves.

    >>> u = np.linspace(-1, 1, 9, dtype="float32")
    >>> asp.adapt(asp.Volterra(asp.RLS()), u, 2 * u - u**2, taps=1).weights.round(2)
    Array([ 2., -1.], dtype=float32)
    """

    input_scale: ArrayLike = 1.0

    def check(self) -> None:
        check_number("input_scale", self.input_scale, above=0)

    @classmethod
    def suited_to(cls, scale: Scale, inner: type[Filter] = NLMS) -> Self:
        peak = scale.peak_energy + scale.peak_energy**2 / scale.input_power  # for white input
        products = scale._replace(taps=1, channels=_count(scale.size), peak_energy=peak)
        return cls(inner.suited_to(products), scale.input_rms)

    def expand(self, row: Array) -> Array:
        scaled = row / self.input_scale
        if len(row) <= _LONGEST_SLICED:
            return jnp.concatenate([row, *(scaled[i] * row[i:] for i in range(len(row)))])
        left, right = np.triu_indices(len(row))
        return jnp.concatenate([row, scaled[left] * row[right]])

    def init_for(self, setup: Setup) -> FilterState:
        return self.init(setup.weights(_count(setup.columns)))

    def init(self, weights: Array) -> FilterState:
        weights = jnp.asarray(weights)
        return first_linear_state("inner", self.inner, weights * self._units(weights))

    def read_weights(self, state: FilterState) -> Array:
        return self.inner.read_weights(state) / self._units(state.weights)

    def _units(self, weights: Array) -> Array:
        """What the inner filter's weights are, over those that users see."""
        linear = jnp.arange(weights.size) < _columns(weights.size)
        return jnp.where(linear, 1, jnp.asarray(self.input_scale, weights.real.dtype))


def _count(columns: int) -> int:
    return columns * (columns + 3) // 2


def _columns(count: int) -> int:
    columns = math.ceil((math.sqrt(9 + 8 * count) - 3) / 2)
    if _count(columns) != count:
        raise ValueError(
            f"weights has {count} entries, but rows of {columns} need {_count(columns)}."
        )
    return columns
