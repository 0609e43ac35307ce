"""Lanes for a GPU, where a step costs what it launches and what it moves through memory.

Each loop takes several steps a turn, and a small state goes entry by entry. The limits are
empirical, from the programs that XLA compiles for an A100.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.unstable import bind
from jaxasp._execution.accelerator import entries, rewriting
from jaxasp._execution.accelerator.lanes import Lanes, Value
from jaxasp._execution.accelerator.operations import is_ordinary
from jaxasp._execution.scheduling.sizing import STEPS_A_TURN

_MOST_CARRIED = 46  # entries: a launch has at most 96 operands and results
_MOST_IN_A_STEP, _MOST_IN_A_TURN = 1200, 600  # operations: compile time grows faster than they do
_STEPS_ON_ARRAYS = 4  # in a turn: more save little


def evaluate(closed: Any, inputs: Sequence[Array]) -> list[Array]:
    """Map a jaxpr over the last axis of its inputs."""
    rewrite = functools.partial(rewriting.evaluate, closed, rules={"scan": _innermost_scan})
    traced = jax.make_jaxpr(rewrite)(*closed.in_avals)
    return Lanes(inputs[0].shape[-1]).run(traced, [Value(x, True) for x in inputs])


def _innermost_scan(equation: Any, *operands: Any) -> Any:
    body = equation.params["jaxpr"]
    names = [inner.primitive.name for inner in jaxprs.equations(body)]
    if "while" in names or equation.params["unroll"] != 1:
        return None
    carried = sum(variable.size for variable in jaxprs.carry_of(equation))
    if carried <= _MOST_CARRIED and is_ordinary(body):
        operations = entries.operations(body)
        if operations <= _MOST_IN_A_STEP:
            return entries.scan(equation, operands, _steps(operations, STEPS_A_TURN))
    unroll = _steps(len(names), _STEPS_ON_ARRAYS)
    return bind(equation.replace(params=equation.params | {"unroll": unroll}), *operands)


def _steps(operations: int, most: int) -> int:
    """For one turn: a power of two."""
    return min(most, 2 ** max(0, (_MOST_IN_A_TURN // max(operations, 1)).bit_length() - 1))
