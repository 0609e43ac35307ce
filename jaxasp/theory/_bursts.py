"""A step for LMS that survives the loudest burst of its input.

A step multiplies the weights' error by at most ``μ ‖a‖² − 1``. On a delay line loud rows come in
runs, so the error can grow a long way at a step that is stable for independent rows. The safe step
lets no run raise it by 60 dB, even if all the run's rows point the same way.
"""

from collections.abc import Callable

import numpy as np

from jaxasp._core.arrays import window_sums
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.colour import toeplitz
from jaxasp.theory._problems import statistics

_GROWTH = 1e3
_CHANCE = 1e-9  # of a louder run, at each step
_RUNS = 1, 2, 4, 8, 16, 32, 64, 128, 256
_LONGEST = 512  # taps: a longer row is as several of this length, each at its loudest


def for_a_problem(problem: Problem) -> float:
    """An input that is no recording counts as Gaussian, which is safe for bounded symbols too."""
    known = statistics(problem)
    if known.recording is not None:
        return for_a_signal(known.recording[:, None], known.taps)
    taps, is_complex = known.taps, known.dtype.kind == "c"
    size, lags = min(taps, _LONGEST), known.autocorrelation
    modes = np.linalg.eigvalsh(toeplitz(lags(size))) if known.independent else None

    def loudest(run: int) -> float:
        if modes is not None:
            return _rarely_passed(modes / run, run * (1 + is_complex), run)
        shares = np.sqrt(np.convolve(np.ones(size), np.ones(run)) / run)  # of each sample
        values = np.linalg.eigvalsh(shares[:, None] * toeplitz(lags(len(shares))) * shares)
        return _rarely_passed(values, 1 + is_complex, 1)

    return _safe(loudest) * size / taps


def for_a_signal(signal: np.ndarray, taps: int) -> float:
    """From the runs that a ``(T, channels)`` signal has."""
    energies = window_sums(np.sum(np.abs(signal) ** 2, axis=1), taps, from_rest=True)
    return _safe(lambda run: window_sums(energies, run, from_rest=True).max() / run)


def _safe(loudest: Callable[[int], float]) -> float:
    """``loudest(run)`` is the greatest mean ``‖a‖²`` of so many rows."""
    return min((1 + _GROWTH ** (1 / run)) / loudest(run) for run in _RUNS)


def _rarely_passed(values: np.ndarray, freedom: int, copies: int) -> float:
    """Chernoff's bound on ``Σ values · copies · χ² / freedom``, for χ² of so many degrees."""
    scales = np.maximum(values, 0) * copies / freedom
    tilts = -np.expm1(-np.geomspace(1e-3, 8, 64))[:, None] / (2 * scales.max())
    logs = -freedom / 2 * np.log1p(-2 * tilts * scales).sum(axis=1, keepdims=True)
    return np.min((logs - np.log(_CHANCE)) / tilts)
