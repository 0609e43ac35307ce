"""Second-order Volterra rows, for plants that distort."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_instance, check_number
from jaxasp._filters.contract.base import Filter, FilterState, columns_of
from jaxasp._filters.contract.inputs import windows

_LONGEST_SLICED = 32  # slices compile into one kernel, but many of them compile slowly


class Volterra(Filter):
    """Run the ``inner`` filter on each row and its products: ``y = Σ xᵢ aᵢ + Σ xᵢⱼ aᵢ aⱼ``.

    The weights are the ``n`` linear ones, then those of ``i ≤ j`` in the order of
    ``np.triu_indices(n)``. The inner filter sees the products divided by ``input_scale``: set it
    near the input's deviation, so that both kinds of weight learn alike. The weights returned are
    for the products themselves.

    Its stability and cost are those of the inner filter on ``n (n + 3) / 2`` taps. That can be
    any filter that works in ``run``.

    >>> u = np.linspace(-1, 1, 9, dtype="float32")
    >>> asp.adapt(asp.Volterra(asp.RLS()), u, 2 * u - u**2, taps=1).weights.round(2)
    Array([ 2., -1.], dtype=float32)
    """

    inner: Filter
    input_scale: ArrayLike = 1.0

    def check(self) -> None:
        check_instance("inner", self.inner, Filter, "asp.RLS()")
        check_number("input_scale", self.input_scale, above=0)
        try:
            self.inner._check_input(None)
        except ValueError:
            name = type(self.inner).__name__
            raise ValueError(
                f"inner is {name}, which needs a delay line. Volterra rows are none, so choose a "
                "filter that works in run, such as RLS or NLMS."
            ) from None

    def _expand(self, row: Array) -> Array:
        scaled = row / self.input_scale
        if len(row) <= _LONGEST_SLICED:
            return jnp.concatenate([row, *(scaled[i] * row[i:] for i in range(len(row)))])
        left, right = np.triu_indices(len(row))
        return jnp.concatenate([row, scaled[left] * row[right]])

    def _units(self, weights: Array) -> Array:
        """What the inner filter's weights are, over those that users see."""
        linear = jnp.arange(weights.size) < columns_of(self, weights.size)
        return jnp.where(linear, 1, jnp.asarray(self.input_scale, weights.real.dtype))

    def init(self, weights: Array) -> FilterState:
        weights = jnp.asarray(weights)
        return self.inner._init_for(weights * self._units(weights), weights.size, weights.size)

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        return self.inner.update(state, self._expand(row), desired)

    def skip(self, state: FilterState, row: Array) -> FilterState:
        return self.inner.skip(state, self._expand(row))

    def _update_block(
        self, state: FilterState, segment: Array, desired: Array
    ) -> tuple[FilterState, Array]:
        rows = windows(segment, len(segment) - len(desired) + 1)
        return self.inner._update_block(state, jax.vmap(self._expand)(rows), desired)

    def _block_size(self) -> int:
        return self.inner._block_size()

    def _weight_count(self, columns: int) -> int:
        return columns * (columns + 3) // 2

    def _response(self, state: FilterState) -> Array:
        return self.inner._response(state) / self._units(state.weights)
