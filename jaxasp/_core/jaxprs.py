"""Read and evaluate jaxprs, the lists of primitive operations that JAX traces a function to."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray
from jaxasp._core.jaxpr_types import ClosedJaxpr, Equation, Jaxpr, Traced, Variable
from jaxasp._core.unstable import bind, is_literal, nested

T = TypeVar("T")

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

    invars: Sequence[Variable]
    eqns: Sequence[Equation]
    outvars: Sequence[Variable]
    constvars: tuple[()] = ()

    @classmethod
    def of(cls, closed: ClosedJaxpr) -> "Body":
        jaxpr = closed.jaxpr
        return cls([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def opened(traced: Traced) -> Jaxpr:
    """The jaxpr itself, without the values of any constants."""
    return traced.jaxpr if hasattr(traced, "jaxpr") else traced


def with_the_same_inputs(first: ClosedJaxpr, second: ClosedJaxpr) -> tuple[Body, Body, list[Array]]:
    """Two jaxprs that each take the constants of both, and those constants."""
    if first is second:
        return Body.of(first), Body.of(first), list(first.consts)
    constants = [*first.jaxpr.constvars, *second.jaxpr.constvars]
    bodies = (Body.of(x)._replace(invars=[*constants, *x.jaxpr.invars]) for x in (first, second))
    return next(bodies), next(bodies), [*first.consts, *second.consts]


def called(equation: Equation) -> Traced:
    """The body of one of the ``CALLS``."""
    (body,) = nested(equation)
    return body


def needed(jaxpr: Jaxpr) -> list[Equation]:
    """The equations that the outputs depend on."""
    wanted, found = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            found.append(equation)
    return found[::-1]


def equations(jaxpr: Traced) -> Iterator[Equation]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def constants(jaxpr: Traced) -> Iterator[EitherArray]:
    """Every value that the traced code closed over or spelled out, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (variable.val for variable in equation.invars if is_literal(variable))
        for inner in nested(equation):
            yield from constants(inner)
    yield from (v.val for v in opened(jaxpr).outvars if is_literal(v))


def reached(closed: Traced, flags: Sequence[bool]) -> list[bool]:
    """For each output, whether it may depend on a flagged input."""
    jaxpr = opened(closed)
    seen = {id(variable) for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        if any(id(variable) in seen for variable in equation.invars):
            seen.update(map(id, equation.outvars))
    return [id(variable) in seen for variable in jaxpr.outvars]


def evaluate(
    closed: Traced,
    inputs: Sequence[T],
    constant: Callable[[EitherArray], T],
    apply: Callable[[Equation, list[T]], Sequence[T]],
) -> list[T]:
    """Run a jaxpr, with one function to wrap each constant and one to apply each equation."""
    jaxpr, consts = opened(closed), getattr(closed, "consts", ())
    known = dict(zip(jaxpr.constvars, map(constant, consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Variable) -> T:
        return constant(variable.val) if is_literal(variable) else known[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def run(closed: Traced, *inputs: ArrayLike) -> list[Any]:
    """Run a jaxpr as it is."""

    def apply(equation: Equation, operands: list[ArrayLike]) -> Sequence[ArrayLike]:
        results = bind(equation, *operands)
        return results if equation.primitive.multiple_results else [results]

    return evaluate(closed, inputs, lambda constant: constant, apply)
