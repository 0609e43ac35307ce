"""Look over a user's own filter, problem or metric before a study runs it thousands of times.

Each function also tells whether the code needs a trial alone, as it does if it has side effects.
"""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.arrays import warn
from jaxasp._core.describe import has_own_code, is_ours
from jaxasp._core.pytree import PyTree
from jaxasp._core.user_code import traces
from jaxasp._core.user_code.purity import FROM_THE_KEY, trace_pure
from jaxasp._execution import Builder, Program
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.start import first_state, trace_step
from jaxasp._studies import streams
from jaxasp._studies.engine import filtering
from jaxasp._studies.engine.filtering import Moment
from jaxasp._studies.engine.records import Measures, Series
from jaxasp._studies.problems import drawing, sampling
from jaxasp._studies.problems.base import Problem, Trial
from jaxasp._studies.problems.closed_loop import ClosedLoop
from jaxasp._studies.problems.seeds import any_key

_CUT, _APART = 8, 1e-3  # steps in each of two chunks; and of a series' largest value


def vet_problem(problem: Problem, steps: int, *, many: bool) -> bool:
    """Raise if its data does not follow from the key and the step alone."""
    if not has_own_code(problem):
        return False
    is_chunked = not (drawing.is_drawn_whole(problem) or isinstance(problem, ClosedLoop))
    stated = steps if drawing.is_drawn_whole(problem) else 1
    alone = traces.remembered(_vet_draws, problem, steps=stated, many=many)
    if is_chunked and not alone:
        _check_cuts(problem, steps)
    return alone


def _vet_draws(problem: Problem, *, steps: int, many: bool) -> bool:
    def draw(key: Array, problem: Problem) -> PyTree:
        if not isinstance(problem, ClosedLoop):
            return drawing.whole_trial(problem, key, steps)
        state, silence = sampling.begin(problem, key)
        return sampling.step(problem, state, key, silence)

    methods = ["start", "step"] if isinstance(problem, ClosedLoop) else ["draw_chunk"]
    methods = ["draw"] if drawing.is_drawn_whole(problem) else methods
    name = f"{type(problem).__name__}.{methods[-1]}"
    try:
        traced = trace_pure(name, FROM_THE_KEY, draw, any_key(), problem)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as failure:
        failure.add_note(f"In {name}, the key and the fields are traced. {FROM_THE_KEY}")
        raise
    alone = _needs_to_be_alone(traced)
    if many and not alone and not _uses_first_argument(traced):
        message = f"{name} does not use its key, so every trial is the same. {FROM_THE_KEY}"
        if any(_mentions_a_generator(getattr(problem, method)) for method in methods):
            raise ValueError(message)
        warn(f"{message} Or ask for one trial.")
    return alone


def _second_chunk(problem: Problem, steps: Array, *, build: Builder) -> tuple[Trial, Trial]:
    """As it comes after a first chunk, and as the end of one of twice the length."""
    source = drawing.begin(problem, any_key(), steps, _CUT)
    whole = drawing.next_chunk(problem, source, jnp.int32(0), 2 * _CUT)[1]
    source = drawing.next_chunk(problem, source, jnp.int32(0), _CUT)[0]
    end = drawing.on_series(lambda x: x[_CUT:], whole)
    if whole.past is not None:
        end = end.replace(past=jnp.concatenate([whole.past, whole.input])[_CUT:-_CUT])  # type: ignore[list-item]
    return drawing.next_chunk(problem, source, jnp.int32(_CUT), _CUT)[1], end


_SECOND_CHUNK = Program("", _second_chunk)


def _check_cuts(problem: Problem, steps: int) -> None:
    found, wanted = jax.device_get(_SECOND_CHUNK(problem, np.int32(steps)))
    for part, values in vars(wanted).items():
        size = 0 if values is None else np.abs(values[np.isfinite(values)]).max(initial=0)
        if size and not np.allclose(getattr(found, part), values, 0, _APART * size, True):
            raise ValueError(
                f"{type(problem).__name__}.draw_chunk gives another Trial.{part} for steps {_CUT} "
                f"to {2 * _CUT - 1} when the trial is cut at step {_CUT}. A step's random numbers "
                "must follow from its own number, as those of asp.parts.normal(key, start, shape) "
                "do, and whatever it needs of earlier steps must be kept in the state."
            )


def vet_filter(algorithm: Filter, measures: Measures, sketch: Trial) -> bool:
    """Raise if a step draws outside JAX, or, with its name, if a metric is at fault."""
    alone = not is_ours(algorithm) and traces.remembered(_vet_step, algorithm, sketch)
    remedy, metrics = "A metric must follow from its step alone.", measures.metrics
    for pair in () if metrics is None else metrics.named:
        one = Measures(metrics=metrics and metrics.replace(named=(pair,)))
        traced = trace_pure(f"metrics[{pair[0]!r}]", remedy, first_metrics, algorithm, one, sketch)
        alone |= _needs_to_be_alone(traced)
    return alone


def _vet_step(algorithm: Filter, sketch: Trial) -> bool:
    setup = filtering.setup_of(sketch)
    whole = jax.eval_shape(lambda x: filtering.for_all_outputs(x, setup, True), algorithm)
    traced = trace_step(whole, jax.eval_shape(lambda x: first_state(x, setup), whole), setup)
    if streams.is_the_same_in_every_trial(algorithm, setup):
        warn(f"{type(algorithm).__name__} {streams.NO_KEY}")
    return _needs_to_be_alone(traced)


def first_metrics(algorithm: Filter, measures: Measures, data: Trial) -> Series:
    setup = filtering.setup_of(data)
    algorithm = filtering.for_all_outputs(algorithm, setup, True)
    state, row = first_state(algorithm, setup), jnp.zeros(setup.columns, setup.dtype)
    now = first_moment(data)
    return filtering.of_metrics(algorithm, measures, (state, state), row, now.desired, now)


def first_moment(data: Trial) -> Moment:
    first = drawing.on_series(lambda x: x[0], data)
    return Moment(jnp.int32(0), first.desired, first.noise, first.plant)


def _mentions_a_generator(method: object) -> bool:
    code = getattr(inspect.unwrap(method), "__code__", None)  # type: ignore[arg-type]
    return code is not None and not {"random", "default_rng"}.isdisjoint(code.co_names)


def _uses_first_argument(traced: PyTree) -> bool:
    with contextlib.suppress(AttributeError):  # a later JAX may lay out its jaxprs otherwise
        return any(jaxprs.reached(traced, [i == 0 for i in range(len(traced.in_avals))]))
    return True


def _needs_to_be_alone(traced: PyTree) -> bool:
    """Whether it has side effects, or calls back to Python in a way that ``vmap`` refuses."""
    with contextlib.suppress(AttributeError):
        methods = (eqn.params.get("vmap_method", "") for eqn in jaxprs.equations(traced))
        return bool(traced.effects) or None in methods
    return False
