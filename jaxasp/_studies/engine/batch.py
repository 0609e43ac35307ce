"""The compiled work of a study: one batch of trials, side by side, one chunk of steps at a time.

Every array of a batch has its trials on the last axis. Drawing and filtering compile apart, so
that all algorithms share one drawing, and all settings of an algorithm share one program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import energy, power
from jaxasp._execution.builder import Builder, vmapped
from jaxasp._execution.safety import SIDE_EFFECT
from jaxasp._execution.sizing import go_in_turn
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block, part_of
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state
from jaxasp._filters.drivers import loops
from jaxasp._filters.drivers.stream import BLOW_UP
from jaxasp._studies.engine.moments import Moments, over_lanes
from jaxasp._studies.problems.base import Problem, Trial, moves, trial_key

NEEDS = {"excess_mse": "noise", "msd": "plant"}  # the part of a trial that a record needs
SQUARES = {"mse", "excess_mse", "msd", "noise"}


class Layout(NamedTuple):
    """The sizes and choices that a study's programs are compiled for."""

    width: int  # trials on each device
    chunk: int  # steps in each call
    every: int
    record: tuple[str, ...]
    gaps: bool
    alone: bool = False  # the user's code has side effects, so each trial runs by itself
    noise: bool = False  # measure the noise's power, which the problem does not state


class Running(NamedTuple):
    state: FilterState
    worst: Array  # the largest squared error so far
    peak: Array  # the largest squared desired sample so far


def begin(
    problem: Problem, seed: Array, indices: Array, *, steps: int, layout: Layout, build: Builder
) -> Any:
    def one(index: Array) -> Any:
        return problem._begin(trial_key(seed, index), steps, steps + -steps % layout.chunk)

    return _alone(one, indices) if layout.alone else build.side_by_side(one, indices)


def draw(problem: Problem, start: Array, carry: Any, *, layout: Layout, build: Builder) -> Any:
    """The problem's new carry, and the part of the next chunk that the records need."""

    def one(carry: Any) -> tuple[Any, Trial]:
        carry, trial = problem._next(carry, start, layout.chunk)
        return carry, _needed(trial, layout)

    return build.side_by_side(one, carry)


def draw_whole(
    problem: Problem, seed: Array, indices: Array, *, steps: int, layout: Layout, build: Builder
) -> Trial:
    """``begin`` and ``draw`` in one call, for trials that are one chunk long."""
    carry = begin(problem, seed, indices, steps=steps, layout=layout, build=build)
    return draw(problem, jnp.int32(0), carry, layout=layout, build=build)[1]


def _needed(trial: Trial, layout: Layout) -> Trial:
    unused = {part: None for name, part in NEEDS.items() if name not in layout.record}
    return trial.replace(**unused)


def blank(step: Trial, layout: Layout, devices: int) -> Trial:
    """Zeros in the shapes that ``draw`` gives, from those of one trial's one step."""

    def zeros(name: str, like: Any) -> Any:
        is_fixed = name == "past" or (name == "plant" and not moves(like))
        shape = like.shape if is_fixed else (layout.chunk, *like.shape[1:])
        return np.zeros((devices, *shape, layout.width), like.dtype)

    parts = vars(_needed(step, layout)).items()
    return Trial(**{name: zeros(name, like) for name, like in parts if like is not None})


def setup_of(trial: Trial) -> Setup:
    """What a filter is told of a trial. Only its shapes are used."""
    dtype = trial.desired.dtype
    if trial.rows is not None:
        return Setup(1, trial.rows.shape[1], dtype=dtype, delay_line=False)
    channels = trial.input.size // trial.desired.size  # type: ignore[union-attr]
    return Setup(trial.past.size // channels + 1, channels, dtype=dtype)  # type: ignore[union-attr]


def initial(algorithm: Filter, trial: Trial) -> Running:
    """The state of one trial before its first step."""
    zero = jnp.zeros((), jnp.finfo(trial.desired.dtype).dtype)
    return Running(first_state(algorithm, setup_of(trial)), zero, zero)


def advance(
    algorithm: Filter,
    start: Array,
    steps: Array,
    running: Running,
    trial: Trial,
    counted: Array,
    *,
    layout: Layout,
    build: Builder,
) -> tuple[Running, dict[str, Moments], Array]:
    """Filter one chunk. Returns the new state, the curves' moments, and how many trials diverged.

    Lanes that are not ``counted``, and steps from ``steps`` on, are padding.
    """
    live = start + jnp.arange(layout.chunk, dtype=jnp.int32) < steps
    if block := block_length(algorithm):  # FFTs and large products suit JAX's own batching
        one, together = functools.partial(_filter_blocks, algorithm, layout.record, block), vmapped
        build.decline(loops.IN_BLOCKS)
    else:
        hoist = build.limit == "kernel" and not layout.alone
        one = functools.partial(_filter_rows, algorithm, layout.record, layout.gaps, hoist)
        in_turn = build.limit == "kernel" and go_in_turn(running.state)
        together = build.in_turn if in_turn else build.side_by_side
    if layout.alone:
        together = _alone
        build.decline(f"{SIDE_EFFECT}, or something else in the study has")
    state, error, extras = together(one, running.state, trial)

    present = counted & ~jnp.isnan(trial.desired) if layout.gaps else counted[None]
    series = {"mse": (power(error), present)}
    if "excess_mse" in layout.record:
        series["excess_mse"] = power(error - trial.noise), present
    if layout.noise:
        series["noise"] = power(trial.noise), present  # type: ignore[arg-type]
    series |= {name: (values, counted[None]) for name, values in extras.items()}

    def thinned(x: Array) -> Array:
        if layout.every == 1 or len(x) == 1:
            return x
        picks = -start % layout.every + jnp.arange(0, layout.chunk, layout.every, jnp.int32)
        return x.at[picks].get(mode="clip")

    worst, peak = _extremes(running, error, trial.desired, live, layout.gaps, build)
    diverged = counted & ~(jnp.isfinite(worst) & ((worst <= BLOW_UP**2 * peak) | (peak == 0)))
    moments = {
        name: over_lanes(*map(thinned, pair), relative=name in SQUARES)
        for name, pair in series.items()
    }
    return Running(state, worst, peak), moments, diverged.sum()


def _extremes(
    running: Running, error: Array, desired: Array, live: Array, gaps: bool, build: Builder
) -> list[Array]:
    """``running.worst`` and ``running.peak`` after a chunk."""

    def sizes(error: Array, desired: Array, live: Array) -> list[Array]:
        live = live[..., None] & ~jnp.isnan(desired) if gaps else live[..., None]
        return [jnp.where(live, power(x), -1) for x in (error, desired)]

    def watch(extremes: Any, step: tuple[Array, ...]) -> tuple[Any, None]:
        return [*map(jnp.maximum, extremes, sizes(*step))], None

    extremes, chunk = [running.worst, running.peak], (error, desired, live)
    if build.limit != "kernel":
        return [*map(jnp.maximum, extremes, (x.max(axis=0) for x in sizes(*chunk)))]
    # A CPU is slow to reduce along the first axis, so there it goes a step at a time.
    return build.loop(functools.partial(lax.scan, watch))(extremes, chunk)[0]


def _alone(function: Callable[..., Any], *batch: Any) -> Any:
    """Map a function over a batch of one trial, with no ``vmap``."""
    return jax.tree.map(lambda x: x[..., None], function(*jax.tree.map(lambda x: x[..., 0], batch)))


def _observe(record: tuple[str, ...], weights: Array, plant: Any) -> dict[str, Array]:
    extras = {"mean_weights": weights} if "mean_weights" in record else {}
    if "msd" in record:
        shared = min(weights.size, plant.size)
        extras["msd"] = energy(weights[:shared] - plant[:shared])
        if weights.size != plant.size:
            extras["msd"] += energy(max(weights, plant, key=len)[shared:])
    return extras


def _segment(trial: Trial) -> Array:
    return as_channels(jnp.concatenate([trial.past, trial.input]))  # type: ignore[list-item]


def _filter_rows(
    algorithm: Filter,
    record: tuple[str, ...],
    gaps: bool,
    hoist: bool,
    state: FilterState,
    trial: Trial,
) -> Any:
    take, is_moving = loops.one_step(algorithm, gaps), moves(trial.plant)

    def observe(state: FilterState, plant: Any) -> dict[str, Array]:
        needed = "msd" in record or "mean_weights" in record
        return _observe(record, algorithm.read_weights(state), plant) if needed else {}

    # Each step observes for the next. Weights that were read before their update would be copied.
    def step(carry: tuple[FilterState, Any], row: Array, item: tuple[Array, Any]) -> Any:
        (state, extras), (desired, next_plant) = carry, item
        state, output = take(state, row, desired)
        carry = state, observe(state, next_plant if is_moving else trial.plant)
        return carry, (desired - output, extras)

    plants: Any = trial.plant
    first = state, observe(state, plants[0] if is_moving else plants)
    items = trial.desired, jnp.roll(plants, -1, axis=0) if is_moving else None
    if trial.rows is None:
        last, (error, extras) = loops.scan_windows(step, first, _segment(trial), items, hoist=hoist)
    else:
        last, (error, extras) = loops.scan_rows(step, first, trial.rows, items)
    return last[0], error, extras


def _filter_blocks(
    algorithm: Filter, record: tuple[str, ...], block: int, state: FilterState, trial: Trial
) -> Any:
    count = len(trial.desired)
    whole = Block(_segment(trial) if trial.rows is None else trial.rows, trial.desired)

    def step(state: FilterState, start: Array) -> Any:
        observe = functools.partial(_observe, record, algorithm.read_weights(state))
        if moves(trial.plant):
            extras = jax.vmap(observe)(lax.dynamic_slice_in_dim(trial.plant, start, block))  # type: ignore[arg-type]
        else:
            extras = jax.vmap(lambda: observe(trial.plant), axis_size=block)()
        part = part_of(whole, start, block)
        state, output = part.feed(algorithm, state)
        return state, (part.desired - output, extras)

    state, results = lax.scan(step, state, jnp.arange(0, count, block, jnp.int32))
    return state, *jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)
