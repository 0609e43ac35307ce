"""Read and evaluate jaxprs, the lists of primitive operations that JAX traces a function to."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxasp._core.unstable import bind, is_literal, nested, scan_groups

# Calls that mean just their body, unless transformed.
CALLS = frozenset(
    [
        "jit",
        "closed_call",
        "custom_jvp_call",
        "custom_vjp_call",
        "custom_vmap_call",
        "remat2",
        "checkpoint",
    ]
)


class Body(NamedTuple):
    """A jaxpr whose constants have become its first inputs, since some may be traced."""

    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]
    constvars: tuple[()] = ()

    @classmethod
    def of(cls, closed: Any) -> "Body":
        jaxpr = closed.jaxpr
        return cls([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def with_the_same_inputs(first: Any, second: Any) -> tuple[Body, Body, list[Any]]:
    """Two jaxprs that each take the constants of both, and those constants."""
    if first is second:
        return Body.of(first), Body.of(first), list(first.consts)
    constants = [*first.jaxpr.constvars, *second.jaxpr.constvars]
    bodies = (Body.of(x)._replace(invars=[*constants, *x.jaxpr.invars]) for x in (first, second))
    return next(bodies), next(bodies), [*first.consts, *second.consts]


def called(equation: Any) -> Any:
    """The body of one of the ``CALLS``."""
    (body,) = nested(equation)
    return body


def needed(jaxpr: Any) -> list[Any]:
    """The equations that the outputs depend on."""
    wanted, found = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            found.append(equation)
    return found[::-1]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def constants(jaxpr: Any) -> Iterator[Any]:
    """Every value that the traced code closed over or spelled out, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (variable.val for variable in equation.invars if is_literal(variable))
        for inner in nested(equation):
            yield from constants(inner)
    yield from (v.val for v in getattr(jaxpr, "jaxpr", jaxpr).outvars if is_literal(v))


def carry_of(scan: Any) -> list[Any]:
    return [variable.aval for variable in scan.invars[slice(*scan_groups(scan))]]


def reached(closed: Any, flags: Sequence[bool]) -> list[bool]:
    """For each output, whether it may depend on a flagged input."""
    jaxpr = closed.jaxpr
    seen = {id(variable) for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        if any(id(variable) in seen for variable in equation.invars):
            seen.update(map(id, equation.outvars))
    return [id(variable) in seen for variable in jaxpr.outvars]


def evaluate(
    closed: Any,
    inputs: Sequence[Any],
    constant: Callable[[Any], Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
) -> list[Any]:
    """Run a jaxpr, with one function to wrap each constant and one to apply each equation."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip(jaxpr.constvars, map(constant, consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Any:
        return constant(variable.val) if is_literal(variable) else known[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def run(closed: Any, *inputs: Any) -> list[Any]:
    """Run a jaxpr as it is."""

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        results = bind(equation, *operands)
        return results if equation.primitive.multiple_results else [results]

    return evaluate(closed, inputs, lambda constant: constant, apply)
