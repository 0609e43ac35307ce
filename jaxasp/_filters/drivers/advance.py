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
from jaxasp._filters.contract.guards import trace_step
from jaxasp._filters.contract.inputs import as_channels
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
    fresh = start(algorithm, inputs[:0], taps, weights, past)
    stream = fresh if stream is None else _conform(stream, fresh)
    state, block = FilterState(stream.weights, stream.memory), algorithm._block_size()
    segment = jnp.concatenate([stream.past, inputs])
    waiting = jnp.concatenate([stream.pending, desired])

    if not is_ours(algorithm):
        trace_step(algorithm, state, taps or 1, inputs.shape[1])
    if block > 1:
        build.decline(loops.IN_BLOCKS)
        scanned = loops.scan_blocks(algorithm, state, segment, waiting, stream.filled, history)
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
        filled=(stream.filled + count % block) % block,
    )
    plausible = jnp.maximum(jnp.abs(present), stream.reach * jnp.abs(inputs).max(axis=1))
    stream = stream.replace(**watch(stream, output, plausible))

    final = algorithm._response(state)
    if has_channels and taps and final.size == taps * inputs.shape[1]:
        final = final.reshape(taps, -1)
    if history:
        weights_history = weights_history.reshape(count, *final.shape)
    error = jnp.where(missing, jnp.nan, present - output)
    return Fit(output, error, final, weights_history, stream)


def start(algorithm: Filter, like: Array, taps: int | None, weights: Any, past: Any) -> Stream:
    """A new stream for input of this width and dtype."""
    channels, dtype = like.shape[1], like.dtype
    algorithm._check_input(None if taps is None else channels)
    size = algorithm._weight_count(channels * (taps or 1))
    if weights is None:
        weights = jnp.zeros(size, dtype)
    elif weights.shape not in ((size,), (size, 1), (taps, channels)):
        wanted = (taps, channels) if taps and channels > 1 else (size,)
        raise ValueError(f"weights must have shape {wanted}, got {weights.shape}.")
    waiting = algorithm._block_size() - 1
    line = jnp.zeros(((taps or 1) - 1 + waiting, channels), dtype)
    if past is not None:
        line = jnp.concatenate([line, as_channels(past)])[len(past) :]
    zero, reach = jnp.int32(0), jnp.abs(lax.stop_gradient(weights)).max()
    state = algorithm._init_for(weights.ravel(), channels * (taps or 1), channels)
    pending = jnp.zeros(waiting, dtype)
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
