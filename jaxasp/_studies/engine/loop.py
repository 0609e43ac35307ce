"""Run a ``ClosedLoop`` and a filter in turns, over a chunk of one trial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.pytree import PyTree
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.drivers import loops
from jaxasp._studies.engine import divergence, filtering
from jaxasp._studies.engine.divergence import Growth
from jaxasp._studies.engine.filtering import Filtered, Moment, Span
from jaxasp._studies.engine.records import Measures, Series
from jaxasp._studies.engine.tiles import at
from jaxasp._studies.problems import drawing, sampling
from jaxasp._studies.problems.base import Problem, Trial
from jaxasp._studies.problems.closed_loop import ClosedLoop, Sample
from jaxasp._studies.problems.sampling import Answer
from jaxasp._studies.problems.seeds import any_key


class Loop(NamedTuple):
    key: Array  # of the steps
    state: PyTree  # the problem's own
    past: Array | None  # the delay line, oldest first
    answers: Answer  # the filter's that are still on their way, oldest first
    growth: Growth


def begin(problem: ClosedLoop, key: Array) -> Loop:
    first, others = jax.random.split(key)
    state, silence = sampling.begin(problem, first)
    like = jax.eval_shape(lambda: _as_trial(_one(sampling.step(problem, state, key, silence)[1])))
    past = None if like.input is None else drawing.empty_line(problem, like)
    answers = jax.tree.map(lambda x: lax.broadcast(x, [problem.latency]), silence)
    return Loop(others, state, past, answers, divergence.first_growth(silence.output.dtype))


def check_latency(problem: Problem, algorithm: Filter) -> None:
    if (
        isinstance(problem, ClosedLoop)
        and (block := block_length(algorithm) or 1) > problem.latency
    ):
        raise ValueError(
            f"{type(algorithm).__name__} gives no output until it has a block of {block} samples, "
            f"but {type(problem).__name__} needs each one within a latency of {problem.latency}. "
            f"Take a block of at most {problem.latency}, or a latency of at least {block}."
        )


def draw_and_filter(
    algorithm: Filter,
    problem: Problem | None,
    measures: Measures,
    span: Span,
    state: FilterState,
    loop: Loop,
) -> tuple[FilterState, Loop, Filtered]:
    """In a turn, the problem gives a sample or a block of them, and the filter answers."""
    assert isinstance(problem, ClosedLoop)
    setup = filtering.setup_of(sketch(problem, 1))
    algorithm = filtering.for_all_outputs(algorithm, setup, measures.gaps)
    block, key = block_length(algorithm), loop.key

    def draw(loop: Loop, place: Array) -> tuple[Loop, Sample]:
        step, answer = span.start + place, at(loop.answers, place)
        own, sample = sampling.step(problem, loop.state, jax.random.fold_in(key, step), answer)
        growth = divergence.grown(loop.growth, sample, answer.output, step, span.end)
        if measures.gaps:  # an overflow is no missing sample
            is_lost = divergence.overflows(growth) & jnp.isnan(sample.desired)
            sample = sample.replace(desired=jnp.where(is_lost, jnp.inf, sample.desired))
        return loop._replace(state=drawing.in_types_of(loop.state, own), growth=growth), sample

    def turn(
        carry: tuple[FilterState, Loop], first: Array
    ) -> tuple[tuple[FilterState, Loop], tuple[Sample, Array, Series]]:
        before, loop = carry
        places = first + lax.iota(jnp.int32, block or 1)
        loop, drawn = lax.scan(draw, loop, places) if block else draw(loop, first)
        samples = drawn if block else _one(drawn)
        part = Block(filtering.samples_of(_as_trial(samples, loop.past)), samples.desired)
        now = Moment(
            span.start + places, samples.desired, samples.noise, samples.plant, samples.error
        )
        if block:
            state, output = part.feed(algorithm, before)
            seen = filtering.of_a_block(algorithm, measures, (before, state), part, output, now)
        else:
            state, output, seen = _by_row(algorithm, measures, before, part, now)
        error = now.error_of(output)
        answer = Answer(output, jnp.where(jnp.isnan(samples.desired), 0, error))
        answers = jax.tree.map(
            lambda x, new: _put(x, new, first + problem.latency), loop.answers, answer
        )
        past = None if loop.past is None else part.samples[block or 1 :].reshape(loop.past.shape)
        kept = samples if measures.needs_plant_path else samples.replace(plant=None)
        return (state, loop._replace(past=past, answers=answers)), (kept, error, seen)

    # The answer at a chunk's place i is that for its step i, so the queue is never shifted.
    room = jax.tree.map(lambda x: jnp.pad(x, [(0, span.length), (0, 0)][: x.ndim]), loop.answers)
    firsts = (block or 1) * lax.iota(jnp.int32, span.length // (block or 1))
    carry = state, loop._replace(key=None, answers=room)  # type: ignore[arg-type]
    (state, after), results = loops.scan(turn, carry, firsts, span.turns(block or 1))
    samples, error, seen = jax.tree.map(lambda x: x.reshape(span.length, *x.shape[2:]), results)
    after = after._replace(key=key, answers=jax.tree.map(lambda x: x[span.length :], after.answers))
    howls = divergence.howls(after.growth, measures)
    return state, after, Filtered(_as_trial(samples, loop.past), error, seen, howls)


def _by_row(
    algorithm: Filter, measures: Measures, before: FilterState, part: Block, moments: Moment
) -> tuple[FilterState, Array, Series]:
    row, now = part.samples[::-1].ravel(), jax.tree.map(lambda x: x[0], moments)
    seen = filtering.of_weights(algorithm, measures, before, now.plant)
    state, output = loops.one_step(algorithm, measures.gaps)(before, row, now.desired)
    seen |= filtering.of_metrics(algorithm, measures, (before, state), row, output, now)
    return state, output[None], _one(seen)


def sketch(problem: Problem, steps: int) -> Trial:
    """The shapes and the dtype of a chunk of one step, for any problem."""

    def first_step(problem: Problem) -> Trial:
        if not isinstance(problem, ClosedLoop):
            source = drawing.begin(problem, any_key(), steps, 1)
            return drawing.next_chunk(problem, source, jnp.int32(0), 1)[1]
        loop = begin(problem, any_key())
        sample = sampling.step(problem, loop.state, loop.key, at(loop.answers, 0))[1]
        return _as_trial(_one(sample), loop.past)

    return jax.eval_shape(first_step, problem)


def _one(tree: PyTree) -> PyTree:
    """As a series of one step."""
    return jax.tree.map(lambda x: x[None], tree)


def _put(series: Array, values: Array, place: Array) -> Array:
    values = values.astype(series.dtype)
    return lax.dynamic_update_slice_in_dim(series, values, place, 0, allow_negative_indices=False)


def _as_trial(samples: Sample, past: Array | None = None) -> Trial:
    return Trial(samples.desired, samples.input, past, samples.row, samples.plant, samples.noise)
