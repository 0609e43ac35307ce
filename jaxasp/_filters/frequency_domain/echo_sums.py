"""Sums that fade within a block, and the times over which they do."""

import jax.numpy as jnp
import numpy as np
from jax import Array

SHORTEST_SPAN = 256
BRIEF, LONG = 0.08, 0.6  # empirical time constants, in spans
STALE = 1e-6  # sums this far below the estimate are the rounding of a silence, and show nothing


def span_of(block: int) -> int:
    """The samples that are taken to last 16 ms."""
    return max(block, SHORTEST_SPAN)


def pace(block: int) -> float:
    """The spans in a block."""
    return block / span_of(block)


def fading_sums(first: Array, terms: Array, samples: float) -> tuple[Array, Array]:
    """For each term, the exponentially weighted sum of those before it; and that of them all."""
    growth = np.exp(np.arange(terms.shape[1] + 1) / samples).astype(terms.dtype)
    sums = jnp.cumsum(jnp.concatenate([first[:, None], terms], axis=1) * growth, axis=1) / growth
    return sums[:, :-1], sums[:, -1]
