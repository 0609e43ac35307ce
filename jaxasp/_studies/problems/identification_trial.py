"""Draw a trial of ``SystemIdentification``, a chunk at a time. ``problem`` is always one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasp._core.equation import apply, matmul
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.drivers.loops import scan_rows, scan_windows
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems import gaussian
from jaxasp._studies.problems.base import Trial

# Random streams. Each takes two numbers, since a complex draw needs both.
_START, _SIGNALS, _ROWS, _DRIFT, _CHOICES, _IMPULSES, _INPUT_NOISE, _PAST_NOISE = range(0, 16, 2)
_PAST, _RECENT, _MORE_PLANTS = 2, 3, 4  # rows of the start's table, after two plants


def begin(problem: Any, key: Array, steps: Any) -> dict[str, Any]:
    """Takes the words of the trial's key."""
    given, count = problem._later_plants(), len(problem._switches)
    rows = [1, *range(_MORE_PLANTS, _MORE_PLANTS + count - 1)]
    carry: dict[str, Any] = {"key": key, "plant": _plant(problem, problem._response, key, 0)}
    carry["later"] = [_plant(problem, x, key, row) for x, row in zip(given, rows, strict=False)]
    if not problem._noise._is_plain:
        carry["noise"] = problem._noise._begin(key, problem._dtype)
    if problem.regressors == "independent":
        return carry

    older, source = problem._width - 1, problem._input
    if problem.recording is not None:
        places = jnp.asarray(len(problem.recording) - older + 1 - steps).astype(jnp.uint32)
        place = gaussian.words(key, _CHOICES, 2, (1, 1))[0][0, 0] % places
        carry["place"] = place.astype(jnp.int32) + older
        past = _recorded(problem, carry["place"] - older, older)
    else:
        starts = [_begin_channel(problem, own) for own in source._keys(key)]
        carry["colour"], past = [state for state, _ in starts], _stacked([x for _, x in starts])
    carry["past"] = jnp.zeros_like(past) if source.starts_empty else past
    if source.noise_var is not None:
        seen = carry["past"][problem._width - problem.taps :]
        carry["seen"] = seen if source.starts_empty else source._as_seen(seen, key, _PAST_NOISE, 0)
    return carry


def plant_part(carry: dict[str, Any]) -> dict[str, Any]:
    """The part of a carry that gives another trial this one's plant."""
    return {"plant": carry["plant"], "later": carry["later"], "plant_key": carry["key"]}


def output_part(carry: dict[str, Any]) -> dict[str, Any]:
    """Likewise its plant and its noise."""
    noise = {"noise": carry["noise"]} if "noise" in carry else {}
    return plant_part(carry) | noise | {"noise_key": carry["key"]}


def _table_shape(problem: Any, at_least: int = 0) -> tuple[int, int]:
    """A row's draws depend on its length, so this must stay as it is."""
    return 1, max(problem._width, problem._order, at_least)


def _plant(problem: Any, given: Any, key: Array, row: int) -> Array:
    if given is not None:
        return jnp.asarray(given, problem._dtype).ravel()
    channels = problem._input.channels
    size, is_nonzero = problem._plant_size * channels, None
    normals = gaussian.normal(key, _START, row, _table_shape(problem, size), problem._dtype)
    if problem.nonzero:
        lots = gaussian.words(key, _CHOICES, row, (1, size))[0][0]
        is_nonzero = jnp.argsort(jnp.argsort(lots)) < problem.nonzero
    return problem._plant._drawn(normals[0, :size], is_nonzero, channels)


def _begin_channel(problem: Any, key: Array) -> tuple[Any, Array]:
    process, source, dtype = problem._derived["process"], problem._input, problem._dtype
    count = problem._width - 1 + process.lead
    white = source._white(key, _START, _PAST, _table_shape(problem, count), dtype)[0, :count]
    normals = source._shaped(gaussian.normal(key, _START, _RECENT, _table_shape(problem), dtype))
    return process.begin(normals[0], white)


def _stacked(channels: list[Array]) -> Array:
    return jnp.stack(channels, axis=1) if len(channels) > 1 else channels[0]


def _recorded(problem: Any, start: Array, count: int) -> Array:
    recording = jnp.asarray(problem.recording, problem._dtype)
    return recording.at[start + jnp.arange(count)].get(mode="clip")


def advance(problem: Any, carry: dict[str, Any], start: Array, count: int) -> tuple[Any, Trial]:
    carry, key, source = dict(carry), carry["key"], problem._input
    normals = of_noise = gaussian.normal_pair(key, _SIGNALS, start, (count, 1), problem._dtype)
    if "noise_key" in carry:
        of_noise = gaussian.normal_pair(
            carry["noise_key"], _SIGNALS, start, (count, 1), problem._dtype
        )
    noise = _noise(problem, carry, of_noise[1][:, 0], start)
    if problem.regressors == "independent":
        rows = source._white(key, _ROWS, start, (count, problem._width), problem._dtype)
        if "colouring" in problem._derived:
            rows = matmul(rows, problem._derived["colouring"])
        seen = {"rows": source._as_seen(rows[:, : problem.taps], key, _INPUT_NOISE, start)}
        scan, excitation = scan_rows, problem._plant._excitation(rows)
    else:
        signal = _signal(problem, carry, normals[0], start)
        segment = jnp.concatenate([carry["past"], signal])
        seen = {"input": signal, "past": carry["past"][problem._width - problem.taps :]}
        if source.noise_var is not None:
            seen = {
                "input": source._as_seen(signal, key, _INPUT_NOISE, start),
                "past": carry["seen"],
            }
            carry["seen"] = jnp.concatenate([seen["past"], seen["input"]])[count:]
        carry["past"] = segment[count:]
        scan, excitation = scan_windows, as_channels(problem._plant._excitation(segment))  # type: ignore[assignment]
        if not problem._switches and "drift" not in problem._derived:
            responses = carry["plant"].reshape(problem._plant_size, -1).T
            heard = excitation[problem._width - problem._plant_size :].T
            desired = sum(map(convolve, responses, heard), noise)
            return carry, Trial(desired, plant=carry["plant"], noise=noise, **seen)
    desired, plant = _step_by_step(problem, carry, scan, excitation, noise, start)
    return carry, Trial(desired, plant=plant, noise=noise, **seen)


def _noise(problem: Any, carry: dict[str, Any], noise: Array, start: Array) -> Array:
    count = len(noise)
    if "noise" in carry:
        carry["noise"], noise = problem._noise._next(carry["noise"], start, count, noise.dtype)
    noise = noise * problem._derived["noise_std"]
    if problem.impulse_rate is None:
        return noise
    lots = gaussian.words(carry.get("noise_key", carry["key"]), _IMPULSES, start, (count, 1))[0][
        :, 0
    ]
    struck = gaussian.uniform(lots, noise.real.dtype) <= problem.impulse_rate
    return jnp.where(struck, noise * 10 ** (problem.impulse_db / 20), noise)


def _signal(problem: Any, carry: dict[str, Any], normals: Array, start: Array) -> Array:
    if problem.recording is not None:
        return _recorded(problem, carry["place"] + start, len(normals))
    source, results = problem._input, []
    for i, (key, state) in enumerate(zip(source._keys(carry["key"]), carry["colour"], strict=True)):
        if i == 0 and source.distribution == "gaussian":  # these came with the noise
            white = source._shaped(normals)
        else:
            white = source._white(key, _ROWS, start, normals.shape, normals.dtype)
        results.append(problem._derived["process"].next(state, white[:, 0]))
    carry["colour"] = [state for state, _ in results]
    return _stacked([signal for _, signal in results])


def _step_by_step(
    problem: Any, carry: dict[str, Any], scan: Any, excitation: Array, noise: Array, start: Array
) -> tuple[Array, Array]:
    """The desired signal and the plant, which may move."""
    kind, count = problem._plant, len(noise)

    def respond(plant: Array, row: Array, item: dict[str, Any]) -> tuple[Array, Any]:
        if problem._switches and kind._switches_itself:
            switched = kind._switched(plant, problem._input.channels)
            plant = jnp.where(sum(item["switches"]), switched, plant)
        for is_now, later in zip(item["switches"], carry["later"], strict=False):
            plant = jnp.where(is_now, later, plant)
        desired = apply(row[: plant.size], plant) + item["noise"]
        moved = plant if kind.markov is None else kind.markov * plant
        moved = moved + item["drift"] if "drift" in item else moved
        return moved, (desired, plant if problem._switches or "drift" in item else None)

    numbers = start + jnp.arange(count, dtype=jnp.int32)
    items = {"noise": noise, "switches": [numbers == step for step in problem._switches]}
    if "drift" in problem._derived:
        key = carry.get("plant_key", carry["key"])
        walk = gaussian.normal(key, _DRIFT, start, (count, carry["plant"].size), noise.dtype)
        items["drift"] = walk * jnp.sqrt(problem._derived["drift"])
    carry["plant"], (desired, path) = scan(respond, carry["plant"], excitation, items)
    return desired, carry["plant"] if path is None else path
