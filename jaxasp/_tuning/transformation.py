"""An adaptive filter as an optax optimiser."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxasp._core.arrays import divide, sqrt
from jaxasp._core.checks import check_instance
from jaxasp._core.equation import apply
from jaxasp._core.pytree import PyTree
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.settings import check_single
from jaxasp._filters.contract.setup import Setup, needs_delay_line, refusal, rows_like, weight_count

if TYPE_CHECKING:
    import optax


def as_optax(algorithm: Filter) -> "optax.GradientTransformationExtraArgs":
    """A filter as an optax transformation, for any model's loss ``½ |error|²`` on one example.

    Call ``update(grads, state, params, value=loss)``. The loss gives the error's size, and the
    gradient over that size is the row; a sign or phase that both share changes nothing. For a
    linear model this is the filter itself. For any other the row is the model's Jacobian, so RLS
    becomes a recursive Gauss-Newton method. As with any optax optimiser, conjugate the gradients
    of complex parameters first. A loss that is 0 or NaN counts as a missing sample.

    >>> import optax
    >>> optimizer, params = asp.as_optax(asp.NLMS(1, 0)), {"slope": jnp.array(0.0)}
    >>> loss, grads = jax.value_and_grad(lambda p: (6 - 2 * p["slope"]) ** 2 / 2)(params)
    >>> updates, state = optimizer.update(grads, optimizer.init(params), params, value=loss)
    >>> print(optax.apply_updates(params, updates)["slope"])
    3.0
    """
    import optax

    check_instance("algorithm", algorithm, Filter, "asp.RLS(forgetting=0.99)")
    check_single(algorithm)
    if needs_delay_line(algorithm):
        raise ValueError(refusal(algorithm, Setup(1, 2, delay_line=False)))

    def init(params: PyTree) -> FilterState:
        weights, _ = ravel_pytree(params)
        if weight_count(algorithm, rows_like(weights)) != weights.size:
            raise ValueError(
                f"{type(algorithm).__name__} has weights of its own besides the parameters, so it "
                "cannot be an optimiser. Use asp.run."
            )
        return algorithm.init_for(rows_like(weights))

    def update(
        grads: PyTree,
        state: FilterState,
        params: PyTree = None,
        *,
        value: Array | float | None = None,
        **others: Any,
    ) -> tuple[PyTree, FilterState]:
        if params is None or value is None:
            raise TypeError("Call update(grads, state, params, value=loss), with loss = ½|error|².")
        if jnp.ndim(value):
            raise ValueError(f"value must be one example's loss, got shape {jnp.shape(value)}.")
        weights, unravel = ravel_pytree(params)
        shaped = jax.tree.map(lambda g, p: jnp.reshape(g, jnp.shape(p)), grads, params)
        gradient = ravel_pytree(shaped)[0]  # the map refuses grads that do not match params
        present = value > 0
        error = sqrt(2 * jnp.where(present, value, 0)).astype(weights.real.dtype)
        row = divide(-jnp.where(present, gradient, 0).conj(), error)
        if algorithm.read_weights(state) is state.weights:  # follow what a chain did to them
            state = state._replace(weights=weights)
        desired = jnp.where(present, apply(row, weights) + error, jnp.nan)
        state = algorithm.step(state, row, desired)[0]
        return unravel(algorithm.read_weights(state) - weights), state

    return optax.GradientTransformationExtraArgs(init, update)
