"""Sums that fade within a block, and the times over which they do."""

import jax.numpy as jnp
import numpy as np
from jax import Array

SHORTEST_SPAN = 256
_RUN = 16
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
    rows, count = terms.shape
    growth = np.exp(np.arange(1, count + 1) / samples).astype(terms.dtype)
    # In runs, since a CPU takes a small product far sooner than a long cumulative sum.
    runs = jnp.pad(terms * growth, ((0, 0), (0, -count % _RUN))).reshape(rows, -1, _RUN)
    within = jnp.matmul(runs, np.triu(np.ones((_RUN, _RUN), terms.dtype)), precision="highest")
    before = jnp.cumsum(jnp.concatenate([first[:, None], within[:, :-1, -1]], axis=1), axis=1)
    sums = (within + before[..., None]).reshape(rows, -1)[:, :count] / growth
    return jnp.concatenate([first[:, None], sums[:, :-1]], axis=1), sums[:, -1]
