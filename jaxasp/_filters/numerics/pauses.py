"""Keep a filter that normalises each band from learning noise in the pauses of speech.

In a pause, the weak bands hold next to nothing, and a normalised step fits them to the noise. The
next syllable then meets those weights. So a band counts as no fainter than a share of the recent
peak. That never touches steady white input, nor white input whose level falls.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import larger

# These are empirical.
_SAMPLES = 10_000  # in which the peak falls by a factor of e: a long pause, at 16 kHz
_WHITE = 4  # chance does not put the weakest band this far under the mean


def recent_peak(power: Array, peak: Array, samples: int = 1) -> Array:
    """The peak, so many samples later."""
    return larger(power, peak * (1 - samples / _SAMPLES))


def least_power(powers: Array, peak: Array, share: ArrayLike, samples: int) -> tuple[Array, Array]:
    """From the bands' smoothed powers: the least that one may count as, and the new peak."""
    mean = jnp.mean(powers)
    peak = recent_peak(mean, peak, samples)
    is_coloured = _WHITE * jnp.min(powers) < mean
    return jnp.where(is_coloured, share * peak, 0), peak
