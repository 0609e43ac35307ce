"""Look over a user's own filter or problem before a study runs it thousands of times.

JAX runs their Python code once, to trace it. So a number from NumPy's generator would be the
same in every trial, and the study would look far more certain than it is.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._core.describe import is_ours
from jaxasp._core.fields import key_as_words
from jaxasp._execution import jaxprs
from jaxasp._filters.base import Filter, FilterState
from jaxasp._studies import batch
from jaxasp._studies.problem import Problem, Trial


def vet_problem(problem: Any, *, steps: int, many: bool) -> bool:
    """Raise if ``draw`` does not draw from its key. Returns whether it needs a trial alone."""
    if is_ours(problem):
        return False
    name, key = f"{type(problem).__name__}.draw", jax.random.key(0, impl="threefry2x32")
    remedy = "Draw from the key, as in jax.random.normal(key, (steps,))."

    def draw(key: Any, problem: Problem) -> Any:
        return problem._next(problem._begin(key, steps, steps), jnp.int32(0), steps)[1]

    try:
        traced = _traced_twice(name, remedy, draw, key, problem)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as failure:
        failure.add_note(f"In {name}, the key and the fields are traced, not numbers. {remedy}")
        raise
    keyed = any(jaxprs.reached(traced, [i == 0 for i in range(len(traced.in_avals))]))
    if many and not keyed and not _needs_to_be_alone(traced):
        message = f"{name} does not use its key, so every trial is the same. {remedy}"
        if _mentions_a_generator(problem.draw):
            raise ValueError(message)
        warn(f"{message} Or ask for one trial.")
    return _needs_to_be_alone(traced)


def vet_filter(algorithm: Filter, trial: Trial) -> bool:
    """Raise if a step draws outside JAX. Returns whether it needs a trial alone."""
    if is_ours(algorithm):
        return False
    state = jax.eval_shape(batch.initial, algorithm, trial).state
    remedy = "Keep a JAX key in the filter's memory, and split it at each step."
    name = type(algorithm).__name__
    traced = _traced_twice(name, remedy, _first_step, algorithm, state, trial)
    return _needs_to_be_alone(traced)


def _first_step(algorithm: Filter, state: FilterState, trial: Trial) -> Any:
    (columns, channels), block = batch.row_layout(trial), algorithm._block_size()
    dtype, channels = trial.desired.dtype, channels or columns
    if block == 1:
        return algorithm.step(state, jnp.zeros(columns, dtype), jnp.zeros((), dtype))
    segment = jnp.zeros((columns // channels - 1 + block, channels), dtype)
    return algorithm.step(state, segment, jnp.zeros(block, dtype))


def _traced_twice(name: str, remedy: str, function: Callable[..., Any], *args: Any) -> Any:
    # A new function each time, or JAX would give the first trace again.
    first, second = (jax.make_jaxpr(lambda *args: function(*args))(*args) for _ in range(2))
    if _values(first) != _values(second):
        raise ValueError(
            f"{name} gives other numbers each time it is traced, as it would with np.random. JAX "
            f"traces it once, so every trial would get the same ones. {remedy}"
        )
    return first


def _values(traced: Any) -> list[bytes]:
    return [np.asarray(key_as_words(value)).tobytes() for value in jaxprs.constants(traced)]


def _mentions_a_generator(method: Any) -> bool:
    code = getattr(inspect.unwrap(method), "__code__", None)
    return code is not None and not {"random", "default_rng"}.isdisjoint(code.co_names)


def _needs_to_be_alone(traced: Any) -> bool:
    """Whether it has side effects, or calls back to Python in a way that ``vmap`` refuses."""
    methods = (eqn.params.get("vmap_method", "") for eqn in jaxprs.equations(traced))
    return bool(traced.effects) or None in methods
