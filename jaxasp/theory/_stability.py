"""Step-size bounds, eigenvalue spread and time constants."""

from typing import Any

import numpy as np
import scipy

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.inputs import as_channels, check_signal
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.colour import toeplitz
from jaxasp.theory import _descent
from jaxasp.theory._modes import has_modes, modes_of
from jaxasp.theory._results import NoTheory, Stability, gather, over_grid
from jaxasp.theory._setting import GAUSSIAN, INDEPENDENT, check_identification

_DELAY_LINE = "The rows are taken as independent. On a delay line, LMS needs a smaller step."
_RECORDED = "R is the average over the recording. LMS needs a smaller step in its loud passages."


def stability(algorithm: Filter, problem: Any, *, taps: int | None = None) -> Stability:
    """The largest stable step, in the mean and in the mean square, for LMS, NLMS or descent.

    ``problem`` may also be an input signal, ``(T,)`` or ``(T, channels)``, with ``taps``. For LMS
    the mean converges below ``2 / λmax``, but the MSE only while ``Σ μλᵢ / (2 − cμλᵢ) < 1``, where
    ``c`` is 2 for real input and 1 for complex.

    >>> bounds = asp.theory.stability(asp.LMS(0.5), asp.SystemIdentification(taps=16))
    >>> print(bounds.mean_bound, bounds.mean_square_bound.round(4), bounds.stable)
    2.0 0.1111 False
    """
    over_grid(algorithm, _check)
    R, is_complex, rows = _input_statistics(problem, taps)
    eigenvalues = _eigenvalues(R)

    def evaluate(point: Any) -> Stability:
        if _descent.is_given(point):
            return bounds(point, _eigenvalues(point.R), is_complex, True, ("R is the one given.",))
        if type(point) is SteepestDescent:
            return bounds(point, eigenvalues, is_complex, False, ("The average has reached R.",))
        return bounds(point, eigenvalues, is_complex, INDEPENDENT in rows, (GAUSSIAN, *rows))

    return gather(algorithm, evaluate)


def _check(algorithm: Filter) -> None:
    if not has_modes(algorithm):
        known = " It is stable for steps from 0 to 2." * (type(algorithm) is AffineProjection)
        raise NoTheory(
            f"There is no theory of the modes of {type(algorithm).__name__}, only of LMS, NLMS "
            f"and SteepestDescent.{known}"
        )


def _eigenvalues(R: Any) -> np.ndarray:
    """Those below rounding error are 0: the input does not excite them."""
    values = np.linalg.eigvalsh(np.asarray(R) * np.float64(1))
    if not values[-1] > 0:
        raise ValueError("The input is all zeros, so no step moves the weights.")
    return np.where(values > len(values) * np.finfo(float).eps * values[-1], values, 0)


def _input_statistics(problem: Any, taps: Any) -> tuple[np.ndarray, bool, tuple[str, ...]]:
    if not isinstance(problem, Problem):
        signal = np.asarray(as_array("problem (or the input signal)", problem))
        check_signal("the input signal", signal)
        check_size("taps, which a signal needs,", taps)
        signal = as_channels(signal) * np.float64(1)
        return correlation(signal, taps), signal.dtype.kind == "c", (_DELAY_LINE, _RECORDED)
    if taps is not None:
        raise ValueError("taps goes with a signal. A problem has its own.")
    known: Any = problem
    check_identification(known)
    rows = INDEPENDENT if known.regressors == "independent" else _DELAY_LINE
    R = toeplitz(known._autocorrelation(known.taps))
    return R, known._dtype.kind == "c", (rows, _RECORDED)[: 1 + (known.recording is not None)]


def correlation(signal: np.ndarray, taps: int) -> np.ndarray:
    """The sample ``R`` of a ``(T, channels)`` signal, a channel at a time, never indefinite."""
    if not len(signal):
        raise ValueError("The input signal is empty. Give it samples.")
    spectra = scipy.fft.fft(signal.T, scipy.fft.next_fast_len(len(signal) + taps))
    lags = np.subtract.outer(np.arange(taps), np.arange(taps))
    R = np.block([[scipy.fft.ifft(a.conj() * b)[lags] for b in spectra] for a in spectra])
    return (R if signal.dtype.kind == "c" else R.real) / len(signal)


def bounds(
    algorithm: Any, values: np.ndarray, is_complex: bool, exact: bool, assumptions: tuple[str, ...]
) -> Stability:
    modes, step_size = modes_of(algorithm, values, is_complex), float(algorithm.step_size)
    limit = modes.mean_square_bound()
    with np.errstate(divide="ignore"):
        rates = -np.log(np.abs(1 - step_size * modes.alpha))
        times, spread = np.where(rates > 0, 1 / rates, np.inf), values[-1] / values[0]
    stable = step_size < limit * (1 - 1e-12)  # a step at the bound must not pass by rounding
    mean = 2 / modes.alpha.max()
    return Stability(mean, limit, stable, spread, values, times, exact, assumptions)
