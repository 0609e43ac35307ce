"""The compiled work of a study: a batch of trials, in groups, a chunk of steps at a time.

The arrays of a batch lead with an axis of groups or of tiles, and have a group's trials on their
last axis. Drawing and filtering can compile apart, so that all algorithms share one drawing, and
all settings of an algorithm share one program. A lone filter takes each tile as it is drawn.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import power
from jaxasp._execution.builder import SIDE_EFFECT, Builder
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block, part_of
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.outputs import for_outputs
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state
from jaxasp._filters.drivers import loops
from jaxasp._filters.drivers.stream import BLOW_UP
from jaxasp._studies.engine import counters, moments, records
from jaxasp._studies.engine.moments import Moments
from jaxasp._studies.engine.records import Metrics, Step, Summary
from jaxasp._studies.engine.tiles import GROUPS, START, STEPS, Tile, at, over_groups, sweep
from jaxasp._studies.problems.base import Problem, Trial, moves, trial_key

_GLANCE = 4  # steps


class Layout(NamedTuple):
    """The sizes and choices that a study's programs are compiled for."""

    width: int  # trials in a group
    chunk: int  # steps in a tile
    every: int
    record: tuple[str, ...]
    gaps: bool
    alone: bool = False  # the user's code has side effects, so each trial runs by itself
    noise: bool = False  # measure the noise's power, which the problem does not state
    metrics: bool = False
    quantiles: bool = False
    per_trial: bool = False
    groups: int = 1  # in a batch on one device, at most
    tiles: int = 1  # in a call, at most


class Running(NamedTuple):
    state: FilterState
    worst: Array  # the largest squared error so far
    peak: Array  # the largest squared desired sample so far
    reach: Array  # the largest squared initial weight, which makes an output plausible too


def begin(
    problem: Problem,
    seed: Array,
    extent: Array,
    indices: Array,
    *,
    steps: int | None,
    layout: Layout,
    build: Builder,
) -> Any:
    """The problem's first carry. Only one that draws its trials whole is compiled for ``steps``."""

    def one(index: Array) -> Any:
        length: Any = steps or extent[STEPS]
        return problem._begin(trial_key(seed, index), length, length + -length % layout.chunk)

    def group(indices: Array, _: Tile) -> Any:
        return indices, _alone(one, indices) if layout.alone else build.over_trials(one, indices)

    return sweep(group, indices, (extent[START], extent[GROUPS], 1), 0, layout.groups)[1]


def draw(problem: Problem, extent: Array, carry: Any, *, layout: Layout, build: Builder) -> Any:
    """The changes to the problem's carry, and what the records need of each tile."""
    step = functools.partial(_drawn, problem, layout=layout, build=build)
    return sweep(step, carry, extent, layout.chunk, layout.tiles)


def _drawn(problem: Problem, carry: Any, tile: Tile, *, layout: Layout, build: Builder) -> Any:
    def one(carry: Any) -> tuple[Any, Trial]:
        carry, trial = problem._next(carry, tile.start, layout.chunk)
        return carry, _needed(trial, layout)

    return build.over_trials(one, carry)


def draw_whole(
    problem: Problem, seed: Array, extent: Array, indices: Array, *, steps: int | None, **given: Any
) -> Trial:
    """``begin`` and ``draw`` in one call, for a batch that is one tile."""
    return draw(
        problem, extent, begin(problem, seed, extent, indices, steps=steps, **given), **given
    )[1]


def _needed(trial: Trial, layout: Layout) -> Trial:
    unused = {*records.NEEDS.values()} - {records.NEEDS.get(name) for name in layout.record}
    return trial if layout.metrics else trial.replace(**dict.fromkeys(unused))


def setup_of(trial: Trial) -> Setup:
    """What a filter is told of a trial. Only its shapes are used."""
    known: Any = {"dtype": trial.desired.dtype, "outputs": math.prod(trial.desired.shape[1:])}
    if trial.rows is not None:
        return Setup(1, trial.rows.shape[1], delay_line=False, **known)
    channels = math.prod(trial.input.shape[1:])  # type: ignore[union-attr]
    return Setup(trial.past.size // channels + 1, channels, **known)  # type: ignore[union-attr]


def initial(
    algorithm: Filter, trial: Trial, weights: Array | None = None, gaps: bool = True
) -> Running:
    """The state of one trial before its first step."""
    setup = setup_of(trial).replace(initial=weights)
    zeros = jnp.zeros(trial.desired.shape[1:], jnp.finfo(setup.dtype).dtype)
    state = first_state(for_all_outputs(algorithm, setup, gaps), setup)
    return Running(state, zeros, zeros, power(state.weights).max(initial=0).astype(zeros.dtype))


def for_all_outputs(algorithm: Filter, setup: Setup, gaps: bool) -> Filter:
    return for_outputs(algorithm, setup, "any" if gaps else "none")


def advance(
    algorithm: Filter,
    extent: Array,
    metrics: Metrics | None,
    running: Running,
    trials: Trial,
    counted: Array,
    **given: Any,
) -> tuple[Running, Summary]:
    """Filter some tiles. Returns the changes to ``running``, and a summary of the tiles."""

    def step(running: Running, tile: Tile) -> tuple[Running, Summary]:
        own = at(trials, tile.number), at(counted, tile.group)
        return _filtered(algorithm, tile.start, extent[STEPS], metrics, running, *own, **given)

    return _summed(step, running, extent, given["layout"])


def draw_and_advance(
    algorithm: Filter,
    extent: Array,
    metrics: Metrics | None,
    problem: Problem,
    carries: tuple[Any, Running],
    counted: Array,
    *,
    layout: Layout,
    build: Builder,
) -> tuple[Any, Summary]:
    """Both in one, so that the data never leaves the cache."""
    drawing = build.for_other_work("drawing", problem)

    def step(carries: tuple[Any, Running], tile: Tile) -> tuple[Any, Summary]:
        carry, trial = _drawn(problem, carries[0], tile, layout=layout, build=drawing)
        shared, own = (
            (algorithm, tile.start, extent[STEPS], metrics),
            (carries[1], trial, at(counted, tile.group)),
        )
        running, summary = _filtered(*shared, *own, layout=layout, build=build)
        return (carry, running), summary

    return _summed(step, carries, extent, layout)


def _summed(step: Callable[..., Any], carries: Any, extent: Array, layout: Layout) -> Any:
    def pooled(first: dict[str, Moments], second: dict[str, Moments]) -> dict[str, Moments]:
        return {name: moments.pooled(first[name], second[name]) for name in first}

    changes, summary = sweep(step, carries, extent, layout.chunk, layout.tiles)
    if layout.groups > 1:
        summary = summary._replace(moments=over_groups(pooled, summary.moments, extent))
    return changes, summary


def _filtered(
    algorithm: Filter,
    start: Array,
    steps: Array,
    metrics: Metrics | None,
    running: Running,
    trial: Trial,
    counted: Array,
    *,
    layout: Layout,
    build: Builder,
) -> tuple[Running, Summary]:
    """Filter one tile. Trials not ``counted``, and steps from ``steps`` on, are padding."""
    numbers = start + jnp.arange(layout.chunk, dtype=jnp.int32)
    single = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), (running.state, trial)
    )
    setup = setup_of(single[1])
    algorithm = for_all_outputs(algorithm, setup, layout.gaps)
    watch = _Watch(algorithm, layout.record, metrics, numbers)
    count = lax.min(steps - start, np.int32(layout.chunk)) if layout.tiles > 1 else None
    if block := block_length(algorithm):
        one = functools.partial(_filter_blocks, watch, block, count)
    else:
        one = functools.partial(_filter_rows, watch, layout.gaps, count)
    together: Any = functools.partial(build.over_trials, needed=counted.sum(dtype=jnp.int32))
    if layout.alone:
        together = _alone
        build.decline(f"{SIDE_EFFECT}, or something else in the study has")
    shared = counters.find(algorithm, single[0], setup, layout.gaps)
    state, error, observed = counters.sharing(together, one, shared, running.state, trial)

    worst, peak = _extremes(running, error, trial.desired, numbers < steps, layout.gaps)
    # A beamformer's desired signal is zero, so a glance at the input gives its scale.
    heard = power((trial.input if trial.rows is None else trial.rows)[:_GLANCE])  # type: ignore[index]
    scale = jnp.where(peak > 0, peak, running.reach * heard.reshape(-1, len(counted)).max(axis=0))
    is_sound = jnp.isfinite(worst) & ((worst <= BLOW_UP**2 * scale) | (scale == 0))
    diverged = counted & ~is_sound.reshape(-1, len(counted)).all(axis=0)
    series = records.series(layout, trial, error, observed, counted)
    running = Running(state, worst, peak, running.reach)
    return running, records.summarise(layout, series, diverged, start, steps)


def _first_lane(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[..., 0], tree)


def one_step(algorithm: Filter, metrics: Metrics, trial: Trial) -> dict[str, Array]:
    """The series of the metrics, for a trial of one step."""
    setup = setup_of(trial)
    watch = _Watch(for_all_outputs(algorithm, setup, True), (), metrics, jnp.zeros(1, jnp.int32))
    row = jnp.zeros(setup.columns, setup.dtype)
    item = jax.tree.map(lambda x: x[0], watch.items(trial))
    return watch.measure(initial(algorithm, trial).state, row, item["desired"], trial, item)


def _extremes(
    running: Running, error: Array, desired: Array, live: Array, gaps: bool
) -> list[Array]:
    """``running.worst`` and ``running.peak`` after a chunk."""
    live = jnp.expand_dims(live, range(1, error.ndim))
    live = live & ~jnp.isnan(desired) if gaps else live
    sizes = (jnp.where(live, power(x), -1).max(axis=0) for x in (error, desired))
    return [*map(jnp.maximum, (running.worst, running.peak), sizes)]


def _alone(function: Callable[..., Any], *batch: Any) -> Any:
    """Map a function over a batch of one trial, with no ``vmap``."""
    return jax.tree.map(lambda x: x[..., None], function(*_first_lane(batch)))


class _Watch(NamedTuple):
    """What is observed of one trial's filter, besides its error."""

    algorithm: Filter
    record: tuple[str, ...]
    metrics: Metrics | None
    numbers: Array  # of the steps

    def weights(self, state: FilterState, plant: Any) -> dict[str, Array]:
        return records.of_weights(self.record, lambda: self.algorithm.read_weights(state), plant)

    def items(self, trial: Trial) -> dict[str, Any]:
        """The series of which each step needs its own value."""
        if self.metrics is None:
            return {"desired": trial.desired}
        moving = {"plant": trial.plant} if moves(trial.plant) else {}
        return {"desired": trial.desired, "noise": trial.noise, "step": self.numbers, **moving}

    def measure(
        self, state: FilterState, row: Array, output: Array, trial: Trial, item: dict[str, Any]
    ) -> dict[str, Array]:
        if self.metrics is None:
            return {}
        known = {"plant": trial.plant, "problem": self.metrics.problem} | item
        weights, error = self.algorithm.read_weights(state), item["desired"] - output
        return self.metrics(Step(error, output, row=row, state=state, weights=weights, **known))


def _segment(trial: Trial) -> Array:
    return as_channels(jnp.concatenate([trial.past, trial.input]))  # type: ignore[list-item]


def _filter_rows(watch: _Watch, gaps: bool, count: Any, state: FilterState, trial: Trial) -> Any:
    take, is_moving = loops.one_step(watch.algorithm, gaps), moves(trial.plant)

    # Each step observes for the next. Weights that were read before their update would be copied.
    def step(carry: tuple[FilterState, Any], row: Array, items: tuple[Any, Any]) -> Any:
        (before, observed), (item, next_plant) = carry, items
        state, output = take(before, row, item["desired"])
        carry = state, watch.weights(state, next_plant if is_moving else trial.plant)
        observed = observed | watch.measure(before, row, output, trial, item)
        return carry, (item["desired"] - output, observed)

    plants: Any = trial.plant
    first = state, watch.weights(state, plants[0] if is_moving else plants)
    items = watch.items(trial), jnp.roll(plants, -1, axis=0) if is_moving else None
    if trial.rows is None:
        last, results = loops.scan_windows(step, first, _segment(trial), items, count)
    else:
        last, results = loops.scan_rows(step, first, trial.rows, items, count)
    return last[0], *results


def _filter_blocks(watch: _Watch, block: int, count: Any, state: FilterState, trial: Trial) -> Any:
    length = len(trial.desired)
    whole = Block(_segment(trial) if trial.rows is None else trial.rows, trial.desired)

    def step(before: FilterState, start: Array) -> Any:
        def own(series: Any) -> Any:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), series)

        observe = functools.partial(watch.weights, before)
        if moves(trial.plant):
            observed = jax.vmap(observe)(own(trial.plant))
        else:
            observed = jax.vmap(lambda: observe(trial.plant), axis_size=block)()
        part = part_of(whole, start, block)
        state, output = part.feed(watch.algorithm, before)
        if watch.metrics is not None:
            measure = jax.vmap(watch.measure, (None, 0, 0, None, 0))
            observed |= measure(before, part.rows, output, trial, own(watch.items(trial)))
        return state, (part.desired - output, observed)

    starts = block * lax.iota(jnp.int32, length // block)
    state, results = loops.scan(step, state, starts, None if count is None else -(-count // block))
    return state, *jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), results)
