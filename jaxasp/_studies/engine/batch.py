"""The stages of ``trial.py`` for a batch of trials, compiled: a call takes many tiles.

A batch's arrays lead with an axis of groups or of tiles, and have a group's trials on their last
axis. Each stage is a loop of its own, so that one can be a kernel where another cannot. Where
several filters meet the same data, ``DRAW`` draws it once for all. Otherwise ``ADVANCE`` draws each
tile itself, and the data never leaves the cache.

On a GPU the stages are one loop where they can be. The ``points`` of a grid that are of one kind
run there as one filter, whose arrays, carries and summaries lead with an axis of points.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._execution.builder import Builder
from jaxasp._execution.scheduling.sharding import on_devices
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.setup import Setup
from jaxasp._studies.engine import counters, filtering, loop, trial
from jaxasp._studies.engine.filtering import Filtered, Span
from jaxasp._studies.engine.records import Measured, Measures
from jaxasp._studies.engine.tiles import GROUPS, START, STEPS, Tile, at, over_groups, sweep
from jaxasp._studies.engine.trial import Carry
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem, Trial
from jaxasp._studies.problems.drawing import Source
from jaxasp._studies.problems.seeds import trial_key
from jaxasp._studies.sums import moments
from jaxasp._studies.sums.moments import Moments
from jaxasp._studies.sums.tile import Kept, Summary, summarise


class Layout(NamedTuple):
    """The sizes that a study's programs are compiled for."""

    width: int  # trials in a group
    chunk: int  # steps in a tile
    groups: int = 1  # in a batch on one device, at most
    tiles: int = 1  # in a call, at most
    alone: bool = False  # the user's code has side effects, so each trial runs by itself
    turn: int = 0  # steps that a GPU's thread takes through all the stages, if one loop has all


def begin(
    problem: Problem,
    seed: Array,
    extent: Array,
    indices: Array,
    *,
    steps: int | None,
    points: int | None,
    layout: Layout,
    build: Builder,
) -> Source | loop.Loop:
    """The problem's first states. Only one that draws whole trials is compiled for ``steps``."""

    def one(index: Array) -> Source | loop.Loop:
        length = steps or extent[STEPS]
        return trial.begin_problem(problem, trial_key(seed, index), length, layout.chunk)

    def group(indices: Array, _: Tile) -> tuple[Array, Source | loop.Loop]:
        if layout.turn:  # too little to be worth a kernel of its own
            return indices, jax.vmap(one, 0, -1)(indices)
        return indices, build.over_trials(one, indices, alone=layout.alone)

    sources = sweep(group, indices, (extent[START], extent[GROUPS], 1), 0, layout.groups)[1]
    return jax.tree.map(lambda x: lax.broadcast(x, [points]), sources) if points else sources


def start(
    algorithm: Filter,
    weights: Array | None,
    seed: Array,
    indices: Array,
    *,
    setup: Setup,
    gaps: bool,
    points: int | None,
    build: Builder,
) -> Carry:
    """A filter's first states."""

    def one(algorithm: Filter, index: Array) -> Carry:
        key = trial_key(seed, index)
        return Carry(None, *trial.begin_filter(algorithm, weights, key, setup, gaps))

    batch = jax.vmap(jax.vmap(one, (None, 0), -1), (None, 0))
    return (jax.vmap(batch, (0, None), axis_size=points) if points else batch)(algorithm, indices)


def draw(
    problem: Problem,
    extent: Array,
    sources: Source,
    *,
    unused: tuple[str, ...],
    layout: Layout,
    build: Builder,
) -> tuple[Source, Trial]:
    """The changes to ``sources``, and the data of some tiles."""
    step = functools.partial(_drawn, problem, unused, layout, build)
    return sweep(step, sources, extent, layout.chunk, layout.tiles)


def _drawn(
    problem: Problem,
    unused: tuple[str, ...],
    layout: Layout,
    build: Builder,
    source: Source,
    tile: Tile,
) -> tuple[Source, Trial]:
    def one(source: Source) -> tuple[Source, Trial]:
        source, data = drawing.next_chunk(problem, source, tile.start, layout.chunk)
        return source, data.replace(**dict.fromkeys(unused))

    return build.over_trials(one, source, alone=layout.alone)


def advance(
    algorithm: Filter,
    extent: Array,
    problem: Problem | None,
    measures: Measures,
    carries: Carry,
    drawn: Trial | None,
    counted: Array,
    *,
    setup: Setup,
    kept: Kept,
    points: int | None,
    layout: Layout,
    build: Builder,
) -> tuple[Carry, Summary]:
    """The changes to ``carries``, and a summary of some tiles. Give ``problem`` or ``drawn``."""
    if points:
        each = functools.partial(advance, setup=setup, kept=kept, layout=layout, build=build)
        axes = 0, None, None, None, 0, None, None
        given = algorithm, extent, problem, measures, carries, drawn, counted
        return jax.vmap(functools.partial(each, points=None), axes)(*given)
    same = counters.find(algorithm, carries.state, setup, measures.gaps)
    is_drawn_here = isinstance(carries.source, Source) and not layout.turn
    draws = build.for_other_work("drawing", problem) if is_drawn_here else build

    def in_turns(carry: Carry, tile: Tile, span: Span) -> tuple[Carry, Measured]:
        assert problem is not None
        whole = functools.partial(trial.advance_in_turns, algorithm, problem, measures)
        each = math.lcm(layout.turn, block_length(algorithm) or 1)
        return build.over_trials(functools.partial(whole, span=span, each=each), carry)

    def by_stages(carry: Carry, tile: Tile, span: Span) -> tuple[Carry, Measured]:
        source, state, levels = carry
        needed = at(counted, tile.group).sum(dtype=jnp.int32)
        options = {"needed": needed, "same": same, "alone": layout.alone}
        if isinstance(source, loop.Loop):
            both = functools.partial(loop.draw_and_filter, algorithm, problem, measures, span)
            state, source, run = build.over_trials(both, state, source, **options)
        else:
            if source is None or problem is None:
                data = at(drawn, tile.number)
            else:
                source, data = _drawn(problem, measures.unused, layout, draws, source, tile)
            filter_chunk = functools.partial(filtering.filter_chunk, algorithm, measures, span)
            state, outcome = build.over_trials(filter_chunk, state, data, **options)
            run = Filtered(data, *outcome)
        measure = jax.vmap(functools.partial(trial.measure, measures, span), -1, -1)
        levels, measured = measure(levels, run)
        return Carry(source, state, levels), measured

    def step(carry: Carry, tile: Tile) -> tuple[Carry, Summary]:
        span = Span(tile.start, extent[STEPS], layout.chunk)
        span = span.stopping() if layout.tiles > 1 or layout.turn else span
        carry, measured = (in_turns if layout.turn else by_stages)(carry, tile, span)
        return carry, summarise(kept, *measured, at(counted, tile.group), *span[:2])

    changes, summary = sweep(step, carries, extent, layout.chunk, layout.tiles)
    if layout.groups > 1:
        summary = summary._replace(moments=over_groups(_pooled, summary.moments, extent))
    return changes, summary


def _pooled(first: dict[str, Moments], second: dict[str, Moments]) -> dict[str, Moments]:
    return {name: moments.pooled(first[name], second[name]) for name in first}


BEGIN = on_devices("drawing", begin, "steps", "points", "layout", shared=3)
START_FILTER = on_devices("", start, "setup", "gaps", "points", shared=3)
DRAW = on_devices("drawing", draw, "unused", "layout", shared=2)
ADVANCE = on_devices("filtering with", advance, "setup", "kept", "points", "layout", shared=4)
