"""What all block filters share."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._filters.contract.base import Filter, FilterState


def error_or_zero(desired: Array, output: Array) -> Array:
    """The error, which is 0 at a missing sample so that nothing is learnt from it."""
    return jnp.where(jnp.isnan(desired), 0, desired - output)


def over_block(
    algorithm: Filter, state: FilterState, segment: Array, desired: Array
) -> tuple[FilterState, Array]:
    """``_update_block`` for any filter, over a whole number of its own blocks or rows."""
    block, older = algorithm._block_size(), len(segment) - len(desired)

    def advance(state: FilterState, start: Array) -> tuple[FilterState, Array]:
        part = lax.dynamic_slice_in_dim(segment, start, older + block)
        if block == 1:
            return algorithm.step(state, part[::-1].ravel(), desired[start])
        return algorithm._update_block(state, part, lax.dynamic_slice_in_dim(desired, start, block))

    state, outputs = lax.scan(advance, state, jnp.arange(0, len(desired), block))
    return state, outputs.ravel()
