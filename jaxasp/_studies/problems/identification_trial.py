"""Draw a trial of ``SystemIdentification``, a chunk at a time. Keys are words."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core import gaussian
from jaxasp._core.equation import apply, matmul
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.drivers.loops import scan_rows, scan_windows
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems import random_streams as streams, samples
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.inputs import InputState
from jaxasp._studies.problems.noise import NoiseState

if TYPE_CHECKING:
    from jaxasp._studies.problems.identification import SystemIdentification


class Line(NamedTuple):
    """The input's delay line, oldest first."""

    source: InputState | Array  # or the place of step 0 in the recording
    past: Array  # as the plant has it
    seen: Array | None  # as the filter has it, if that is noisy


class Plants(NamedTuple):
    present: Array
    later: list[Array]
    key: Array | None = None  # of its moves, if that is another trial's


class Disturbance(NamedTuple):
    own: NoiseState | None  # unless it is white and Gaussian
    key: Array | None = None  # if that is another trial's


class State(NamedTuple):
    key: Array
    line: Line | None  # independent rows have none
    plants: Plants
    noise: Disturbance

    def lent(self) -> tuple[Plants, Disturbance]:
        """These parts as another trial may take them."""
        return self.plants._replace(key=self.key), self.noise._replace(key=self.key)


def begin(problem: SystemIdentification, key: Array, steps: Array | int) -> State:
    rows = [1, *range(streams.MORE_PLANTS, streams.MORE_PLANTS + len(problem._switches) - 1)]
    given = zip(problem._later_plants(), rows, strict=False)
    later = [_plant(problem, response, key, row) for response, row in given]
    plants = Plants(_plant(problem, problem._response, key, 0), later)
    noise = None if problem._noise._is_plain else problem._noise._begin(key, problem._dtype)
    line = _first_line(problem, key, steps) if problem.regressors == "delay" else None
    return State(key, line, plants, Disturbance(noise))


def advance(
    problem: SystemIdentification, state: State, start: Array, count: int
) -> tuple[State, Trial]:
    key, line, plants, disturbance = state
    normals = gaussian.normal_pair(key, streams.SIGNALS, start, (count, 1), problem._dtype)
    disturbance, noise = _noise(problem, key, disturbance, normals[1], start)
    if line is None:
        excitation, seen = _rows(problem, key, start, count)
    else:
        line, excitation, seen = _fed(problem, key, line, normals[0], start)
    plants, desired, plant = _response(problem, key, plants, excitation, noise, start)
    return State(key, line, plants, disturbance), Trial(desired, plant=plant, noise=noise, **seen)


# The input.


def _first_line(problem: SystemIdentification, key: Array, steps: Array | int) -> Line:
    older, source = problem._width - 1, problem._derived.source
    own: InputState | Array
    if problem.recording is None:
        own, past = source._begin(key, problem._dtype, older)
    else:
        places = jnp.asarray(len(problem.recording) - older + 1 - steps).astype(jnp.uint32)
        first = (gaussian.words(key, streams.CHOICES, 2, (1, 1))[0][0, 0] % places).astype("int32")
        own, past = first + older, _recorded(problem, first, older)
    past = jnp.zeros_like(past) if source.starts_empty else past
    seen = past[problem._width - problem.taps :]
    if not source.starts_empty:
        seen = source._as_seen(seen, key, streams.PAST_NOISE, 0)
    return Line(own, past, None if source.noise_var is None else seen)


def _recorded(problem: SystemIdentification, start: Array, count: int) -> Array:
    recording = jnp.asarray(problem.recording, problem._dtype)
    return recording.at[start + jnp.arange(count)].get(mode="clip")


def _fed(
    problem: SystemIdentification, key: Array, line: Line, normals: Array, start: Array
) -> tuple[Line, Array, dict[str, Array]]:
    """The next line, the plant's input with its past, and the filter's."""
    source, count, own = problem._derived.source, len(normals), line.source
    if isinstance(own, InputState):
        own, signal = source._next(own, normals, start)
    else:
        signal = _recorded(problem, own + start, count)
    segment = jnp.concatenate([line.past, signal])
    noisy = source._as_seen(signal, key, streams.INPUT_NOISE, start)
    past = line.past[problem._width - problem.taps :] if line.seen is None else line.seen
    seen = None if line.seen is None else jnp.concatenate([past, noisy])[count:]
    excitation = as_channels(problem._plant._excitation(segment))
    return Line(own, segment[count:], seen), excitation, {"input": noisy, "past": past}


def _rows(
    problem: SystemIdentification, key: Array, start: Array, count: int
) -> tuple[Array, dict[str, Array]]:
    """Independent rows: the plant's, and the filter's."""
    source = problem._derived.source
    rows = source._white(key, streams.ROWS, start, (count, problem._width), problem._dtype)
    if problem._derived.colouring is not None:
        rows = matmul(rows, problem._derived.colouring)
    seen = source._as_seen(rows[:, : problem.taps], key, streams.INPUT_NOISE, start)
    return problem._plant._excitation(rows), {"rows": seen}


# The noise.


def _noise(
    problem: SystemIdentification, key: Array, state: Disturbance, normals: Array, start: Array
) -> tuple[Disturbance, Array]:
    own, count, dtype = state.own, len(normals), problem._dtype
    if state.key is not None:
        key = state.key
        normals = gaussian.normal_pair(key, streams.SIGNALS, start, (count, 1), dtype)[1]
    own, noise = (None, normals[:, 0]) if own is None else problem._noise._next(own, start, count)
    noise = noise * problem._derived.noise_std
    if problem.impulse_rate is not None:
        struck = samples.lots(key, streams.IMPULSES, start, count, dtype) <= problem.impulse_rate
        noise = jnp.where(struck, noise * 10 ** (problem.impulse_db / 20), noise)
    return state._replace(own=own), noise


# The plant.


def _plant(
    problem: SystemIdentification, given: np.ndarray | None, key: Array, row: Array | int
) -> Array:
    if given is not None:
        return jnp.asarray(given, problem._dtype).ravel()
    source = problem._derived.source
    size, is_nonzero = problem._plant_size * source.channels, None
    # A row's draws depend on its length, so this must stay as it is.
    shape = 1, max(problem._width, source._process.order, size)
    normals = gaussian.table(key, streams.START, row, shape, problem._dtype)
    if problem.nonzero:
        lots = gaussian.words(key, streams.CHOICES, row, (1, size))[0][0]
        is_nonzero = jnp.argsort(jnp.argsort(lots)) < problem.nonzero
    return problem._plant._drawn(normals[0, :size], is_nonzero, source.channels)


class _Moves(NamedTuple):
    """What happens to the plant at each step."""

    step: Array
    noise: Array
    switches: list[Array]  # whether each one comes
    drift: Array | None


def _response(
    problem: SystemIdentification,
    key: Array,
    plants: Plants,
    excitation: Array,
    noise: Array,
    start: Array,
) -> tuple[Plants, Array, Array]:
    """The plants after a chunk, its desired signal, and its plant or the path of that."""
    kind, key = problem._plant, key if plants.key is None else plants.key
    moves = _moves(problem, key, noise, start, plants.present.size)
    is_fixed = not moves.switches and moves.drift is None
    if is_fixed and problem.regressors == "delay":
        responses = plants.present.reshape(problem._plant_size, -1).T
        heard = excitation[problem._width - problem._plant_size :].T
        return plants, sum(map(convolve, responses, heard), noise), plants.present

    def respond(plant: Array, row: Array, now: _Moves) -> tuple[Array, list[Array]]:
        plant = _switched(problem, key, plant, plants.later, now) if now.switches else plant
        desired = apply(row[: plant.size], plant) + now.noise
        moved = plant if kind.markov is None else kind.markov * plant
        moved = moved if now.drift is None else moved + now.drift
        return moved, [desired] if is_fixed else [desired, plant]

    scan = scan_windows if problem.regressors == "delay" else scan_rows
    present, series = scan(respond, plants.present, excitation, moves)
    desired, *path = series
    return plants._replace(present=present), desired, path[0] if path else present


def _moves(
    problem: SystemIdentification, key: Array, noise: Array, start: Array, size: int
) -> _Moves:
    count, dtype, drift = len(noise), noise.dtype, None
    steps = start + jnp.arange(count, dtype=jnp.int32)
    switches = [steps == step for step in problem._switches]
    if (rate := problem._plant.switch_rate) is not None:
        switches = [samples.lots(key, streams.SWITCHES, start, count, dtype) <= rate]
    if problem._derived.drift is not None:
        walk = gaussian.table(key, streams.DRIFT, start, (count, size), dtype)
        drift = walk * jnp.sqrt(problem._derived.drift)
    return _Moves(steps, noise, switches, drift)


def _switched(
    problem: SystemIdentification, key: Array, plant: Array, later: list[Array], now: _Moves
) -> Array:
    kind = problem._plant
    if kind._switches_itself:
        return jnp.where(sum(now.switches), kind._switched(plant, problem._input.channels), plant)
    if kind.switch_rate is not None:  # its rows count down from the table's end
        drawn = functools.partial(_plant, problem, None, key, -1 - now.step)
        return lax.cond(now.switches[0], drawn, lambda: plant)
    for is_now, other in zip(now.switches, later, strict=True):
        plant = jnp.where(is_now, other, plant)
    return plant
