"""Ask ``vmap`` what it has batched, and keep a rare branch a branch under it."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap


def varying(function: Callable[..., Any], axes: Any, *args: Any) -> list[bool]:
    """For each leaf of the result, whether ``vmap`` finds that it depends on a mapped argument."""
    found: list[bool] = []

    @custom_vmap
    def note(leaves: list[Array]) -> list[Array]:
        return leaves

    @note.def_vmap
    def _(size: int, batched: Any, leaves: list[Array]) -> Any:
        found.extend(batched[0])
        return leaves, batched[0]

    mapped = jax.vmap(lambda *xs: note(jax.tree.leaves(function(*xs))), axes)
    return found if (count := len(jax.eval_shape(mapped, *args))) == len(found) else [False] * count


def seldom(due: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """``function()`` if ``due``. Under ``vmap``, a ``cond`` alone would call it every time."""

    def chosen() -> Any:
        return jax.tree.map(lambda a, b: lax.select(due, a, b), function(), otherwise)

    # Without the checkpoint, a gradient would keep room for all of its work at every step.
    return lax.cond(anywhere(due), jax.checkpoint(chosen), lambda: otherwise)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag is set here, or in any other copy that ``vmap`` runs beside this."""
    return flag


@anywhere.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False
