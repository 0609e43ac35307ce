"""Find the large constants of a jaxpr, at any depth. None may be in a kernel."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxasp._execution import jaxprs
from jaxasp._execution.unstable import Tracer, is_literal, nested

_LARGEST_BYTES = 8192  # XLA aborts on a constant of over 10,000 bytes inside a kernel
_NEVER_FOLDED = {"broadcast_in_dim", "empty", "iota"}


def is_large(value: Any) -> bool:
    return _is_large(jax.typeof(value))


def _is_large(like: Any) -> bool:
    return like.size * like.dtype.itemsize > _LARGEST_BYTES


def to_hoist(closed: Any) -> list[Any]:
    """The values that must be passed in: large constants, and those of an enclosing trace."""
    found = (c for c in jaxprs.constants(closed) if isinstance(c, Tracer) or is_large(c))
    return list({id(constant): constant for constant in found}.values())


def may_fold_to_large(closed: Any, known: Sequence[bool] = ()) -> bool:
    """Whether XLA could work out a large value while compiling, if the last inputs are known."""
    jaxpr = getattr(closed, "jaxpr", closed)
    pairs = zip(reversed(jaxpr.invars), reversed(known), strict=False)
    fixed = {id(variable) for variable, flag in pairs if flag} | {*map(id, jaxpr.constvars)}
    for equation in jaxpr.eqns:
        flags = [is_literal(v) or id(v) in fixed for v in equation.invars]
        if any(may_fold_to_large(inner, _lasting(equation, flags)) for inner in nested(equation)):
            return True
        if all(flags):
            fixed.update(map(id, equation.outvars))
            is_large = any(_is_large(variable.aval) for variable in equation.outvars)
            if is_large and equation.primitive.name not in _NEVER_FOLDED:
                return True
    return False


def _lasting(equation: Any, flags: list[bool]) -> list[bool]:
    """Which operands are known in a call's body. A loop's test lacks some, so it may have any."""
    return [any(flags)] * len(flags) if equation.primitive.name == "while" else flags
