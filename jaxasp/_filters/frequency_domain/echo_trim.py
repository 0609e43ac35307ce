"""Small corrections to the estimated echo, which move from one sample to the next.

Real devices compress, gate and mute within milliseconds, far faster than a path can be learnt. So
three signals are fitted in turn to what the estimate leaves: the estimate itself, which sets its
gain; its slope, which moves it in time; and the gap between the steady and the agile estimate.
Each fit is to earlier samples alone, so the output stays a prediction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import clip, divide, larger, smaller

# These are empirical. Times are in spans: a block, which is near 16 ms, or this many samples.
_LEAST_SPAN = 256
_BRIEF, _LONG = 0.08, 0.6  # the time constants of a fit, and of a slower watch for harm
_EMPHASIS = 0.9  # whitens speech a little, or a voice's own past would pass for a change of gain
_STIFFNESS = 0.05  # the ridge of a fit, for each unit of depth
_STEADY_DEPTH = 300  # a device whose path removes this much is steady, and its fits stiffer still
_RISE, _FALL = 0.02, 0.002  # the depth's rates; it must outlast a spell of double talk
_SETTLING = 16  # spans before the depth means anything
_LEAST_SHARE, _MOST_SHARE = -1.0, 2.0
_BRIEF_HARM, _LONG_HARM = 20, 2  # the error over the microphone, from which nothing is subtracted
_STALE = 1e-6  # sums this far below the estimate are the rounding of a silence, and show nothing
_PROVEN_DEPTH = 1.2


class Trim(NamedTuple):
    last: Array  # the latest error and regressor of each fit
    sums: Array  # of the products of those two, emphasised
    watch: Array  # the energies of the microphone and of the error: brief, and long
    depth: Array  # the microphone's energy over the error's, when no one near is talking
    age: Array  # in spans


def init(dtype: np.dtype) -> Trim:
    last, sums, watch, age = (jnp.zeros(shape, dtype) for shape in [(3, 2), (3, 3), (2, 2), ()])
    return Trim(last, sums, watch, jnp.ones((), dtype), age)


def apply(
    trim: Trim, microphone: Array, echo: Array, gap: Array, present: Array
) -> tuple[Array, Trim]:
    """The corrected echo over one block. ``microphone`` is zero where it is missing."""
    span, (last_error, last_echo) = max(len(echo), _LEAST_SPAN), trim.last[0]

    def emphasised(signals: Array, last: Array) -> Array:
        earlier = jnp.concatenate([last[:, None], signals[:, :-1]], axis=1)
        return signals - _EMPHASIS ** (_LEAST_SPAN / span) * earlier

    both = jnp.stack([microphone, present * (microphone - echo)])
    sharp = emphasised(both, jnp.stack([last_error + last_echo, last_error]))
    harmful, watch = _watched(trim, both, sharp, echo, span)

    stiffness = _STIFFNESS * trim.depth * (1 + trim.depth / _STEADY_DEPTH)
    slope = jnp.diff(echo, prepend=last_echo[None]) * (span / _LEAST_SPAN)
    output, lasts, sums = echo, [], []
    for regressor, last, first in zip((echo, slope, gap), trim.last, trim.sums, strict=True):
        pair = present * jnp.stack([microphone - output, regressor])
        e, z = emphasised(pair, last)
        (ee, ez, zz), latest = _fading_sums(first, jnp.stack([e * e, e * z, z * z]), _BRIEF * span)
        # What the fit leaves is a near voice or noise. The more of it, the less the fit counts.
        ridge = stiffness * larger(ee - ez * divide(ez, zz), 0)
        share = divide(ez, zz + ridge + _STALE * regressor**2)
        output += (trim.age >= _SETTLING) * clip(share, _LEAST_SHARE, _MOST_SHARE) * regressor
        lasts.append(pair[:, -1])
        sums.append(latest)

    age = smaller(trim.age + present.sum() / span, _SETTLING)
    trim = Trim(jnp.stack(lasts), jnp.stack(sums), watch, trim.depth, age)
    return jnp.where(harmful, 0, output), trim


def _watched(trim: Trim, both: Array, sharp: Array, echo: Array, span: int) -> tuple[Array, Array]:
    """Where the estimate would add more than it removes, given the microphone and the error."""
    (heard, left), brief = _fading_sums(trim.watch[0], sharp**2, _BRIEF * span)
    harmful = left > _BRIEF_HARM * heard
    (heard, left), long = _fading_sums(trim.watch[1], both**2, _LONG * span)
    harmful = (harmful | (left > _LONG_HARM * heard)) & (left > _STALE * echo**2)
    # A path that has yet to remove anything may have been learnt from noise, and be huge.
    harmful |= (trim.depth < _PROVEN_DEPTH) & (echo**2 > heard)
    return harmful, jnp.stack([brief, long])


def deepened(trim: Trim, microphone: Array, error: Array, block: int) -> Trim:
    """Follow the depth, from the recent energies. A pause of the far end leaves it as it is."""
    removed = clip(1 - divide(error, microphone), 0, 1)
    depth = depth_of(microphone, error)
    rate = jnp.where(depth > trim.depth, _RISE, _FALL) * min(block / _LEAST_SPAN, 1)
    return trim._replace(depth=trim.depth + rate * removed * (depth - trim.depth))


def depth_of(microphone: Array, error: Array) -> Array:
    return larger(divide(microphone, larger(error, microphone / _STEADY_DEPTH**2)), 1)


def _fading_sums(first: Array, terms: Array, samples: float) -> tuple[Array, Array]:
    """For each term, the exponentially weighted sum of those before it; and that of them all."""
    growth = np.exp(np.arange(terms.shape[1] + 1) / samples).astype(terms.dtype)
    sums = jnp.cumsum(jnp.concatenate([first[:, None], terms], axis=1) * growth, axis=1) / growth
    return sums[:, :-1], sums[:, -1]
