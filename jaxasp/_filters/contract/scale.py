"""The size of a pair of signals, from which a filter works out settings that suit them."""

from typing import NamedTuple

import numpy as np

_MOST_ROWS, _MOST_COLUMNS = 8192, 256  # of the sample whose singular values are taken
_DEPENDENT = 1e-7  # a mix of channels this much weaker than another may be rounding in the file


class Scale(NamedTuple):
    """What default settings are worked out from."""

    taps: int  # for each channel
    channels: int
    input_power: float  # the mean of |u|²
    desired_power: float
    peak_energy: float  # the largest ‖a‖² of a row
    weakest_energy: float = np.inf  # of any mix of the channels, over the whole recording

    def ridge(self, usual: float) -> float:
        """The ``usual`` regularization, or less if that would bias a fit to similar channels."""
        if self.taps == 1:
            return min(usual, 1e-9 * self.weakest_energy)
        # The start of a delay line is ill-conditioned, and needs more to steady it.
        return min(usual, max(1e-6 * self.weakest_energy, 1e-10 * self.input_power))

    @property
    def size(self) -> int:
        return self.taps * self.channels

    @property
    def energy(self) -> float:
        """The mean ‖a‖²."""
        return self.size * self.input_power

    @property
    def lms_step(self) -> float:
        """An eighth of the bound for white input, and too small for any one row to overshoot."""
        return min(0.25 / ((self.size + 2) * self.input_power), 1 / self.peak_energy)

    @property
    def input_rms(self) -> float:
        return self.input_power**0.5

    @property
    def desired_rms(self) -> float:
        return self.desired_power**0.5

    @property
    def gain(self) -> float:
        """The norm of the plant, if the input is white."""
        return self.desired_rms / self.input_rms

    @property
    def block(self) -> int:
        """A power of two for the FFT: one partition for a short filter, 256 for a long one."""
        return min(256, max(2, 2 ** (self.taps - 1).bit_length()))


def measure(u: np.ndarray, d: np.ndarray, taps: int) -> Scale:
    """The scale of an input ``(T, channels)`` that is not all zeros, and a desired signal."""
    squares = np.sum(np.abs(u) ** 2, axis=1, dtype=float)
    running = np.cumsum(np.pad(squares, (taps, 0)))
    peak = np.max(running[taps:] - running[:-taps])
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
