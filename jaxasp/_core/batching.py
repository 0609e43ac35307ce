"""Ask ``vmap`` what it has batched, and keep a rare branch a branch under it."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxasp._core.pytree import PyTree

T = TypeVar("T")


def varying(function: Callable[..., PyTree], axes: PyTree, *args: PyTree) -> list[bool]:
    """For each leaf of the result, whether ``vmap`` finds that it depends on a mapped argument."""
    found: list[bool] = []

    @custom_vmap
    def note(leaves: list[Array]) -> list[Array]:
        return leaves

    @note.def_vmap
    def _(
        size: int, batched: list[list[bool]], leaves: list[Array]
    ) -> tuple[list[Array], list[bool]]:
        found.extend(batched[0])
        return leaves, batched[0]

    mapped = jax.vmap(lambda *xs: note(jax.tree.leaves(function(*xs))), axes)
    return found if (count := len(jax.eval_shape(mapped, *args))) == len(found) else [False] * count


def seldom(due: Array, function: Callable[[], T], otherwise: T) -> T:
    """``function()`` if ``due``. Under ``vmap``, a ``cond`` alone would call it every time."""

    def chosen() -> T:
        return jax.tree.map(lambda a, b: lax.select(due, a, b), function(), otherwise)

    # Without the checkpoint, a gradient would keep room for all of its work at every step.
    return lax.cond(anywhere(due), jax.checkpoint(chosen), lambda: otherwise)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag is set here, or in any other copy that ``vmap`` runs beside this."""
    return flag


@anywhere.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False
