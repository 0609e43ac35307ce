"""How much of an estimated echo is safe to subtract, judged from earlier samples alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import clip, divide, energy
from jaxasp._filters.frequency_domain.echo_sums import (
    BRIEF,
    LONG,
    STALE,
    fading_sums,
    pace,
    span_of,
)

# These are empirical.
_BRIEF_HARM, _LONG_HARM = 10, 1.7  # the error over the microphone, past which nothing is subtracted
_FALSE, _TRUE = 0.05, 0.25  # the share of an estimate that is heard, for no trust and for all
_EVIDENCE_RATE, _LEVEL_RATE = 0.02, 0.015
_GATED = 0.1  # a microphone this far below its usual level may be gated, and proves little


class Guard(NamedTuple):
    watch: Array  # the energies of the microphone and of the error: brief, and long
    evidence: Array  # weighted sums of the estimate times the microphone, and times itself
    level: Array  # the microphone's usual energy in a block


def init(dtype: np.dtype) -> Guard:
    return Guard(*(jnp.zeros(shape, dtype) for shape in [(2, 2), 2, ()]))


def harmful(
    guard: Guard, both: Array, emphasised: Array, echo: Array
) -> tuple[Array, Array, Guard]:
    """Where the estimate would add more than it removes, and the microphone's recent energy.

    ``both`` holds the microphone and the error.
    """
    span = span_of(len(echo))
    (heard, left), brief = fading_sums(guard.watch[0], emphasised**2, BRIEF * span)
    at_once = left > _BRIEF_HARM * heard
    (heard, left), long = fading_sums(guard.watch[1], both**2, LONG * span)
    found = (at_once | (left > _LONG_HARM * heard)) & (left > STALE * echo**2)
    return found, heard, guard._replace(watch=jnp.stack([brief, long]))


def trust(guard: Guard) -> Array:
    """From 0 to 1. With a headset there is no echo, and the path is fitted to the near voice."""
    return clip((divide(*guard.evidence) - _FALSE) / (_TRUE - _FALSE), 0, 1)


def weighed(guard: Guard, microphone: Array, echo: Array) -> Guard:
    """Add a block's evidence, which is best when the near voice pauses. Silence forgets none."""
    heard, expected, rate = energy(microphone), energy(echo), pace(len(echo))
    level = guard.level + rate * _LEVEL_RATE * (heard - guard.level)
    latest = divide(
        jnp.stack([jnp.sum(microphone * echo), expected]), heard + expected + _GATED * level
    )
    evidence = guard.evidence * (1 - rate * _EVIDENCE_RATE * latest[1]) + latest
    return guard._replace(evidence=evidence, level=level)
