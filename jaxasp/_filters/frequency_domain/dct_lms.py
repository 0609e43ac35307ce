"""Transform-domain LMS, with the discrete cosine transform."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, larger, power
from jaxasp._core.checks import check_number
from jaxasp._core.equation import matmul
from jaxasp._filters.contract.base import ChannelFilter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.numerics.pauses import recent_peak

_LONGEST_DENSE = 128  # empirical: up to here a matrix product, in one kernel, beats an FFT
_FLOOR = 0.1  # of a bin's recent peak: a power that swings further makes a long filter unstable
_WHITE = 16  # chance does not put the weakest peak this far under their mean


class _Memory(NamedTuple):
    powers: Array
    peaks: Array

    def from_version(self, version: int, stored: Iterator[Array]) -> "_Memory":
        """Earlier versions had the powers alone."""
        return _Memory(next(stored), self.peaks)


class DCTLMS(ChannelFilter, name="dct-lms"):
    """DCT-LMS: each bin of ``z = C a`` is normalised by its own power ``p``::

        p ← β p + (1 − β) |z|²,    x ← x + μ Cᵀ (z* / (n p + δ)) (b − a·x)

    ``C`` is the orthonormal DCT-II of each channel, which nearly decorrelates low-pass input. ``p``
    starts at the mean power of the first nonzero row. The factor ``n``, which the textbook lacks,
    gives ``μ`` and ``δ`` the meanings that they have in NLMS. A step costs O(n log n), or O(n²) up
    to 128 taps, where that is faster.

    On coloured input, ``p`` counts as at least a tenth of its recent peak, or pauses would teach it
    noise, and a long filter would diverge. On speech it is slow beyond about 256 taps. On a long
    tone with noise the error stays small, but the weights wander at the other frequencies, and can
    end further from the plant than zero is.

    Args:
        step_size: ``μ``, which has no unit. A step that would overshoot its row, as at an onset, is
            shortened to fit it, so use ``0 < μ ≤ 1``.
        regularization: ``δ``, in units of ``‖a‖²``.
        smoothing: ``β``, from 0 to below 1.

    >>> asp.run(asp.DCTLMS(step_size=1), [[1, 0], [0, 1]], [2, 3]).weights.round()
    Array([2., 3.], dtype=float32)
    """

    step_size: ArrayLike = 0.5
    regularization: ArrayLike = 1e-6
    smoothing: ArrayLike = 0.98

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("regularization", self.regularization, at_least=0)
        check_number("smoothing", self.smoothing, at_least=0, below=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(step_size=0.25, regularization=1e-3 * scale.energy)

    def init_memory(self, weights: Array) -> _Memory:
        # One tap a channel means rows with no delay line, which are transformed whole.
        powers = jnp.zeros_like(weights.real if len(weights) > 1 else weights.real.T)
        return _Memory(powers, powers)

    def gain(self, state: FilterState[_Memory], row: Array, error: Array) -> tuple[Array, _Memory]:
        powers, peaks = state.memory
        bins = _dct(row.reshape(powers.shape))
        # Powers that started from zero would make the first steps far too long.
        powers = jnp.where(jnp.sum(powers) > 0, powers, energy(row) / row.size)
        powers += (power(bins) - powers) * (1 - self.smoothing)
        rounding = jnp.sum(powers) * jnp.finfo(row.dtype).eps  # all that an unexcited bin holds
        peaks = recent_peak(powers, peaks)
        least = jnp.where(_WHITE * jnp.min(peaks) < jnp.mean(peaks), _FLOOR, 0) * peaks
        divisors = row.size * larger(powers, least) + self.regularization + rounding
        steps = divide(self.step_size, divisors)
        # At an onset the powers lag, and a full step would overshoot the row.
        steps /= jnp.maximum(jnp.sum(steps * power(bins)), 1)
        return _dct(bins.conj() * steps, inverse=True).ravel(), _Memory(powers, peaks)


def _dct(x: Array, inverse: bool = False) -> Array:
    """The orthonormal transform of each column."""
    if jnp.iscomplexobj(x):
        return lax.complex(_dct(x.real, inverse), _dct(x.imag, inverse))
    if len(x) > _LONGEST_DENSE:
        return (jax.scipy.fft.idct if inverse else jax.scipy.fft.dct)(x, axis=0, norm="ortho")
    matrix = scipy.fft.dct(np.eye(len(x)), axis=0, norm="ortho").astype(x.dtype)
    return matmul(matrix.T if inverse else matrix, x)
