"""Look over a user's own filter or problem before a study runs it thousands of times."""

import contextlib
import inspect
from typing import Any

import jax
import jax.numpy as jnp

from jaxasp._core import jaxprs
from jaxasp._core.arrays import warn
from jaxasp._core.describe import is_ours
from jaxasp._core.user_code.purity import FROM_THE_KEY, trace_pure
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.outputs import for_outputs
from jaxasp._filters.contract.start import trace_step
from jaxasp._studies import streams
from jaxasp._studies.engine import batch
from jaxasp._studies.engine.records import Metrics
from jaxasp._studies.problems.base import Problem, Trial


def vet_problem(problem: Any, *, steps: int, many: bool) -> bool:
    """Raise if ``draw`` does not draw from its key. Returns whether it needs a trial alone."""
    if is_ours(problem):
        return False
    name, key = f"{type(problem).__name__}.draw", jax.random.key(0, impl="threefry2x32")

    def draw(key: Any, problem: Problem) -> Any:
        return problem._next(problem._begin(key, steps, steps), jnp.int32(0), steps)[1]

    try:
        traced = trace_pure(name, FROM_THE_KEY, draw, key, problem)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as failure:
        failure.add_note(f"In {name}, the key and the fields are traced. {FROM_THE_KEY}")
        raise
    alone = _needs_to_be_alone(traced)
    if many and not alone and not _uses_first_argument(traced):
        message = f"{name} does not use its key, so every trial is the same. {FROM_THE_KEY}"
        if _mentions_a_generator(problem.draw):
            raise ValueError(message)
        warn(f"{message} Or ask for one trial.")
    return alone


def vet_filter(algorithm: Filter, trial: Trial) -> bool:
    """Raise if a step draws outside JAX. Returns whether it needs a trial alone."""
    if is_ours(algorithm):
        return False
    state = jax.eval_shape(batch.initial, algorithm, trial).state
    setup = batch.setup_of(trial)
    whole = jax.eval_shape(lambda x: for_outputs(x, setup, "any"), algorithm)
    traced = trace_step(whole, state, setup)
    if streams.is_the_same_in_every_trial(algorithm, setup):
        warn(f"{type(algorithm).__name__} {streams.NO_KEY}")
    return _needs_to_be_alone(traced)


def vet_metrics(algorithm: Filter, metrics: Metrics, trial: Trial) -> bool:
    """Raise, with its name, if a metric is at fault. Returns whether one needs a trial alone."""
    remedy = "A metric must follow from its step alone."

    def traced(pair: Any) -> Any:
        one = metrics.replace(named=(pair,))
        return trace_pure(f"metrics[{pair[0]!r}]", remedy, batch.one_step, algorithm, one, trial)

    return any(map(_needs_to_be_alone, [*map(traced, metrics.named)]))


def _mentions_a_generator(method: Any) -> bool:
    code = getattr(inspect.unwrap(method), "__code__", None)
    return code is not None and not {"random", "default_rng"}.isdisjoint(code.co_names)


def _uses_first_argument(traced: Any) -> bool:
    with contextlib.suppress(AttributeError):  # a later JAX may lay out its jaxprs otherwise
        return any(jaxprs.reached(traced, [i == 0 for i in range(len(traced.in_avals))]))
    return True


def _needs_to_be_alone(traced: Any) -> bool:
    """Whether it has side effects, or calls back to Python in a way that ``vmap`` refuses."""
    with contextlib.suppress(AttributeError):
        methods = (eqn.params.get("vmap_method", "") for eqn in jaxprs.equations(traced))
        return bool(traced.effects) or None in methods
    return False
