"""Move a stream over one chunk of data: the compiled part of ``run`` and ``adapt``."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.describe import is_ours
from jaxasp._core.fields import is_key, key_as_words
from jaxasp._execution.builder import Builder
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state, trace_step
from jaxasp._filters.drivers import loops
from jaxasp._filters.drivers.old_memory import upgraded
from jaxasp._filters.drivers.stream import Fit, Stream, watch


def advance(
    algorithm: Filter,
    stream: Stream | None,
    inputs: Array,
    desired: Array,
    weights: Array | None,
    past: Array | None,
    *,
    taps: int | None,
    gaps: bool,
    history: bool,
    build: Builder,
) -> Fit:
    """Filter checked data. With ``taps=None``, ``inputs`` holds rows rather than a signal."""
    has_channels, inputs = inputs.ndim == 2, as_channels(inputs)
    setup = Setup(
        taps or 1, inputs.shape[1], dtype=inputs.dtype, delay_line=taps is not None, initial=weights
    )
    fresh = start(algorithm, setup, past)
    stream = fresh if stream is None else _conform(stream, fresh)
    state, block = FilterState(stream.weights, stream.memory), block_length(algorithm)
    segment = jnp.concatenate([stream.past, inputs])
    waiting = jnp.concatenate([stream.pending, desired])

    if not is_ours(algorithm):
        trace_step(algorithm, state, setup)
    if block:
        build.decline(loops.IN_BLOCKS)
        scanned = loops.scan_blocks(
            algorithm, state, segment, waiting, stream.filled, block, history
        )
    else:
        sliced = build.limit == "kernel" and len(desired) > 0
        over_signal = loops.scan_windows if sliced else loops.scan_delay_line
        scan = loops.scan_rows if taps is None else over_signal
        step = loops.stepper(algorithm, gaps, history)
        scanned = build.loop(functools.partial(scan, step))(state, segment, desired)
    state, (output, weights_history) = scanned

    count, missing = len(desired), jnp.isnan(desired)
    present = jnp.where(missing, 0, desired)
    stream = stream.replace(
        **state._asdict(),
        past=segment[count:],
        pending=waiting[count:],
        filled=(stream.filled + count % block) % block if block else stream.filled,
    )
    plausible = jnp.maximum(jnp.abs(present), stream.reach * jnp.abs(inputs).max(axis=1))
    stream = stream.replace(**watch(stream, output, plausible))

    final = algorithm.read_weights(state)
    if has_channels and taps and final.size == taps * inputs.shape[1]:
        final = final.reshape(taps, -1)
    if history:
        weights_history = weights_history.reshape(count, *final.shape)
    error = jnp.where(missing, jnp.nan, present - output)
    return Fit(output, error, final, weights_history, stream)


def start(algorithm: Filter, setup: Setup, past: Array | None) -> Stream:
    """A new stream."""
    state, waiting = first_state(algorithm, setup), (block_length(algorithm) or 1) - 1
    line = jnp.zeros((setup.taps - 1 + waiting, setup.channels), setup.dtype)
    if past is not None:
        line = jnp.concatenate([line, as_channels(past)])[len(past) :]
    given = jnp.zeros((), setup.dtype) if setup.initial is None else setup.initial
    zero, reach = jnp.int32(0), jnp.abs(lax.stop_gradient(given)).max()
    pending = jnp.zeros(waiting, setup.dtype)
    return Stream(algorithm, *state, line, pending, zero, zero, zero - 1, 0 * reach, reach)


def _conform(stream: Stream, fresh: Stream) -> Stream:
    """A user's stream in this call's dtype, once it is known to fit."""
    memory = upgraded(stream.memory, fresh.memory)
    leaves = jax.tree.leaves(stream.replace(algorithm=fresh.algorithm, memory=memory))
    wanted, structure = jax.tree.flatten(fresh)
    if [*map(_stored_shape, leaves)] != [*map(_stored_shape, wanted)]:
        raise ValueError(
            f"state ({stream.weights.size} weights) does not fit this "
            f"{type(fresh.algorithm).__name__} "
            f"({fresh.weights.size} weights). Keep the kind of filter, the taps and the channels, "
            "or start afresh from weights=fit.weights."
        )
    return jax.tree.unflatten(structure, map(_converted, leaves, wanted))


def _stored_shape(leaf: Any) -> tuple[int, ...]:
    return jnp.shape(key_as_words(leaf))


def _converted(leaf: Any, like: Any) -> Array:
    if is_key(like):  # a file holds a key as its words
        return jax.random.wrap_key_data(key_as_words(leaf), impl=jax.random.key_impl(like))
    return jnp.asarray(leaf, jnp.result_type(like))
