"""One trial of a study: draw the data, filter it, and measure the result, a chunk at a time.

A study means ``vmap(scan(advance))``, averaged over the trials. ``batch.py`` runs the same three
stages for many trials at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state
from jaxasp._filters.drivers import loops
from jaxasp._studies import streams
from jaxasp._studies.engine import divergence, filtering, loop, records
from jaxasp._studies.engine.divergence import Levels
from jaxasp._studies.engine.filtering import Filtered, Span
from jaxasp._studies.engine.records import Measured, Measures
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.closed_loop import ClosedLoop


class Carry(NamedTuple):
    """All that passes from one chunk to the next."""

    source: drawing.Source | loop.Loop | None  # the problem's; None if its data is drawn apart
    state: FilterState
    levels: Levels


def begin(
    algorithm: Filter, problem: Problem, measures: Measures, key: Array, steps: int, chunk: int
) -> Carry:
    source = begin_problem(problem, key, steps, chunk)
    setup = filtering.setup_of(loop.sketch(problem, steps))
    weights = problem.starting_weights()
    return Carry(source, *begin_filter(algorithm, weights, key, setup, measures.gaps))


def advance(
    algorithm: Filter, problem: Problem, measures: Measures, carry: Carry, span: Span
) -> tuple[Carry, Filtered, Measured]:
    source, state, levels = carry
    if isinstance(source, loop.Loop):  # each sample waits for the filter, so the two take turns
        state, source, run = loop.draw_and_filter(algorithm, problem, measures, span, state, source)
    else:
        assert source is not None
        source, data = drawing.next_chunk(problem, source, span.start, span.length)
        state, outcome = filtering.filter_chunk(algorithm, measures, span, state, data)
        run = Filtered(data, *outcome)
    levels, measured = measure(measures, span, levels, run)
    return Carry(source, state, levels), run, measured


def advance_in_turns(
    algorithm: Filter, problem: Problem, measures: Measures, carry: Carry, span: Span, each: int
) -> tuple[Carry, Measured]:
    """A chunk, in turns of ``each`` steps. With one step a turn, a GPU's thread stores no data."""

    def turn(sofar: tuple[Carry, Array], offset: Array) -> tuple[tuple[Carry, Array], Measured]:
        own = Span(span.start + offset, span.end, each)
        carry, _, measured = advance(algorithm, problem, measures, sofar[0], own)
        return (carry, measured.diverged), measured._replace(diverged=None)  # type: ignore[arg-type]

    firsts = each * lax.iota(jnp.int32, span.length // each)
    first = carry, jnp.bool_(False)
    (carry, diverged), measured = loops.scan(turn, first, firsts, span.turns(each))
    measured = jax.tree.map(lambda x: x.reshape(span.length, *x.shape[2:]), measured)
    return carry, measured._replace(diverged=diverged)


def begin_problem(
    problem: Problem, key: Array, steps: Array | int, chunk: int
) -> drawing.Source | loop.Loop:
    if isinstance(problem, ClosedLoop):
        return loop.begin(problem, key)
    return drawing.begin(problem, key, steps, chunk)


def begin_filter(
    algorithm: Filter, weights: ArrayLike | None, key: Array, setup: Setup, gaps: bool
) -> tuple[FilterState, Levels]:
    whole = filtering.for_all_outputs(algorithm, setup, gaps)
    state = first_state(whole, setup.replace(initial=weights))
    state = streams.folded(state, streams.keys_in(algorithm, setup, gaps), key)
    return state, divergence.first_levels(state, setup)


def measure(
    measures: Measures, span: Span, levels: Levels, run: Filtered
) -> tuple[Levels, Measured]:
    levels, diverged = divergence.watch(levels, run, span.is_live, measures)
    return levels, records.measured(measures, run.data, run.error, run.observed, diverged)
