"""The limit that a tone or an offset puts on the steps of the other frequency bins.

A block's error is cut off at both ends, so a strong line in its spectrum leaks into every bin.
A weak bin, with its long step, takes that for an error of its own. Cutting the weights back to
their taps then carries the mistake to the line's bin, and the filter diverges.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import divide, power

_LINE = 30.0  # empirical: noise seldom lifts a bin to this many times the bins' geometric mean
_FEW = 10  # empirical: with fewer values than this behind it, that mean is itself erratic


def least_divisor(divisor: Array, lines: Array, error: Array, block: int) -> Array:
    """A floor under each bin's ``divisor``, the inverse of its step. It is 0 with no lines.

    ``lines`` is from ``line_shares``. A line's divisor spreads as its error leaks. That slows the
    bins nearby, so it applies only as far as the error is in the lines.
    """
    error_power = power(error)
    in_lines = divide(jnp.sum(lines * error_power), jnp.sum(error_power))
    return in_lines * _leaked(lines * divisor, 2 * block)


def line_shares(powers: Array, frames: float = np.inf) -> Array:
    """How much of each bin's power stands far above the rest, in a sum of ``frames`` spectra."""
    height = _LINE * (1 + (_FEW / (frames * len(powers))) ** 2)
    powers += jnp.finfo(powers.dtype).tiny ** 0.5
    return jnp.maximum(1 - height * jnp.exp(jnp.mean(jnp.log(powers))) / powers, 0)


def _leaked(lines: Array, points: int) -> Array:
    """Convolve with the envelope of a rectangular window's leakage, 1 / distance²."""
    distance = points / np.pi * np.sin(np.pi * np.arange(points) / points)
    window = np.fft.fft(1 / np.maximum(distance, 1) ** 2).real.astype(lines.dtype)
    if len(lines) < points:  # real data keeps half of the bins
        return jnp.fft.rfft(jnp.fft.irfft(lines) * window).real
    return jnp.fft.fft(jnp.fft.ifft(lines) * window).real
