"""Whether a result is within about 1 dB of a simulation, and the rules that families share.

Rounding spoils any result. Besides, a theory that is not exact leaves something out, which matters
in proportion to the filter's speed. So its rules are limits on the *shares*: the part of each
mode's squared error that one step removes. The limits are empirical, and
``tests/theory/test_range.py`` holds them to simulations.
"""

import dataclasses
from typing import TypeVar

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp.theory._results import Prediction, SteadyState
from jaxasp.theory._setting import Setting
from jaxasp.theory._theory import Theory

Result = TypeVar("Result", Prediction, SteadyState)

FEWEST_TAPS = 4  # with fewer, runs of faint rows rule a filter whose gain is not fixed
TOO_FAST = "the filter adapts within its own length or the input's correlation time"
TOO_SHORT = "the filter has very few taps"
BIASED = "the error of the best filter depends on the rows, which biases this one"

_ROUNDED = 100  # epsilons of the plant
_FALL, _OF_THE_LENGTH = 0.25, 0.06  # nepers, about 1 dB; and what a tap adds to a row's memory
_WHILE_ALIKE = 0.3  # the most that the fastest mode may lose in the input's correlation time


def judged(result: Result, theory: Theory[Filter]) -> Result:
    """The result, marked if it is out of range."""
    if (reason := _fault(result, theory)) is None:
        return result
    if not isinstance(reason, str):
        raise TypeError(f"A theory's out_of_range must return a reason or None, got {reason!r}.")
    unmet = f"Not met: {reason}. That is outside the theory's range, and may cost it several dB."
    return dataclasses.replace(result, in_range=False, assumptions=(*result.assumptions, unmet))


def _fault(result: Prediction | SteadyState, theory: Theory[Filter]) -> str | None:
    setting, dtype = theory.setting, theory.setting._statistics.dtype
    power = setting.eigenvalues.mean() * setting._norms[-1]
    if np.any(result.excess_mse < 0) or np.any(result.msd < 0):
        return "the formula gives a negative power, as it may past the largest stable step"
    if np.min(result.mse) < power * (_ROUNDED * np.finfo(dtype).eps) ** 2:
        return f"the error falls to where the rounding of {dtype} matters"
    return None if result.exact else theory.out_of_range(result)


def lost_while_alike(shares: np.ndarray, setting: Setting) -> float:
    return 0.0 if setting.independent else shares.max() * setting._correlation_time


def is_too_fast(shares: np.ndarray, setting: Setting) -> bool:
    # With few taps, no slower mode hides an error in the fastest one's decay.
    allowed = _WHILE_ALIKE * min(1, setting.taps / FEWEST_TAPS)
    return shares.max() * setting.taps > 1 or lost_while_alike(shares, setting) > allowed


def too_far(result: Prediction | SteadyState, setting: Setting) -> str | None:
    """Rows that overlap change the speed in proportion to it, and that adds up as a curve falls."""
    if setting.independent or not isinstance(result, Prediction):
        return None
    with np.errstate(all="ignore"):
        falls = np.fmax(-np.diff(np.log([result.excess_mse, result.msd])), 0)
    stages = np.searchsorted([*setting._plants], result.step[1:], "right")
    sums = [np.bincount(stages, x**2 / np.diff(result.step), 1).max() for x in falls]
    if max(sums) * (setting._correlation_time + _OF_THE_LENGTH * setting.taps) > _FALL:
        return "the curve falls so far, so fast, that a small error in its speed adds up"
    return None
