"""One estimate of an echo path: a Kalman filter for each partition and frequency bin.

Spectra are ``(channels, partitions, block + 1)``. Variances are in units of ``scale``, the power
gain from reference to microphone, so that the prior needs no knowledge of either level.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import divide, energy, hypot, larger, power, smaller
from jaxasp._core.equation import correct
from jaxasp._filters.frequency_domain import overlap_save as fft

# A block sees half of each window, which in theory makes both of these 0.5. Bins are not truly
# independent, so empirically a shorter step and a slower gain in certainty do better.
_OVERLAP, _CERTAINTY = 0.7, 0.3
# The rest are empirical too.
_PRIOR = 3.0  # the first variance, and the most that a pause restores
_DECAY = 3.0  # the prior falls by this many nepers from the first tap to the last
_FLOOR = 0.3  # process noise where the path is still zero, as a share of the prior's shape
_LEAKAGE = 0.3  # the share of a bin's power that is taken to reach its neighbours
_FAINT = 1e-4  # a bin this far below the mean learns slowly
_LAG_PRECISION = 1e3  # the prior on a block's slip in time, in 1 / samples²
_LEVEL_RATE = 0.001  # the most that the scale forgets in a block
_COLLAPSE = 0.5  # a scale that falls to this share of itself in one block was never an echo's
_NOISE_RATE = 0.5  # the latest block's share in the recent power of the error
_GUARD = 64  # zeros after a path, so that what a delay moves off one end does not wrap to the other
_RANGE_USED = 0.75  # of the exponents below 1; products with the inverse of less could overflow


class Path(NamedTuple):
    weights: Array  # (taps, channels)
    variance: Array
    noise: Array  # the recent power of the error in each bin


class Level(NamedTuple):
    scale: Array  # (channels, 1, 1)
    weight: Array  # the root sum of squares of the reference's energies that it rests on


class Heard(NamedTuple):
    reference: Array  # spectra, newest partition first
    power: Array  # of those, with leakage
    desired: Array  # zero where missing
    present: Array


def init(weights: Array, block: int) -> Path:
    spectra = fft.weight_spectra(weights, block)
    variance = _PRIOR * _shape(spectra) * jnp.ones(spectra.shape, weights.dtype)
    return Path(weights, variance, jnp.zeros(block + 1, weights.dtype))


def transform(segment: Array, desired: Array) -> Heard:
    present, older = ~jnp.isnan(desired), jnp.zeros((len(desired), segment.shape[1]), desired.dtype)
    reference = fft.input_spectra(older, segment)
    sharp = power(reference)
    leaky = sharp + _LEAKAGE * (_blur(sharp) - sharp)
    return Heard(reference, leaky, jnp.where(present, desired, 0), present.astype(desired.dtype))


def loudness(level: Level, block: Heard) -> Level:
    """Update the least-squares slope of the microphone's energy against the reference's."""
    far = (block.power * _shape(block.power)).sum(1, keepdims=True).mean(2, keepdims=True) * (
        block.present.mean() / 2
    )
    far *= len(far)  # undo the sharing of the prior between channels
    # A pause forgets next to nothing, or a near voice would come to look like a loud echo.
    forget = smaller(divide(far, larger(level.weight, far)) ** 2, _LEVEL_RATE)
    weight = hypot((1 - forget) * level.weight, far)
    share, near = divide(far, weight), divide(energy(block.desired), weight)
    return Level(level.scale * larger(1 - share**2, 0) + share * near, weight)


def collapsed(old_scale: Array, scale: Array) -> Array:
    """Whether the old scale came from noise, as then did whatever it let the path learn."""
    return scale < old_scale * _COLLAPSE


def observe(
    path: Path, block: Heard, old_scale: Array, scale: Array
) -> tuple[Array, Array, Array, Path]:
    """The a priori output, the corrected spectra, the echo's lag, and the new statistics."""
    size = len(block.desired)
    spectra = fft.weight_spectra(path.weights, size)
    echo = jnp.sum(spectra * block.reference, (0, 1))
    output, slope = (fft.to_time(y, True)[size:] for y in (echo, -1j * _frequencies(echo) * echo))
    error, slope = (fft.error_spectrum(block.present * y) for y in (block.desired - output, slope))

    spectra, variance = _forget_if_collapsed(spectra, path.variance, old_scale, scale)
    noise = (1 - _NOISE_RATE) * path.noise + _NOISE_RATE * power(error)
    precision = _error_precision(variance, block, noise)
    step = variance * precision
    spectra = correct(spectra, lambda e: step * block.reference.conj() * e, error)

    learnt = _CERTAINTY * block.present.mean() * step * block.power
    # Until there is a scale, the variance has no units to be taken out of.
    relative = jnp.where(_inverse(scale) > 0, variance * _inverse(scale), path.variance)
    lag = _lag(error, slope, precision)
    return output, spectra, lag, Path(path.weights, (1 - learnt) * relative, noise)


def _forget_if_collapsed(
    spectra: Array, relative: Array, old_scale: Array, scale: Array
) -> tuple[Array, Array]:
    """A faint reference under a noisy microphone teaches a huge path, which would now burst out.

    Shrink it to what the new scale's prior allows. Returns the spectra and their absolute variance.
    """
    prior, doubted = _PRIOR * scale * _shape(spectra), collapsed(old_scale, scale)
    variance = jnp.where(doubted, old_scale, scale) * relative
    kept = jnp.where(doubted & (variance > prior), prior * _inverse(variance), 1)
    return kept * spectra, kept * variance


def _error_precision(variance: Array, block: Heard, noise: Array) -> Array:
    """One over the error's expected power. A nearly empty bin would take a huge step on leakage."""
    expected = _OVERLAP * (jnp.sum(variance * block.power, (0, 1)) + noise)
    return _inverse(expected + _FAINT * expected.mean())


def _lag(error: Array, slope: Array, precision: Array) -> Array:
    """The weighted least-squares fit of the error to the output's derivative in time."""
    fit = jnp.sum(precision * (slope.conj() * error).real)
    return fit / (jnp.sum(precision * power(slope)) + _LAG_PRECISION)


def advance(path: Path, spectra: Array, volatility: Array, slide: Array, scale: Array) -> Path:
    """Delay the corrected path by ``slide`` samples, and let its uncertainty grow."""
    weights = _delayed(fft.to_taps(spectra, len(path.weights), True), slide)
    size, shape = power(spectra) * _inverse(scale), _shape(spectra)
    variance = path.variance + volatility * (size + _FLOOR * shape)
    # In a long pause it would grow without bound, and the next word would undo the path.
    variance = smaller(variance, _PRIOR * (size + shape))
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


def _shape(spectra: Array) -> np.ndarray:
    """How a path of unit energy is expected to be shared out: echoes die away."""
    channels, partitions, _ = spectra.shape
    decay = np.exp(-_DECAY * np.arange(partitions) / partitions)
    return (decay / decay.sum() / channels).astype(spectra.real.dtype)[:, None]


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
