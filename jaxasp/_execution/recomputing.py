"""Run a jaxpr so that a reverse derivative keeps a long scan's state only once a chunk.

It works the steps of each chunk out again when it comes to them. With chunks of ``√length`` steps,
both those and the states that are kept grow like that root.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core import jaxprs
from jaxasp._core.jaxpr_types import Equation, Traced
from jaxasp._core.unstable import bind, nested, scan_groups
from jaxasp._execution.scheduling.sizing import size_of

_SHORT = 64  # steps, which are all kept
_CACHED = 2**17  # bytes of states, which a chunk should not pass. Its other values take more


def run(traced: Traced, *inputs: Any) -> list[Any]:
    return jaxprs.evaluate(traced, inputs, lambda constant: constant, _apply)


def _apply(equation: Equation, operands: list[Any]) -> Sequence[Array]:
    name, scans = equation.primitive.name, jaxprs.equations(jaxprs.Body((), [equation], ()))
    if any(x.primitive.name == "scan" and x.params["length"] > _SHORT for x in scans):
        if name == "jit":
            return run(jaxprs.called(equation), *operands)
        if name == "cond":
            branches = [functools.partial(run, branch) for branch in nested(equation)]
            return lax.switch(operands[0], branches, *operands[1:])
        if name == "scan" and equation.params["length"] > _SHORT:
            return _by_chunks(equation, operands)
    results = bind(equation, *operands)
    return results if equation.primitive.multiple_results else [results]


def _by_chunks(equation: Equation, operands: list[Array]) -> list[Array]:
    (start, end), (body,) = scan_groups(equation), nested(equation)
    length, reverse = equation.params["length"], equation.params["reverse"]
    chunk = _chunk_of(length, size_of([x.aval for x in equation.invars[start:end]]))

    def step(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
        results = jaxprs.run(body, *operands[:start], *carry, *items)
        return results[: end - start], results[end - start :]

    def part(carry: list[Array], first: int, count: int, size: int) -> tuple[list[Array], ...]:
        """So many chunks of this size."""
        steps = functools.partial(lax.scan, step, length=size, reverse=reverse)
        items = [x[first : first + count * size] for x in map(jnp.asarray, operands[end:])]
        items = [x.reshape(count, size, *x.shape[1:]) for x in items]
        again = jax.checkpoint(lambda *given: steps(*given), prevent_cse=False)
        carry, series = lax.scan(again, carry, items, length=count, reverse=reverse)
        return carry, [x.reshape(count * size, *x.shape[2:]) for x in series]

    parts = [(0, length // chunk, chunk), (length - length % chunk, 1, length % chunk)]
    carry, found = operands[start:end], {}
    for first, count, size in reversed(parts) if reverse else parts:
        if size:
            carry, found[first] = part(carry, first, count, size)
    return [*carry, *map(jnp.concatenate, zip(*map(found.get, sorted(found)), strict=True))]


def _chunk_of(length: int, state: int) -> int:
    """Near the root. One that leaves nothing over spares compiling the steps twice."""
    root = math.isqrt(length)
    root = min(root, max(root // 8, _CACHED // max(state, 1), 2))
    near = sorted(range(-(-root // 2), 2 * root), key=lambda size: abs(math.log(size / root)))
    return next((size for size in near if length % size == 0), root)
