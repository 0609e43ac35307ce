"""One estimate of an echo path: a Kalman filter for each partition and frequency bin.

Spectra are ``(channels, partitions, block + 1)``. Variances are in units of ``scale``, the power
gain from reference to microphone, so that the prior needs no knowledge of either level. The
``profile``, ``(channels, partitions, 1)``, is how a path of unit energy is expected to be shared
out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import clip, divide, energy, hypot, larger, power, smaller
from jaxasp._core.equation import correct
from jaxasp._filters.frequency_domain import overlap_save as fft

# A block sees half of each window, which in theory makes both of these 0.5. Bins are not truly
# independent, so empirically a shorter step and a slower gain in certainty do better.
_OVERLAP, _CERTAINTY = 0.7, 0.3
# The rest are empirical too.
_PRIOR = 1.5  # the first variance, and the most that a pause restores
_DECAY = 3.0  # the first profile falls by this many nepers from the first tap to the last
_PROFILE_RATE = 0.03  # how fast the profile follows the path
_OPEN_MIND = 0.1  # the share of the first profile that stays, for an echo that moves
_FLOOR = 0.3  # process noise where the path is still zero, as a share of the profile
_LEAKAGE = 0.3  # the share of a bin's power that is taken to reach its neighbours
_FAINT = 1e-4  # a bin this far below the mean learns slowly
_LAG_PRECISION = 1e3  # the prior on a block's slip in time, in 1 / samples²
_LEVEL_RATE = 0.001  # the most that the scale forgets in a block
_COLLAPSE = 0.5  # a scale that falls to this share of itself in one block was never an echo's
_SHORTEST_TREND = 32  # samples; in a shorter block, the mean and the slope are much of the sound
_GUARD = 64  # zeros after a path, so that what a delay moves off one end does not wrap to the other
_RANGE_USED = 0.75  # of the exponents below 1; products with the inverse of less could overflow


class Path(NamedTuple):
    weights: Array  # (taps, channels)
    variance: Array
    noise: Array  # the recent power of the error in each bin


class Level(NamedTuple):
    scale: Array  # (channels, 1, 1)
    weight: Array  # the root sum of squares of the reference's energies that it rests on


class Prior(NamedTuple):
    """What is expected of a path: its scale before and after the latest block, and its profile."""

    old_scale: Array
    scale: Array
    profile: Array


class Heard(NamedTuple):
    reference: Array  # spectra, newest partition first
    power: Array  # of those, with leakage
    desired: Array  # zero where missing
    present: Array


def init(weights: Array, block: int) -> Path:
    spectra = fft.weight_spectra(weights, block)
    variance = _PRIOR * first_profile(spectra) * jnp.ones(spectra.shape, weights.dtype)
    return Path(weights, variance, jnp.zeros(block + 1, weights.dtype))


def transform(segment: Array, desired: Array) -> Heard:
    present, older = ~jnp.isnan(desired), jnp.zeros((len(desired), segment.shape[1]), desired.dtype)
    reference = fft.input_spectra(older, segment)
    sharp = power(reference)
    leaky = sharp + _LEAKAGE * (_blur(sharp) - sharp)
    return Heard(reference, leaky, jnp.where(present, desired, 0), present.astype(desired.dtype))


def loudness(level: Level, block: Heard) -> Level:
    """Update the least-squares slope of the microphone's energy against the reference's."""
    far = (block.power * first_profile(block.power)).sum(1, keepdims=True).mean(2, keepdims=True)
    far *= len(far) * block.present.mean() / 2  # the profile was shared between the channels
    # A pause forgets next to nothing, or a near voice would come to look like a loud echo.
    forget = smaller(divide(far, larger(level.weight, far)) ** 2, _LEVEL_RATE)
    weight = hypot((1 - forget) * level.weight, far)
    share, near = divide(far, weight), divide(audible(block.desired), weight)
    return Level(level.scale * larger(1 - share**2, 0) + share * near, weight)


def detrended(block: Array) -> Array:
    """Less its mean and its slope: an offset or a rumble is no one's echo."""
    if len(block) < _SHORTEST_TREND:
        return block
    ramp = np.linspace(-1, 1, len(block), dtype=block.dtype)
    return block - block.mean() - ramp * jnp.sum(ramp / (ramp @ ramp) * block)


def audible(block: Array) -> Array:
    return energy(detrended(block))


def collapsed(prior: Prior) -> Array:
    """Whether the old scale came from noise, as then did whatever it let the path learn."""
    return prior.scale < prior.old_scale * _COLLAPSE


def observe(
    path: Path, noise_rate: Array, block: Heard, prior: Prior
) -> tuple[Array, Array, Array, Path]:
    """The a priori output, the corrected spectra, the echo's lag, and the new statistics."""
    size, scale = len(block.desired), prior.scale
    spectra = fft.weight_spectra(path.weights, size)
    echo = jnp.sum(spectra * block.reference, (0, 1))
    output, slope = (fft.to_time(y, True)[size:] for y in (echo, -1j * _frequencies(echo) * echo))
    error, slope = (fft.error_spectrum(block.present * y) for y in (block.desired - output, slope))

    spectra, variance = _forget_if_collapsed(spectra, path.variance, prior)
    noise = (1 - noise_rate) * path.noise + noise_rate * power(error)
    precision = _error_precision(variance, block, noise)
    step = variance * precision
    spectra = correct(spectra, lambda e: step * block.reference.conj() * e, error)

    learnt = _CERTAINTY * block.present.mean() * step * block.power
    # Until there is a scale, the variance has no units to be taken out of.
    relative = jnp.where(_inverse(scale) > 0, variance * _inverse(scale), path.variance)
    lag = _lag(error, slope, precision)
    return output, spectra, lag, Path(path.weights, (1 - learnt) * relative, noise)


def _forget_if_collapsed(spectra: Array, relative: Array, prior: Prior) -> tuple[Array, Array]:
    """A faint reference under a noisy microphone teaches a huge path, which would now burst out.

    Shrink it to what the new scale's prior allows. Returns the spectra and their absolute variance.
    """
    most, doubted = _PRIOR * prior.scale * prior.profile, collapsed(prior)
    variance = jnp.where(doubted, prior.old_scale, prior.scale) * relative
    kept = jnp.where(doubted & (variance > most), most * _inverse(variance), 1)
    return kept * spectra, kept * variance


def _error_precision(variance: Array, block: Heard, noise: Array) -> Array:
    """One over the error's expected power. A nearly empty bin would take a huge step on leakage."""
    expected = _OVERLAP * (jnp.sum(variance * block.power, (0, 1)) + noise)
    return _inverse(expected + _FAINT * expected.mean())


def _lag(error: Array, slope: Array, precision: Array) -> Array:
    """The weighted least-squares fit of the error to the output's derivative in time."""
    fit = jnp.sum(precision * (slope.conj() * error).real)
    return fit / (jnp.sum(precision * power(slope)) + _LAG_PRECISION)


def learnt_profile(variance: Array, spectra: Array, prior: Prior) -> Array:
    """Move the profile towards that of the path, judged by the bins in which it is known.

    A laptop's echo is over in a few partitions, and is learnt far sooner if the rest stay at zero.
    """
    known = clip(1 - variance / (_PRIOR * prior.profile), 0, 1)
    size = known * power(spectra) * _inverse(prior.scale)
    found = size.sum(2, keepdims=True) / (known.sum(2, keepdims=True) + 1e-3)
    total = len(found) * found.sum(1, keepdims=True)
    goal = (1 - _OPEN_MIND) * found * _inverse(total) + _OPEN_MIND * first_profile(spectra)
    rate = _PROFILE_RATE * known.mean((1, 2), keepdims=True) * (_inverse(total) > 0)
    return prior.profile + rate * (goal - prior.profile)


def reweighed(path: Path, spectra: Array, old: Array, new: Array) -> tuple[Path, Array]:
    """The estimate as if it had had the ``new`` profile from the start. It is never enlarged."""
    # A band that is far louder than the scale has outgrown the prior, which then weighs no more.
    doubt = smaller(path.variance / (_PRIOR * old), 1)
    factor = 1 / (1 + doubt * (old / new - 1))
    return path._replace(variance=path.variance * factor), spectra * smaller(factor, 1)


def advance(path: Path, spectra: Array, volatility: Array, slide: Array, prior: Prior) -> Path:
    """Delay the corrected path by ``slide`` samples, and let its uncertainty grow."""
    weights = _delayed(fft.to_taps(spectra, len(path.weights), True), slide)
    size = power(spectra) * _inverse(prior.scale)
    variance = path.variance + volatility * (size + _FLOOR * prior.profile)
    # In a long pause it would grow without bound, and the next word would undo the path.
    variance = smaller(variance, _PRIOR * (size + prior.profile))
    return Path(weights, variance, path.noise)


def spread(weights: Array, block: int, scale: Array) -> Array:
    """The variance that an error of this size in the weights stands for."""
    return _blur(power(fft.weight_spectra(weights, block))) * _inverse(scale)


def _delayed(weights: Array, samples: Array) -> Array:
    """A fractional delay of the whole path at once, so that taps pass between partitions."""
    from scipy.fft import next_fast_len

    points = 2 * next_fast_len((len(weights) + _GUARD) // 2, real=True)
    spectrum = jnp.fft.rfft(weights.T, points)
    delay = jnp.exp(-1j * samples * _frequencies(spectrum[0]))
    return jnp.fft.irfft(spectrum * delay).T[: len(weights)]


def first_profile(spectra: Array) -> np.ndarray:
    """Echoes die away."""
    channels, partitions, _ = spectra.shape
    decay = np.exp(-_DECAY * np.arange(partitions) / partitions)
    shares = (decay / decay.sum() / channels).astype(spectra.real.dtype)
    return np.tile(shares[:, None], (channels, 1, 1))


def _frequencies(bins: Array) -> np.ndarray:
    return np.linspace(0, np.pi, len(bins), dtype=bins.real.dtype)


def _blur(values: Array) -> Array:
    for _ in range(2):
        padded = jnp.pad(values, ((0, 0), (0, 0), (1, 1)), mode="reflect")
        values = (padded[..., :-2] + 2 * values + padded[..., 2:]) / 4
    return values


def _inverse(x: Array) -> Array:
    """``1 / x``, or 0 once a fading ``x`` is small enough for its products to overflow."""
    return divide(1, jnp.where(x > float(jnp.finfo(x.dtype).tiny) ** _RANGE_USED, x, 0))
