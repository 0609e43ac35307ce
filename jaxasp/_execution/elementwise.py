"""Long functions that treat each entry alike, and so are traced once for a shape."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# By the name of their `jit` calls, which `lanes` makes anew and does not go through.
FUNCTIONS: dict[str, Callable[..., Any]] = {}


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function of arrays that broadcast, whose result is a tuple of arrays of that shape."""

    def renamed(*arrays: Any) -> Any:
        return function(*arrays)

    renamed.__name__ = name = f"jaxasp_elementwise_{function.__name__}"
    FUNCTIONS[name] = compiled = jax.jit(renamed)
    return functools.wraps(function)(lambda *arrays: compiled(*jnp.broadcast_arrays(*arrays)))
