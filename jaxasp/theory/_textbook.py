"""The Wiener error of an equaliser or a predictor, as the noise that each mode feels.

That is the error's spectrum where the mode has its power.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxasp._studies.problems import colour

_FREQUENCIES = 2**13


class Link(NamedTuple):
    """A channel for white symbols of unit power, and the noise that is added after it."""

    channel: np.ndarray
    noise_power: float
    ar: np.ndarray | None
    ma: np.ndarray | None

    def autocorrelation(self, lags: int) -> np.ndarray:
        gain = np.vdot(self.channel, self.channel).real
        signal = gain * colour.autocorrelation(None, self.channel, lags)
        return signal + self.noise_power * colour.autocorrelation(self.ar, self.ma, lags)


def equalizer_noise(
    link: Link, delay: int, optimum: np.ndarray, is_complex: bool, basis: np.ndarray
) -> np.ndarray:
    wiener, channel = _response(optimum, basis), _response(link.channel, basis)
    added = link.noise_power * _spectrum(link.ar, link.ma, basis)
    missed = _response([0, 1], basis) ** delay - channel * wiener
    error = np.abs(missed) ** 2 + np.abs(wiener) ** 2 * added
    cross = channel * missed.conj() - added * wiener.conj()
    return _felt(np.abs(channel) ** 2 + added, error, cross, is_complex, basis)


def predictor_noise(
    ar: np.ndarray, horizon: int, optimum: np.ndarray, is_complex: bool, basis: np.ndarray
) -> np.ndarray:
    input = _spectrum(ar, None, basis)
    missed = _response([0, 1], basis) ** -horizon - _response(optimum, basis)
    return _felt(input, np.abs(missed) ** 2 * input, missed.conj() * input, is_complex, basis)


def _felt(
    input: np.ndarray, error: np.ndarray, cross: np.ndarray, is_complex: bool, basis: np.ndarray
) -> np.ndarray:
    """From the spectra of the input and the error, and their cross spectrum."""
    modes = _response(basis, basis)
    felt = (error * input) @ np.abs(modes) ** 2
    if not is_complex:  # the error is correlated with rows before and after its own
        felt += (cross**2 @ modes**2).real
    return felt / (input @ np.abs(modes) ** 2)


def _response(taps: ArrayLike, basis: np.ndarray) -> np.ndarray:
    """At enough frequencies to resolve the modes."""
    return np.fft.fft(np.asarray(taps), max(_FREQUENCIES, 4 * len(basis)), axis=0)


def _spectrum(ar: np.ndarray | None, ma: np.ndarray | None, basis: np.ndarray) -> np.ndarray:
    poles = _response(np.append(1, [] if ar is None else -ar), basis)
    values = np.abs(_response([1] if ma is None else ma, basis) / poles) ** 2
    return values / values.mean()
