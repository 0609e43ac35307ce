"""Where a dtype's range and precision end, for filters that would otherwise run past them."""

import jax.numpy as jnp
from jax import Array

# These are empirical.
_RANGE_USED = 0.85  # of the exponents below 1; the rest is room for products of faint numbers
_FINEST = 1e-12  # in float64, forgetting down to epsilon itself leaves no digits for the answer


def faintest(like: Array) -> float:
    """The least power that counts as a sound."""
    return float(jnp.finfo(like.dtype).tiny) ** _RANGE_USED


def resolution(like: Array, epsilons: int = 1) -> float:
    """The least ratio of two powers in one correlation matrix that a filter lets itself reach."""
    return max(epsilons * float(jnp.finfo(like.dtype).eps), _FINEST)
