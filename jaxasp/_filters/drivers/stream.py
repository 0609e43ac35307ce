"""The result of filtering, and the state that lets it go on."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.pytree import Pytree

# An output this many times the largest desired sample so far (120 dB) counts as divergence.
BLOW_UP = 1e6


class Stream(Pytree):
    """Where a filter stands in its data. Pass it as ``state`` to go on from there."""

    algorithm: Any  # the settings last used, which are saved with the state
    weights: Array
    memory: Any
    past: Array  # the last input samples, (samples, channels), oldest first
    pending: Array  # the last desired samples, for a block that is not yet full
    filled: Array  # how many of those belong to that block
    steps: Array
    diverged_at: Array
    peak: Array  # the largest plausible output so far
    reach: Array  # the largest initial weight, which makes an output plausible too


class Fit(Pytree):
    """What ``run`` and ``adapt`` return.

    Attributes:
        output: The a priori output, ``(T,)``.
        error: Desired minus output; NaN where the desired sample is missing.
        weights: The final weights: ``(taps,)``, or ``(taps, channels)``.
        history: The weights after each step, if asked for.
        diverged: Whether a value became non-finite, or the output rose 120 dB above every
            desired sample so far.
        diverged_at: The first such step, counted from 0 at the start of the stream; else −1.
        state: Pass it as ``state`` to continue.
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


def watch(peak: Array, output: Array, scale: Array) -> tuple[Array, Array]:
    """The new peak, and the first output that diverged or else −1. ``scale`` is a plausible size."""
    peaks = lax.cummax(lax.stop_gradient(jnp.maximum(scale, peak)))
    bad = _has_diverged(output, peaks)
    return peaks[-1], jnp.where(bad.any(), jnp.argmax(bad).astype(jnp.int32), -1)


def watch_in_turn(peak: Array, output: Array, scale: Array) -> tuple[Array, Array]:
    """The same by a loop, which a kernel can hold."""

    def step(carry: tuple[Array, Array], item: tuple[Array, Array]) -> Any:
        peak, sound = jnp.maximum(carry[0], item[1]), carry[1]
        # It counts the sound steps, and turns negative at the first that is not.
        ended = jnp.where(_has_diverged(item[0], peak), ~sound, sound + 1)
        return (peak, jnp.where(sound < 0, sound, ended)), None

    (peak, sound), _ = lax.scan(step, (peak, jnp.int32(0)), (output, scale))
    return peak, jnp.where(sound < 0, ~sound, -1)


def _has_diverged(output: Array, peak: Array) -> Array:
    size = jnp.abs(output)
    return ~jnp.isfinite(size) | ((size > BLOW_UP * peak) & (peak > 0))


def with_report(stream: Stream, count: Any, peak: Array, first: Array) -> Stream:
    """The stream after ``count`` more steps, with what ``watch`` found in them."""
    # Weights that broke on the last row show in the next output, wherever the data is split.
    first = jnp.where((first < 0) & ~jnp.isfinite(stream.weights).all(), count, first)
    steps = jnp.minimum(stream.steps, jnp.iinfo(jnp.int32).max - count)
    is_new = (stream.diverged_at < 0) & (first >= 0)
    diverged_at = jnp.where(is_new, steps + first, stream.diverged_at)
    return stream.replace(steps=steps + count, diverged_at=diverged_at, peak=peak)
