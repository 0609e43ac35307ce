"""Move a stream over one chunk of data: the compiled part of ``run`` and ``adapt``."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.describe import is_ours
from jaxasp._core.fields import is_key, key_as_words, words_as_key
from jaxasp._core.pytree import PyTree
from jaxasp._execution import Builder
from jaxasp._execution.scheduling import memory, sizing
from jaxasp._execution.scheduling.devices import on_cpu
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.outputs import (
    Gaps,
    for_outputs,
    going_on,
    layouts,
    sharing_if_possible,
)
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state, trace_step
from jaxasp._filters.drivers import loops
from jaxasp._filters.drivers.old_memory import upgraded
from jaxasp._filters.drivers.stream import Stream, report, watch

Advanced = tuple[dict[str, PyTree], dict[str, PyTree]]  # fields of a Fit, and of its Stream


def advance(
    algorithm: Filter,
    given: dict[str, PyTree],
    inputs: Array,
    desired: Array,
    weights: Array | None,
    past: Array | None,
    count: Array | None,
    *,
    taps: int | None,
    gaps: Gaps,
    history: bool,
    build: Builder,
) -> Advanced:
    """Filter checked data. With ``taps=None``, ``inputs`` holds rows rather than a signal.

    ``given`` has the fields of the stream so far, if there is one. With a ``count``, the data
    beyond so many samples is padding, and so are the results.
    """
    has_channels, inputs = inputs.ndim == 2, as_channels(inputs)
    setup = Setup(taps or 1, inputs.shape[1], dtype=inputs.dtype, delay_line=taps is not None)
    setup = setup.replace(initial=weights, outputs=math.prod(desired.shape[1:]))
    name = type(algorithm).__name__
    algorithm, stream = _ready(algorithm, setup, gaps, given, past)
    state = FilterState(stream.weights, stream.memory)
    if on_cpu():  # where a lack of memory is no error, but a machine that hangs
        kept = history * len(desired) * sizing.size_of(state.weights)
        memory.check_state(name, sizing.size_of(state), kept)
    if not is_ours(algorithm):
        trace_step(algorithm, state, setup)

    has_gaps = gaps != "none"
    plain = functools.partial(_moved, delay_line=taps is not None, gaps=has_gaps, history=history)
    data = algorithm, stream.replace(algorithm=None), inputs, desired, count
    fast: Callable[..., Advanced] = functools.partial(plain, in_windows=len(desired) > 0)
    general: Callable[..., Advanced] = plain
    if has_gaps and build.may_be_transformed and desired.ndim == 1 and _is_large(state, setup):
        fast = functools.partial(_by_its_gaps, fast)
    # The derivative of a window in its signal would cost the whole signal's length at each step.
    smooth = [algorithm, state, desired] * (build.limit == "nested")
    if build.limit == "threads" and count is None and len(desired):
        # As data, the length lets a kernel be rehearsed on a few steps. A derivative can't have it.
        data, general = (*data[:-1], jnp.int32(len(desired))), _to_the_end(plain)
    fit, changes = build.loop(fast, general, *data, smooth=smooth)

    if has_channels and taps and len(fit["weights"]) == setup.columns:
        fit["weights"] = fit["weights"].reshape(taps, -1, *fit["weights"].shape[1:])
    if history:
        fit["history"] = fit["history"].reshape(len(desired), *fit["weights"].shape)
    # Each array that a call returns costs microseconds, so those that the caller has are left out.
    if type(algorithm).read_weights is Filter.read_weights and fit["weights"].ndim == 1:
        del fit["weights"]
    fields = vars(stream).items()
    others = {name: x for name, x in fields if name != "algorithm" and x is not given.get(name)}
    return fit, others | changes


def _to_the_end(move: Callable[..., Advanced]) -> Callable[..., Advanced]:
    return lambda *data: move(*data[:-1], None)


def _is_large(state: FilterState, setup: Setup) -> bool:
    """Whether holding on to the state, in case a sample is missing, would cost much of a step."""
    return any(x.size >= max(setup.columns**2, 256) for x in jax.tree.leaves(state))


def _by_its_gaps(move: Callable[..., Advanced], *data: PyTree) -> Advanced:
    """Traced data may have gaps, but seldom does. That is found out as it runs."""
    branches = (functools.partial(move, *data, gaps=flag) for flag in (True, False))
    return lax.cond(jnp.isnan(data[3]).any(), *branches)


def _moved(
    algorithm: Filter,
    stream: Stream,
    inputs: Array,
    desired: Array,
    count: Array | None,
    *,
    delay_line: bool,
    gaps: bool,
    history: bool,
    in_windows: bool = False,
) -> Advanced:
    """The results, and the stream's fields that change. Rows cut ``in_windows`` suit a kernel."""
    state, block = FilterState(stream.weights, stream.memory), block_length(algorithm)
    segment, length = jnp.concatenate([stream.past, inputs]), len(desired)
    taken = length if count is None else count
    changes = {"past": lax.dynamic_slice_in_dim(segment, taken, len(stream.past))}
    if block:
        waiting = jnp.concatenate([stream.pending, desired])
        scanned = loops.scan_blocks(
            algorithm, state, segment, waiting, count, stream.filled, history
        )
        changes["pending"] = lax.dynamic_slice_in_dim(waiting, taken, block - 1)
        changes["filled"] = (stream.filled + taken % block) % block
    else:
        along_a_line = loops.scan_windows if in_windows else loops.scan_delay_line
        scan: Callable[..., loops.Scanned] = along_a_line if delay_line else loops.scan_rows

        def along(algorithm: Filter, state: FilterState) -> loops.Scanned:
            return scan(loops.stepper(algorithm, gaps, history), state, segment, desired, count)

        scanned = sharing_if_possible(along, algorithm, state, desired)
    state, (output, weights_history) = scanned
    if block and count is not None:  # the last block has outputs for its padding too
        output = jnp.where(jnp.arange(length) < count, output.T, 0).T

    error = desired
    if length:
        found = watch(stream, inputs, desired, output)
        error, changes = found.error, changes | report(stream, state.weights, taken, found)
    fit = {"output": output, "error": error, "history": weights_history}
    return fit | {"weights": algorithm.read_weights(state)}, changes | state._asdict()


def _ready(
    algorithm: Filter, setup: Setup, gaps: Gaps, given: dict[str, PyTree], past: Array | None
) -> tuple[Filter, Stream]:
    """The filter for all the desired signals, and its stream: the user's, if that fits."""
    whole = for_outputs(algorithm, setup, gaps)
    if not given:
        return whole, start(whole, setup, past)
    for layout in layouts(whole):
        fresh = start(layout, setup, None)
        if stream := _conformed(Stream(**given), fresh):
            whole, state = going_on(whole, layout, FilterState(stream.weights, stream.memory))
            return whole, stream.replace(**state._asdict())
    raise ValueError(
        f"state ({given['weights'].size} weights) does not fit this {type(algorithm).__name__} "
        f"({fresh.weights.size} weights). Keep the kind of filter, the taps, the channels and the "
        "outputs, or start afresh from weights=fit.weights."
    )


def start(algorithm: Filter, setup: Setup, past: Array | None) -> Stream:
    """A new stream."""
    state, waiting = first_state(algorithm, setup), (block_length(algorithm) or 1) - 1
    line = jnp.zeros((setup.taps - 1 + waiting, setup.channels), setup.dtype)
    if past is not None:
        line = jnp.concatenate([line, as_channels(past)])[len(past) :]
    given = state.weights if setup.initial is None else setup.initial  # it may start from its own
    zero, reach = jnp.int32(0), jnp.abs(lax.stop_gradient(given)).max(initial=0)
    outputs = (setup.outputs,) * (setup.outputs > 1)
    pending, peak = jnp.zeros((waiting, *outputs), setup.dtype), jnp.zeros(outputs, reach.dtype)
    return Stream(algorithm, *state, line, pending, zero, zero, zero - 1, peak, reach)


def _conformed(stream: Stream, fresh: Stream) -> Stream | None:
    """A user's stream in this call's dtype, or None if it does not fit."""
    memory = upgraded(stream.memory, fresh.memory)
    leaves = jax.tree.leaves(stream.replace(algorithm=fresh.algorithm, memory=memory))
    wanted, structure = jax.tree.flatten(fresh)
    if [*map(_stored_shape, leaves)] != [*map(_stored_shape, wanted)]:
        return None
    return jax.tree.unflatten(structure, map(_converted, leaves, wanted))


def _stored_shape(leaf: ArrayLike) -> tuple[int, ...]:
    return jnp.shape(key_as_words(leaf))


def _converted(leaf: Array, like: Array) -> Array:
    if is_key(like):  # a file holds a key as its words
        return words_as_key(key_as_words(leaf), like)
    return jnp.asarray(leaf, jnp.result_type(like))
