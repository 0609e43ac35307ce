"""The prediction-error method: whiten the noise, so that it cannot bias the weights."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxasp._core.arrays import pushed
from jaxasp._core.checks import check_size
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import PyTree, static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, rows_like
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._filters.projection.nlms import NLMS
from jaxasp._filters.structures.linear_parts import check_row_filter, first_linear_state


class _Memory(NamedTuple):
    inner: PyTree
    predictor: FilterState
    rows: Array  # the last ones, newest first
    desired: Array


class PredictionError(Filter):
    """Let the ``inner`` filter learn from data in which the noise has been made white::

        eᵢ = b[k−i] − a[k−i]·x,    a′ = a − Σ cᵢ a[k−i],    b′ = b − Σ cᵢ b[k−i]

    The predictor learns the weights ``c`` that tell this step's error from those before it. The
    output is still ``a·x``. Its stability is that of its parts. A step costs theirs, and
    O(order · n).

    In a closed loop, such as a hearing aid's, the input is a delayed copy of the noise. If that is
    coloured, any filter that minimises the error is biased, and this one removes the bias. Judge it
    by the added stable gain or the weight deviation: a biased filter has the lower MSE, since it
    cancels some of the wanted sound too.

    Args:
        inner: The filter that learns ``x`` from ``a′`` and ``b′``. It must take single rows.
        order: The number of weights ``c``. The bias goes only if the noise is an autoregression of
            at most this order, and the loop's delay is longer than that.
        predictor: The filter that learns ``c``. It must take single rows. It can take the errors of
            the start for noise, and remove a band that is still to be learnt. So it needs a
            regularization above their energy. The default suits unit power; see ``suited_to``.

    >>> u = np.random.default_rng(0).normal(size=999).astype("float32")
    >>> hum = np.sin(0.3 * np.arange(999, dtype="float32"))
    >>> asp.adapt(asp.PredictionError(asp.NLMS(0.1, 1)), u, 2 * u + hum, taps=1).weights.round(1)
    Array([2.], dtype=float32)
    """

    inner: Filter
    order: int = static(default=2)
    predictor: Filter = RLS(0.999, 10.0)

    def check(self) -> None:
        check_size("order", self.order)
        for name in ("inner", "predictor"):
            check_row_filter(name, getattr(self, name))

    @classmethod
    def suited_to(cls, scale: Scale, inner: type[Filter] = NLMS) -> Self:
        start_up = 10 * scale.taps * (scale.desired_power or 1)  # more than its errors add up to
        return cls(inner.suited_to(scale), predictor=RLS(0.999, start_up))

    def init(self, weights: Array) -> FilterState[_Memory]:
        return self.init_for(rows_like(jnp.asarray(weights)))

    def init_for(self, setup: Setup) -> FilterState[_Memory]:
        weights, inner = first_linear_state("inner", self.inner, setup.weights())
        past = jnp.zeros(self.order, setup.dtype)
        predictor = first_linear_state("predictor", self.predictor, past)
        rows = jnp.zeros((self.order, setup.columns), setup.dtype)
        return FilterState(weights, _Memory(inner, predictor, rows, past))

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        inner, predictor, rows, past = state.memory
        weights, c = self.read_weights(state), self.predictor.read_weights(predictor)
        output, errors = apply(row, weights), past - matmul(rows, weights)
        white = row - matmul(c, rows), desired - apply(c, past)
        learnt = self.inner.update(FilterState(state.weights, inner), *white)[0]
        predictor = self.predictor.update(predictor, errors, desired - output)[0]
        memory = _Memory(learnt.memory, predictor, pushed(rows, row), pushed(past, desired))
        return FilterState(learnt.weights, memory), output

    def skip(self, state: FilterState[_Memory], row: Array) -> FilterState[_Memory]:
        """The gap counts as a row of zeros, which has no error."""
        _, _, rows, past = memory = state.memory
        memory = memory._replace(rows=pushed(rows, 0 * row), desired=pushed(past, 0))
        return FilterState(state.weights, memory)

    def read_weights(self, state: FilterState[_Memory]) -> Array:
        return self.inner.read_weights(FilterState(state.weights, state.memory.inner))
