"""Step-size bounds, eigenvalue spread and time constants."""

import functools
from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.inputs import as_channels, check_signal
from jaxasp._studies.grid import Grid
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.colour import toeplitz
from jaxasp.theory import _bursts
from jaxasp.theory._results import Stability, gather
from jaxasp.theory._setting import INDEPENDENT, Rows, check_input
from jaxasp.theory._theory import theory_of

_DELAY_LINE = "The rows are taken as independent. On a delay line, LMS needs safe_bound."
_RECORDED = "R is the average over the recording. LMS needs a smaller step in its loud passages."


def stability(
    algorithm: Filter | Grid, problem: Problem | Grid | ArrayLike, *, taps: int | None = None
) -> Stability:
    """The largest stable step, in the mean and in the mean square, for LMS, NLMS or descent.

    ``problem`` may also be an input signal, ``(T,)`` or ``(T, channels)``, with ``taps``. For LMS
    the mean converges below ``2 / λmax``, but the MSE only while ``Σ μλᵢ / (2 − cμλᵢ) < 1``, where
    ``c`` is 2 for real input and 1 for complex. That is for independent rows. On a delay line take
    ``safe_bound``. Below it, no burst of loud rows in the signal can raise the weights' error by
    60 dB. For a problem, the chance that such a burst starts at any one step is about 1e-9 or less.

    The time constants are those of the mean weights; the MSE falls about twice as fast. The larger
    the eigenvalue spread, the further the slowest mode lags the fastest.

    >>> bounds = asp.theory.stability(asp.LMS(0.5), asp.SystemIdentification(taps=16))
    >>> print(bounds.mean_bound, bounds.mean_square_bound.round(4), bounds.stable)
    2.0 0.1111 False
    """

    def prepare(one: Problem | ArrayLike) -> Callable[[Filter], Stability]:
        rows = _of_a_problem(one, taps) if isinstance(one, Problem) else _of_a_signal(one, taps)
        return lambda x: theory_of(x, rows)._stability(rows)

    return gather(algorithm, problem, prepare)


def _of_a_signal(given: ArrayLike, taps: int | None) -> Rows:
    signal = np.asarray(as_array("problem (or the input signal)", given))
    check_signal("the input signal", signal)
    check_size("taps, which a signal needs,", taps)
    assert taps is not None
    signal = as_channels(signal) * np.float64(1)
    safe = functools.cache(lambda: _bursts.for_a_signal(signal, taps))
    stated = _DELAY_LINE, _RECORDED
    return Rows(correlation(signal, taps), signal.dtype.kind == "c", False, stated, safe)


def _of_a_problem(problem: Problem, taps: int | None) -> Rows:
    if taps is not None:
        raise ValueError("taps goes with a signal. A problem has its own.")
    known = check_input(problem)
    stated = [INDEPENDENT if known.independent else _DELAY_LINE]
    stated += [_RECORDED] * (known.recording is not None)
    R = toeplitz(known.autocorrelation(known.taps))
    safe = functools.cache(lambda: _bursts.for_a_problem(problem))
    return Rows(R, known.dtype.kind == "c", known.independent, tuple(stated), safe)


def correlation(signal: np.ndarray, taps: int) -> np.ndarray:
    """The sample ``R`` of a ``(T, channels)`` signal, a channel at a time, never indefinite."""
    if not len(signal):
        raise ValueError("The input signal is empty. Give it samples.")
    spectra = scipy.fft.fft(signal.T, scipy.fft.next_fast_len(len(signal) + taps))
    lags = np.subtract.outer(np.arange(taps), np.arange(taps))
    R = np.block([[scipy.fft.ifft(a.conj() * b)[lags] for b in spectra] for a in spectra])
    return (R if signal.dtype.kind == "c" else R.real) / len(signal)
