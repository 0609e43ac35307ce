"""Run a filter over a chunk of one trial, and observe it at each step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block, part_of
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.outputs import for_one_output, for_outputs
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.drivers import loops
from jaxasp._studies.engine import records
from jaxasp._studies.engine.metrics import Step
from jaxasp._studies.engine.records import Measures, Series
from jaxasp._studies.problems.base import Trial, moves

Around = tuple[FilterState, FilterState]  # a filter's, before a step and after it


class Span(NamedTuple):
    """The steps of a chunk. Those from ``end`` on are padding."""

    start: Array
    end: Array
    length: int
    taken: Array | None = None  # if it stops at the end, which allows no reverse derivative

    @property
    def steps(self) -> Array:
        return self.start + jnp.arange(self.length, dtype=jnp.int32)

    @property
    def is_live(self) -> Array:
        return self.steps < self.end

    def turns(self, block: int = 1) -> Array | None:
        """How many blocks must be taken, if not all."""
        return self.taken if self.taken is None or block == 1 else -(-self.taken // block)

    def stopping(self) -> "Span":
        return self._replace(taken=lax.min(self.end - self.start, np.int32(self.length)))


class Filtered(NamedTuple):
    """A chunk that a filter has been through."""

    data: Trial
    error: Array
    observed: Series  # of the weights, and the metrics
    howls: Array | None = None  # whether a closed loop has, so far


class Moment(NamedTuple):
    """What a metric may read of a step, apart from the filter."""

    step: Array | None
    desired: Array
    noise: Array | None = None
    plant: Array | None = None
    error: Array | None = None  # if it is not ``desired`` less the output

    def error_of(self, output: Array) -> Array:
        return self.desired - output if self.error is None else self.error


def setup_of(data: Trial) -> Setup:
    """What a filter is told of a trial. Only its shapes are used."""
    dtype, outputs = data.desired.dtype, math.prod(data.desired.shape[1:])
    if data.rows is not None:
        return Setup(1, data.rows.shape[1], dtype=dtype, delay_line=False, outputs=outputs)
    assert data.input is not None and data.past is not None
    taps, channels = data.past.shape[0] + 1, math.prod(data.input.shape[1:])
    return Setup(taps, channels, dtype=dtype, outputs=outputs)


def for_all_outputs(algorithm: Filter, setup: Setup, gaps: bool) -> Filter:
    return for_outputs(algorithm, setup, "any" if gaps else "none")


def samples_of(data: Trial) -> Array:
    """What its rows are cut from, as a ``Block`` holds it."""
    if data.rows is not None:
        return data.rows
    assert data.input is not None and data.past is not None
    return as_channels(jnp.concatenate([data.past, data.input]))


def filter_chunk(
    algorithm: Filter, measures: Measures, span: Span, state: FilterState, data: Trial
) -> tuple[FilterState, tuple[Array, Series]]:
    """The new state, the errors, and what was observed."""
    algorithm = for_all_outputs(algorithm, setup_of(data), measures.gaps)
    moments = Moment(None, data.desired)
    if measures.metrics is not None:
        moments = Moment(span.steps, data.desired, data.noise)
    if moves(data.plant) and (measures.metrics is not None or block_length(algorithm)):
        moments = moments._replace(plant=data.plant)
    scan = _by_blocks if block_length(algorithm) else _by_rows
    return scan(algorithm, measures, span, state, data, moments)


def _by_rows(
    algorithm: Filter,
    measures: Measures,
    span: Span,
    state: FilterState,
    data: Trial,
    moments: Moment,
) -> tuple[FilterState, tuple[Array, Series]]:
    take, plants = loops.one_step(algorithm, measures.gaps), data.plant
    fixed = None if moves(plants) else plants

    # Each step observes for the next. Weights that were read before their update would be copied.
    def step(
        carry: tuple[FilterState, Series], row: Array, item: tuple[Moment, Array | None]
    ) -> tuple[tuple[FilterState, Series], tuple[Array, Series]]:
        (before, seen), (now, next_plant) = carry, item
        state, output = take(before, row, now.desired)
        upcoming = of_weights(algorithm, measures, state, _either(fixed, next_plant))
        now = now._replace(plant=_either(fixed, now.plant))
        seen = seen | of_metrics(algorithm, measures, (before, state), row, output, now)
        return (state, upcoming), (now.error_of(output), seen)

    later = None if plants is None or fixed is not None else jnp.roll(plants, -1, axis=0)
    first_plant = plants if plants is None or later is None else plants[0]
    first = state, of_weights(algorithm, measures, state, first_plant)
    scan = loops.scan_windows if data.rows is None else loops.scan_rows
    (state, _), results = scan(step, first, samples_of(data), (moments, later), span.turns())
    return state, results


def _by_blocks(
    algorithm: Filter,
    measures: Measures,
    span: Span,
    state: FilterState,
    data: Trial,
    moments: Moment,
) -> tuple[FilterState, tuple[Array, Series]]:
    block, whole = block_length(algorithm) or 1, Block(samples_of(data), data.desired)
    fixed = None if moves(data.plant) else data.plant

    def step(before: FilterState, start: Array) -> tuple[FilterState, tuple[Array, Series]]:
        now = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), moments)
        part = part_of(whole, start, block)
        state, output = part.feed(algorithm, before)
        seen = of_a_block(algorithm, measures, (before, state), part, output, now, fixed)
        return state, (now.error_of(output), seen)

    starts = block * lax.iota(jnp.int32, span.length // block)
    state, results = loops.scan(step, state, starts, span.turns(block))
    return state, jax.tree.map(lambda x: x.reshape(span.length, *x.shape[2:]), results)


def of_a_block(
    algorithm: Filter,
    measures: Measures,
    states: Around,
    block: Block,
    outputs: Array,
    moments: Moment,
    fixed_plant: Array | None = None,
) -> Series:
    """What is observed at each of its steps."""

    def observe(row: Array, output: Array, now: Moment) -> Series:
        now = now._replace(plant=_either(fixed_plant, now.plant))
        seen = of_weights(algorithm, measures, states[0], now.plant)
        return seen | of_metrics(algorithm, measures, states, row, output, now)

    rows = None if measures.metrics is None else block.rows
    return jax.vmap(observe)(rows, outputs, moments)  # type: ignore[arg-type]


def of_weights(
    algorithm: Filter, measures: Measures, state: FilterState, plant: Array | None
) -> Series:
    return records.of_weights(measures.record, lambda: algorithm.read_weights(state), plant)


def of_metrics(
    algorithm: Filter,
    measures: Measures,
    states: Around,
    row: Array,
    output: Array,
    now: Moment,
) -> Series:
    if (metrics := measures.metrics) is None:
        return {}
    assert now.step is not None
    signals, (before, after) = (now.error_of(output), output, now.desired, row), states
    truth = now.plant, now.noise, now.step, metrics.problem
    weights = algorithm.read_weights(before)
    return metrics(Step(*signals, before, weights, *truth, for_one_output(algorithm), after))


def _either(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first
