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
from jaxasp._filters.drivers.stream import Fit, Stream, watch, watch_in_turn, with_report


def advance(
    algorithm: Filter,
    stream: Stream | None,
    inputs: Array,
    desired: Array,
    weights: Array | None,
    past: Array | None,
    count: Array | None,
    *,
    taps: int | None,
    gaps: bool,
    history: bool,
    build: Builder,
) -> Fit:
    """Filter checked data. With ``taps=None``, ``inputs`` holds rows rather than a signal.

    With a ``count``, the data beyond so many samples is padding, and so are the results.
    """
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
    length, missing = len(desired), jnp.isnan(desired)
    present = jnp.where(missing, 0, desired)
    scale = jnp.maximum(jnp.abs(present), stream.reach * jnp.abs(inputs).max(axis=1))
    if block:
        build.decline(loops.IN_BLOCKS)
        state, (output, weights_history) = loops.scan_blocks(
            algorithm, state, segment, waiting, count, stream.filled, block, history
        )
        live = True if count is None else jnp.arange(length) < count
        report = watch(stream.peak, jnp.where(live, output, 0), scale) if length else None
    else:
        plain = functools.partial(_filter_rows, taps is not None, gaps, history, fast=False)
        fast = functools.partial(plain, fast=length > 0)
        state, (output, weights_history), report = build.either(
            fast,
            plain,
            algorithm,
            state,
            segment,
            desired,
            count,
            stream.peak,
            scale,
            in_lanes=True,
        )

    taken = length if count is None else count
    stream = stream.replace(
        **state._asdict(),
        past=lax.dynamic_slice_in_dim(segment, taken, len(stream.past)),
        pending=lax.dynamic_slice_in_dim(waiting, taken, len(stream.pending)),
        filled=(stream.filled + taken % block) % block if block else stream.filled,
    )
    stream = stream if report is None else with_report(stream, taken, *report)

    final = algorithm.read_weights(state)
    if has_channels and taps and final.size == taps * inputs.shape[1]:
        final = final.reshape(taps, -1)
    if history:
        weights_history = weights_history.reshape(length, *final.shape)
    error = jnp.where(missing, jnp.nan, present - output)
    return Fit(output, error, final, weights_history, stream)


def _filter_rows(
    delay_line: bool,
    gaps: bool,
    history: bool,
    algorithm: Filter,
    state: FilterState,
    segment: Array,
    desired: Array,
    count: Array | None,
    peak: Array,
    scale: Array,
    *,
    fast: bool,
) -> Any:
    """The last state, each step's results, and the report on divergence. ``fast`` suits a kernel."""
    scan: Any = functools.partial(loops.scan_windows, hoist=True) if fast else loops.scan_delay_line
    scan = scan if delay_line else loops.scan_rows
    state, results = scan(loops.stepper(algorithm, gaps, history), state, segment, desired, count)
    report = (watch_in_turn if fast else watch)(peak, results[0], scale) if len(desired) else None
    return state, results, report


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
