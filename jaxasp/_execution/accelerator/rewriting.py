"""Run a jaxpr with some operations replaced, however deep in its calls they lie."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxasp._core import jaxprs
from jaxasp._core.unstable import bind, nested, scan_groups


def evaluate(closed: Any, *inputs: Any, rules: Mapping[str, Callable[..., Any]]) -> list[Any]:
    """A rule for a primitive takes an equation and its operands, and gives the result or None."""
    run = functools.partial(evaluate, rules=rules)

    def is_changed(inner: Any) -> bool:
        return any(equation.primitive.name in rules for equation in jaxprs.equations(inner))

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if any(map(is_changed, nested(equation))):
            return _retrace(run, equation, operands)
        rule = rules.get(equation.primitive.name)
        if rule is None or (results := rule(equation, *operands)) is None:
            results = bind(equation, *operands)
        return results if equation.primitive.multiple_results else [results]

    return jaxprs.evaluate(closed, inputs, lambda constant: constant, apply)


def _retrace(run: Any, equation: Any, operands: list[Any]) -> Sequence[Any]:
    """Build a call or a loop anew, so that JAX passes in whatever its body now closes over."""
    name, parameters = equation.primitive.name, equation.params
    if name in jaxprs.CALLS:
        return run(jaxprs.called(equation), *operands)
    if name == "cond":
        branches = [functools.partial(run, branch) for branch in parameters["branches"]]
        if not (platforms := parameters.get("branches_platforms")):
            return lax.switch(operands[0], branches, *operands[1:])
        # A switch would compile every platform's branch for each of them.
        pairs = zip(platforms, branches, strict=True)
        named = {platform: branch for group, branch in pairs for platform in group or ["default"]}
        return lax.platform_dependent(*operands[1:], **named)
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
