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
from jaxasp._filters.frequency_domain import echo_guard, echo_sums
from jaxasp._filters.frequency_domain.echo_guard import Guard
from jaxasp._filters.frequency_domain.echo_path import detrended
from jaxasp._filters.frequency_domain.echo_sums import BRIEF, LONG, STALE, fading_sums

# These are empirical.
_EMPHASIS = 0.9  # whitens speech a little, or a voice's own past would pass for a change of gain
_STIFFNESS = 0.05  # the ridge of a fit, for each unit of depth
_STEADY_DEPTH = 300  # a device whose path removes this much is steady, and its fits stiffer still
_SHYNESS = 0.1  # and the ridge for each time that the error is as loud as the estimate
_RISE, _FALL = 0.02, 0.002  # the depth's rates; it must outlast a spell of double talk
_PROVEN_DEPTH = 1.2
_JUDGING, _SETTLING = 2, 16  # spans before the guard's evidence, and the depth, mean anything
_LEAST_SHARE, _MOST_SHARE = -1.0, 2.0


class Trim(NamedTuple):
    last: Array  # the latest error and regressor of each fit
    sums: Array  # of the products of those two, emphasised
    balance: Array  # the emphasised energies of the first two, over a longer time
    depth: Array  # the microphone's energy over the error's, when no one near is talking
    age: Array  # in spans
    guard: Guard


def init(dtype: np.dtype) -> Trim:
    last, sums, balance, age = (jnp.zeros(shape, dtype) for shape in [(3, 2), (3, 3), 2, ()])
    return Trim(last, sums, balance, jnp.ones((), dtype), age, echo_guard.init(dtype))


def apply(
    trim: Trim, microphone: Array, echo: Array, gap: Array, present: Array
) -> tuple[Array, Trim]:
    """The corrected echo over one block. ``microphone`` is zero where it is missing."""
    span, error = echo_sums.span_of(len(echo)), present * (microphone - echo)
    sharp = _emphasised(jnp.stack([error, present * echo]), trim.last[0])
    (left, expected), balance = fading_sums(trim.balance, sharp**2, LONG * span)
    stiffness = _STIFFNESS * trim.depth * (1 + trim.depth / _STEADY_DEPTH)
    stiffness += _SHYNESS * divide(left, expected + STALE * left)

    slope = jnp.diff(echo, prepend=trim.last[0, 1:]) * (span / echo_sums.SHORTEST_SPAN)
    output, lasts, sums = echo, [], []
    for regressor, last, first in zip((echo, slope, gap), trim.last, trim.sums, strict=True):
        pair = present * jnp.stack([microphone - output, regressor])
        share, latest = _fitted(first, _emphasised(pair, last), regressor, stiffness)
        output += (trim.age >= _SETTLING) * share * regressor
        lasts.append(pair[:, -1])
        sums.append(latest)

    both, emphasised = jnp.stack([microphone, error]), jnp.stack([sharp.sum(0), sharp[0]])
    harmful, heard, guard = echo_guard.harmful(trim.guard, both, emphasised, echo)
    # A path that has yet to remove anything may have been learnt from noise, and be huge.
    harmful |= (trim.depth < _PROVEN_DEPTH) & (echo**2 > heard)
    output *= jnp.where(harmful, 0, jnp.where(trim.age < _JUDGING, 1, echo_guard.trust(guard)))
    guard = echo_guard.weighed(guard, detrended(microphone), detrended(present * echo))
    age = smaller(trim.age + present.sum() / span, _SETTLING)
    return output, Trim(jnp.stack(lasts), jnp.stack(sums), balance, trim.depth, age, guard)


def _emphasised(signals: Array, last: Array) -> Array:
    earlier = jnp.concatenate([last[:, None], signals[:, :-1]], axis=1)
    span = echo_sums.span_of(signals.shape[1])
    return signals - _EMPHASIS ** (echo_sums.SHORTEST_SPAN / span) * earlier


def _fitted(first: Array, pair: Array, now: Array, stiffness: Array) -> tuple[Array, Array]:
    """The share of the regressor that the error has lately held, and the new sums."""
    e, z = pair
    products = jnp.stack([e * e, e * z, z * z])
    (ee, ez, zz), sums = fading_sums(first, products, BRIEF * echo_sums.span_of(len(e)))
    # What the fit leaves is a near voice or noise. The more of it, the less the fit counts.
    ridge = stiffness * larger(ee - ez * divide(ez, zz), 0)
    return clip(divide(ez, zz + ridge + STALE * now**2), _LEAST_SHARE, _MOST_SHARE), sums


def deepened(trim: Trim, microphone: Array, error: Array, block: int) -> Trim:
    """Follow the depth, from the recent energies. A pause of the far end leaves it as it is."""
    removed = clip(1 - divide(error, microphone), 0, 1)
    depth = depth_of(microphone, error)
    rate = jnp.where(depth > trim.depth, _RISE, _FALL) * echo_sums.pace(block)
    return trim._replace(depth=trim.depth + rate * removed * (depth - trim.depth))


def depth_of(microphone: Array, error: Array) -> Array:
    return larger(divide(microphone, larger(error, microphone / _STEADY_DEPTH**2)), 1)
