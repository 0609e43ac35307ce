"""Flags with one answer for a whole ``vmap``, so that a ``lax.cond`` on them runs one branch."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


def _over_batch(unbatched: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Make a function of a flag return one answer under ``vmap``: whether all flags are set."""
    function = custom_vmap(unbatched)
    function.def_vmap(lambda size, batched, flags: (all_set(jnp.all(flags)), False))
    return function


all_set = _over_batch(lambda flag: flag)
batched_and_all_set = _over_batch(lambda flag: jnp.asarray(False))
