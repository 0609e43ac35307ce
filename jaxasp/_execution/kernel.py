"""Compile a whole loop into one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop's body on its own, at a cost that dwarfs
a filter's arithmetic, unless the body touches very few bytes. Loops that qualify are marked
with an attribute. Setting that attribute on our own loops gives them the same treatment.

XLA's emitter of kernels expects only such small loops, and aborts the process on some others.
``safety`` lists what it takes, and the steps here answer the two aborts that remain.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxasp._execution import constants, rewriting
from jaxasp._execution.unstable import mark_as_kernel


def as_kernel(closed: Any, arguments: Sequence[Any], rules: Mapping[str, Any] = {}) -> list[Any]:
    """Run a safe jaxpr as one kernel, with any ``rules`` for rewriting it."""
    hoisted = constants.to_hoist(closed)
    inputs, count = [*hoisted, *arguments], len(hoisted)

    @jax.jit
    def kernel(given: list[Any]) -> Any:
        pairs = zip(given, inputs, strict=True)
        values = [jnp.zeros(like.shape, like.dtype) if x is None else x for x, like in pairs]
        substitutes = dict(zip(map(id, hoisted), values, strict=False))
        results = rewriting.evaluate(closed, *values[count:], substitutes=substitutes, rules=rules)
        return results, _anchors(given)

    # An empty argument has no entry to anchor, so it is made inside.
    results = kernel([_opaque(x) if jnp.size(x) else None for x in inputs])
    return lax.optimization_barrier(mark_as_kernel(results))[0]


def _anchors(arguments: list[Any]) -> list[Any]:
    """An entry of each argument, to return: XLA aborts if it optimises away an argument's uses."""
    return [x.ravel()[None, :1] for x in jax.tree.leaves(arguments)]


def _opaque(argument: Any) -> Any:
    """Hide a large argument's value. If XLA finds it constant, it copies it in and aborts."""
    return lax.optimization_barrier(argument) if constants.is_large(argument) else argument
