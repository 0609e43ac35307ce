"""The result of filtering, and the state that lets it go on."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.pytree import PyTree, Pytree

# An output this many times the largest desired sample so far (120 dB) counts as divergence.
BLOW_UP = 1e6


class Stream(Pytree):
    """Where a filter stands in its data. Pass it as ``state`` to go on from there."""

    algorithm: Any  # the settings last used, which are saved with the state
    weights: Array
    memory: PyTree
    past: Array  # the last input samples, (samples, channels), oldest first
    pending: Array  # the last desired samples, for a block that is not yet full
    filled: Array  # how many of those belong to that block
    steps: Array
    diverged_at: Array
    peak: Array  # the largest plausible output so far, for each desired signal
    reach: Array  # the largest initial weight, which makes an output plausible too


class Fit(Pytree):
    """What ``run`` and ``adapt`` return.

    Attributes:
        output: The a priori output, ``(T,)`` or ``(T, outputs)``.
        error: Desired minus output; NaN where the desired sample is missing.
        weights: The final weights: ``(taps,)``, or ``(taps, channels)`` with an impulse response in
            each column. Several desired signals add a last axis.
        history: The weights after each step, if asked for.
        diverged: Whether a value became non-finite, or any output rose 120 dB (a million times in
            amplitude) above every desired sample so far, and above what the initial weights could
            give.
        diverged_at: The first such step, counted from 0 at the start of the stream; else −1.
        unresolved: Whether the rows leave some part of the final weights undecided, at this
            precision. Such weights still predict input like that which they have seen, but are not
            the plant; for that, use float64 or a richer input. ``RLS``, ``QRRLS``, ``SlidingRLS``,
            ``ReducedRankRLS`` and ``LatticeRLS`` set it, also as a part of another filter.
        state: Pass it as ``state`` to continue. ``save`` and ``load`` keep it in a file, with the
            filter's settings as ``state.algorithm``.
    """

    output: Array
    error: Array
    weights: Array
    history: Array | None
    state: Stream

    @property
    def diverged_at(self) -> Array:
        return self.state.diverged_at

    @property
    def diverged(self) -> Array:
        return self.state.diverged_at >= 0

    @property
    def unresolved(self) -> Array:
        shape = jnp.shape(self.state.steps)  # that of a batch of fits
        parts = filter(_can_tell, jax.tree.leaves(self.state.memory, is_leaf=_can_tell))
        flags = (part.is_unresolved().reshape(*shape, -1).any(axis=-1) for part in parts)
        is_wide = jnp.finfo(self.error.dtype).bits == 64  # perhaps read after 64-bit mode has ended
        with jax.enable_x64(is_wide or jax.config.read("jax_enable_x64")):
            return functools.reduce(jnp.logical_or, flags, jnp.zeros(shape, bool))


def _can_tell(part: PyTree) -> bool:
    return hasattr(part, "is_unresolved")


class Watched(NamedTuple):
    error: Array
    peak: Array
    first: Array  # the first step whose output diverged, or −1


def watch(stream: Stream, inputs: Array, desired: Array, output: Array) -> Watched:
    """Compare a chunk's outputs with its desired samples."""
    error, plausible = _compare(stream.reach, inputs, desired, output)
    least = jnp.maximum(stream.peak, _compare(stream.reach, inputs[0], desired[0], output[0])[1])
    plausible = lax.stop_gradient(jnp.maximum(plausible, least[None]))

    def search() -> Array:
        bad = _has_diverged(output, lax.cummax(plausible)).reshape(len(output), -1).any(axis=1)
        return jnp.where(bad.any(), lax.argmax(bad, 0, jnp.int32), -1)

    # A running peak takes a step at a time, and is needed only where an output stands out.
    is_sound = (jnp.abs(output) / BLOW_UP <= plausible) & jnp.isfinite(output)
    return Watched(
        error, plausible.max(axis=0), lax.cond(is_sound.all(), lambda: jnp.int32(-1), search)
    )


def _compare(reach: Array, inputs: Array, desired: Array, output: Array) -> tuple[Array, Array]:
    """The error, and the largest output that is plausible."""
    missing = jnp.isnan(desired)
    present = jnp.where(missing, 0, desired)
    loudest = jnp.abs(inputs).max(axis=-1, keepdims=desired.ndim == inputs.ndim)
    plausible = jnp.maximum(jnp.abs(present), reach * loudest)
    return jnp.where(missing, jnp.nan, present - output), plausible


def _has_diverged(output: Array, peak: Array) -> Array:
    size = jnp.abs(output)
    return ~jnp.isfinite(size) | ((size > BLOW_UP * peak) & (peak > 0))


def report(stream: Stream, weights: Array, count: int | Array, found: Watched) -> dict[str, Array]:
    """A stream's fields on divergence, after ``count`` more steps."""
    # Weights that broke on the last row show in the next output, wherever the data is split.
    first = jnp.where((found.first < 0) & ~jnp.isfinite(weights).all(), count, found.first)
    steps = jnp.minimum(stream.steps, jnp.iinfo(jnp.int32).max - count)
    is_new = (stream.diverged_at < 0) & (first >= 0)
    diverged_at = jnp.where(is_new, steps + first, stream.diverged_at)
    return {"steps": steps + count, "diverged_at": diverged_at, "peak": found.peak}
