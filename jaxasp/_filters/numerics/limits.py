"""Where a dtype's range ends, for filters that would otherwise run past it."""

import jax.numpy as jnp
from jax import Array

# Empirical: the share of the exponents below 1. The rest is room for products of faint numbers.
_RANGE_USED = 0.85


def faintest(like: Array) -> float:
    """The least power that counts as a sound."""
    return float(jnp.finfo(like.dtype).tiny) ** _RANGE_USED
