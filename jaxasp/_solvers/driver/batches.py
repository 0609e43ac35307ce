"""Loops that serve one system, or a batch in which each system stops in its own time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.pytree import select
from jaxasp._execution.scheduling.devices import on_cpu
from jaxasp._solvers.solution import Solution

State = TypeVar("State")
_BATCH = "jaxasp_systems"
_TILE_BYTES = 2**19  # empirical: systems solved together on a CPU should stay in its cache


def anywhere(flag: Array, batched: bool) -> Array:
    """Whether any system has the flag. A branch on this stays a branch in a batch."""
    return lax.psum(flag.astype(jnp.int32), _BATCH) > 0 if batched else flag


def loop_while(
    going: Callable[[State], Array],
    body: Callable[[State, Array], tuple[State, Array]],
    start: tuple[State, Array],
    batched: bool,
) -> tuple[State, Array]:
    """A loop over (state, history). In a batch, only the state of finished systems is frozen.

    JAX's own batching would copy the whole history at every step to freeze it too.
    """
    if not batched:
        return lax.while_loop(lambda carry: going(carry[0]), lambda carry: body(*carry), start)

    # The flag is carried, or XLA would work it out again for every element that it selects.
    def masked(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        active, before, history = carry
        state, history = body(before, history)
        state = select(active, state, before)
        return going(state), state, history

    return lax.while_loop(
        lambda carry: anywhere(carry[0], batched), masked, (going(start[0]), *start)
    )[1:]


def in_tiles(
    run: Callable[..., Solution], size: int, batched: Any, *args: Any
) -> tuple[Solution, Solution]:
    """Solve a batch a few systems at a time. Each tile stops when its own systems have."""
    axes = tuple(jax.tree.map(lambda mapped: 0 if mapped else None, batched))
    together = jax.vmap(functools.partial(run, batched=True), axes, axis_name=_BATCH)
    pairs = zip(jax.tree.leaves(args), jax.tree.leaves(batched), strict=True)
    total = sum(leaf.size * leaf.dtype.itemsize for leaf, mapped in pairs if mapped)
    tiles = min(size, -(-total // _TILE_BYTES)) if on_cpu() else 1
    if tiles <= 1:
        solution = together(*args)
    else:
        width = -(-size // tiles)
        members = jnp.minimum(jnp.arange(-(-size // width) * width), size - 1).reshape(-1, width)

        def tile(index: Array) -> Solution:
            return together(*jax.tree.map(lambda a, m: a[index] if m else a, args, tuple(batched)))

        solution = jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], lax.map(tile, members))
    return solution, jax.tree.map(lambda _: True, solution)
