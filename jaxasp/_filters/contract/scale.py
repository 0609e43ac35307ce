"""The size of a pair of signals, from which a filter works out settings that suit them."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_array, window_sums
from jaxasp._core.checks import check_size
from jaxasp._filters.contract.inputs import as_channels, check_signal, checked_desired

# These are empirical.
_MOST_ROWS, _MOST_COLUMNS = 8192, 256  # of the sample whose singular values are taken
_DEPENDENT = 1e-7  # a mix of channels this much weaker than another may be rounding in the file


class Scale(NamedTuple):
    """The size of an input and a desired signal. ``Filter.suited_to`` chooses settings from it.

    Attributes:
        taps: The length of the filter, for each channel.
        channels: The number of input signals.
        input_power: The mean of ``|u|²``.
        desired_power: The mean of ``|d|²``.
        peak_energy: The largest ``‖a‖²`` of a row.
        weakest_energy: The least energy of any mix of the channels, over the whole recording.

    >>> scale = asp.Scale.of([100, -100, 100, -100], [1, 2, 1, 2], taps=2)
    >>> asp.NLMS.suited_to(scale)
    NLMS(step_size=0.5, regularization=200.0, leakage=None)
    """

    taps: int
    channels: int
    input_power: float
    desired_power: float
    peak_energy: float
    weakest_energy: float = np.inf

    @staticmethod
    def of(u: ArrayLike, d: ArrayLike, taps: int) -> "Scale":
        """Measure the signals that are to go to ``adapt``."""
        signal, desired = (
            np.float64(1) * np.asarray(as_array(name, x)) for name, x in (("u", u), ("d", d))
        )
        check_size("taps", taps)
        check_signal("u", signal)
        desired = checked_desired("d", desired, "u", signal)
        if not signal.any() or np.isnan(desired).all():
            raise ValueError("u is silent, or all of d is missing, so they have no scale.")
        return measure(as_channels(signal), desired, taps)

    def ridge(self, usual: float) -> float:
        """The ``usual`` regularization, or less if that would bias a fit to similar channels."""
        if self.taps == 1:
            return min(usual, 1e-9 * self.weakest_energy)
        # The start of a delay line is ill-conditioned, and needs more to steady it.
        return min(usual, max(1e-6 * self.weakest_energy, 1e-10 * self.input_power))

    @property
    def size(self) -> int:
        """The length of a row."""
        return self.taps * self.channels

    @property
    def energy(self) -> float:
        """The mean ‖a‖²."""
        return self.size * self.input_power

    @property
    def faint_energy(self) -> float:
        """The ‖a‖² of a row 20 dB below the mean: a regularization for normalised filters."""
        return 1e-2 * self.energy

    @property
    def lms_step(self) -> float:
        """An eighth of the bound for white input, and too small for any one row to overshoot."""
        return min(0.25 / ((self.size + 2) * self.input_power), 1 / self.peak_energy)

    @property
    def input_rms(self) -> float:
        """The root of ``input_power``."""
        return self.input_power**0.5

    @property
    def desired_rms(self) -> float:
        """The root of ``desired_power``."""
        return self.desired_power**0.5

    @property
    def gain(self) -> float:
        """The norm of the plant, if the input is white."""
        return self.desired_rms / self.input_rms

    @property
    def block(self) -> int:
        """A power of two for the FFT: one partition for a short filter, 256 for a long one."""
        return min(256, max(2, 2 ** (self.taps - 1).bit_length()))


def of_white_noise(taps: int, power: float = 1.0) -> Scale:
    """A typical scale, for a plant of unit gain on one channel."""
    return Scale(taps, 1, power, power, peak_energy=(taps + 8 * taps**0.5) * power)


def measure(u: np.ndarray, d: np.ndarray, taps: int) -> Scale:
    """The scale of an input ``(T, channels)`` that is not all zeros, and a desired signal."""
    squares = np.sum(np.abs(u) ** 2, axis=1, dtype=float)
    peak = window_sums(squares, taps, from_rest=True).max()
    desired_power = float(np.nanmean(np.abs(d) ** 2)) or 1.0
    input_power = float(squares.sum() / u.size)
    return Scale(
        taps, u.shape[1], input_power, desired_power, float(peak), _weakest_energy(u, taps)
    )


def _weakest_energy(u: np.ndarray, taps: int) -> float:
    """The least squared singular value of the rows, but for columns that repeat others."""
    # For one input the lags are left out: there the usual ridge usefully quiets empty bands.
    lags = taps if u.shape[1] > 1 and taps * u.shape[1] <= _MOST_COLUMNS else 1
    times = np.flatnonzero(u.any(axis=1))
    if not times.size:
        return np.inf
    stride = -(-len(times) // _MOST_ROWS)
    index = times[::stride, None] - np.arange(lags)
    rows = (u[np.maximum(index, 0)] * np.float64(1) * (index >= 0)[..., None]).reshape(
        len(index), -1
    )
    values = np.linalg.svd(rows, compute_uv=False)
    return stride * float(values[values > _DEPENDENT * values[0]][-1] ** 2)
