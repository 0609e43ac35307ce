"""Build the loops and the batches of one program, each in the fastest form that is safe."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxasp._execution import accelerator, lanes, nested, safety
from jaxasp._execution.kernel import as_kernel


def vmapped(function: Callable[..., Any], *batch: Any) -> Any:
    """The plain form of ``Builder.side_by_side``."""
    return jax.vmap(function, -1, -1)(*batch)


class Builder:
    """What a driver is given while it is traced. It remembers what it could not make fast.

    ``limit`` is the fastest form allowed: ``"plain"``, ``"lanes"`` on an accelerator, ``"kernel"``
    on a CPU, or under a user's transformation ``"nested"``, where only ``either`` makes a kernel.
    """

    def __init__(self, limit: str = "plain") -> None:
        self.limit, self.form = limit, "kernel" if limit == "nested" else limit
        self.reason: str | None = None

    def decline(self, reason: str, form: str = "plain") -> None:
        """Note that some work takes a slower form. The first reason stands."""
        if self.limit != "plain" and self.reason is None:
            self.form, self.reason = form, reason

    def loop(self, function: Callable[..., Any], otherwise: str = "plain") -> Callable[..., Any]:
        """The function as one kernel, if that is allowed and safe."""
        if self.limit != "kernel":
            return function

        def call(*args: Any) -> Any:
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
            if reason := safety.obstacle(traced):
                self.decline(reason, otherwise)
                return function(*args)
            results = as_kernel(traced, jax.tree.leaves(args))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return call

    def either(self, fast: Any, plain: Any, *args: Any, in_lanes: bool) -> Any:
        """Call one of two functions that give the same: the first as a kernel, if that is allowed.

        Only ``plain`` is differentiated. A user's ``vmap`` of it goes ``in_lanes``, or is plain.
        """
        if self.limit != "nested":
            return self.loop(fast)(*args) if self.limit == "kernel" else plain(*args)
        traced, shapes = jax.make_jaxpr(plain, return_shape=True)(*args)
        forms, operands = (jax.make_jaxpr(fast)(*args), traced), jax.tree.leaves(args)
        if reason := nested.obstacle(*forms):
            self.decline(reason)
            return plain(*args)
        results = nested.either(*forms, operands, in_lanes)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def side_by_side(self, function: Callable[..., Any], *batch: Any) -> Any:
        """Map a function over the last axis of its arguments and results, all trials at once."""
        if self.limit != "plain":
            single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), batch)
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
            if not traced.effects:
                if self.limit == "lanes":
                    results = accelerator.evaluate(traced, jax.tree.leaves(batch))
                else:
                    loop = functools.partial(self.loop, otherwise="lanes")
                    results = lanes.evaluate(traced, jax.tree.leaves(batch), loop)
                return jax.tree.unflatten(jax.tree.structure(shapes), results)
            self.decline(safety.SIDE_EFFECT)
        return vmapped(function, *batch)

    def in_turn(self, function: Callable[..., Any], *batch: Any) -> Any:
        """``side_by_side``, but one trial after another."""
        loop = self.loop(functools.partial(lax.map, lambda arguments: function(*arguments)))
        results = loop(jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), batch))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)
