"""A trial's key follows from the seed and the trial's index alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.checks import check_size
from jaxasp._core.gaussian import threefry

MOST_TRIALS = 2**32 - 2**24  # indices are 32-bit words, with room to pad the last batch


def trial_key(seed: ArrayLike, index: ArrayLike) -> Array:
    """``fold_in(key(seed), index)`` with JAX's default generator, whatever is configured."""
    key, counter = (lax.pad(lax.reshape(x, [1]), np.uint32(0), [(1, 0, 0)]) for x in (seed, index))
    return jax.random.wrap_key_data(jnp.stack(threefry(key, *counter)), impl="threefry2x32")


def any_key() -> Array:
    """One to trace with."""
    return jax.random.key(0, impl="threefry2x32")


def check_seed(seed: int, name: str = "seed") -> None:
    """A trial's index has the same range."""
    check_size(name, seed, at_least=0)
    if seed >= 2**32:
        raise ValueError(f"{name} must be below 2**32, got {seed}.")
