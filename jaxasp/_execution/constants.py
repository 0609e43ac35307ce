"""Turn the large constants of a jaxpr into arguments, however deep in its calls they lie."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxasp._execution import jaxprs
from jaxasp._execution.unstable import Tracer, bind, nested, scan_groups

_LARGEST_BYTES = 8192  # XLA aborts on a constant of over 10,000 bytes inside a kernel


def is_large(value: Any) -> bool:
    like = jax.typeof(value)
    return like.size * like.dtype.itemsize > _LARGEST_BYTES


def to_hoist(closed: Any) -> list[Any]:
    """The values that must be passed in: large constants, and those of an enclosing trace."""
    found = (c for c in jaxprs.constants(closed) if isinstance(c, Tracer) or is_large(c))
    return list({id(constant): constant for constant in found}.values())


def evaluate_with(substitutes: dict[int, Any], closed: Any, *inputs: Any) -> list[Any]:
    """Run a jaxpr, with a substitute for each constant whose ``id`` is listed."""
    run = functools.partial(evaluate_with, substitutes)

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        inner = (constant for jaxpr in nested(equation) for constant in jaxprs.constants(jaxpr))
        if any(id(constant) in substitutes for constant in inner):
            return _retrace(run, equation, operands)
        results = bind(equation, *operands)
        return results if equation.primitive.multiple_results else [results]

    return jaxprs.evaluate(closed, inputs, lambda c: substitutes.get(id(c), c), apply)


def _retrace(run: Any, equation: Any, operands: list[Any]) -> Sequence[Any]:
    """Build a call or a loop anew, so that JAX passes in whatever its body now closes over."""
    name, parameters = equation.primitive.name, equation.params
    if name in jaxprs.CALLS:
        return run(parameters[jaxprs.CALLS[name]], *operands)
    if name == "cond":
        branches = [functools.partial(run, branch) for branch in parameters["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    return (_while if name == "while" else _scan)(run, equation, operands)


def _while(run: Any, equation: Any, operands: list[Any]) -> Sequence[Any]:
    middle = equation.params["cond_nconsts"]
    end = middle + equation.params["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return run(equation.params["cond_jaxpr"], *operands[:middle], *carry)[0]

    def step(carry: list[Any]) -> list[Any]:
        moved = run(equation.params["body_jaxpr"], *operands[middle:end], *carry)
        if not jnp.ndim(flags := going(carry)):
            return moved
        # Under vmap there is a flag for each trial, on the leading axes, and those that end wait.
        masks = (lax.broadcast_in_dim(flags, x.shape, range(flags.ndim)) for x in moved)
        return [*map(lax.select, masks, moved, carry)]

    return lax.while_loop(lambda carry: jnp.any(going(carry)), step, operands[end:])


def _scan(run: Any, equation: Any, operands: list[Any]) -> Sequence[Any]:
    start, end = scan_groups(equation)

    def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(equation.params["jaxpr"], *operands[:start], *carry, *items)
        return results[: end - start], results[end - start :]

    options = {option: equation.params[option] for option in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, operands[start:end], operands[end:], **options)
    return [*carry, *stacked]
