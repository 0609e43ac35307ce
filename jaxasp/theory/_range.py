"""Whether a prediction that is not exact is within about 1 dB of a simulation.

Each theory leaves something out, which matters in proportion to the filter's speed. So the rules
are limits on the *shares*: the part of each mode's squared error that one step removes. The limits
are empirical, and ``tests/theory/test_range.py`` holds them to simulations.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxasp._filters.gradient.lms import LMS
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp._studies.problems.equalization import ChannelEqualization
from jaxasp._studies.problems.prediction import LinearPrediction
from jaxasp.theory import _error_function, _modes, _regression
from jaxasp.theory._results import Prediction
from jaxasp.theory._setting import Setting

_FEWEST_TAPS = 4  # with fewer, runs of faint rows rule a filter whose gain is not fixed
_LOUDEST = 4  # standard deviations: the largest error that a nonlinear filter meets
_ROUNDED = 100  # epsilons of the plant
_FALL, _OF_THE_LENGTH = 0.25, 0.06  # nepers, about 1 dB; and what a tap adds to a row's memory

# The most that all the shares may add up to.
_WITH_DEPENDENT_NOISE, _PROJECTING, _NONLINEAR, _LEAST_SQUARES = 0.15, 0.2, 0.6, 1.0
# The most that the fastest mode may lose in the input's correlation time.
_WHILE_ALIKE, _AFTER_A_SWITCH, _IN_A_FIT = 0.3, 0.1, 2.5

_TOO_FAST = "the filter adapts within its own length or the input's correlation time"
_TOO_FAR = "the curve falls so far, so fast, that a small error in its speed adds up"
_TOO_SHORT = "the filter has very few taps"
_BIASED = "the error of the best filter depends on the rows, which biases this one"


def judged(result: Any, algorithm: Any, setting: Setting) -> Any:
    """The result, marked if it is out of range."""
    if (reason := next(_faults(result, algorithm, setting), None)) is None:
        return result
    unmet = f"Not met: {reason}. That is outside the theory's range, and may cost it several dB."
    return dataclasses.replace(result, in_range=False, assumptions=(*result.assumptions, unmet))


def _faults(result: Any, algorithm: Any, setting: Setting) -> Iterator[str]:
    power = setting.eigenvalues.mean() * setting.norms[-1]
    if np.min(result.mse) < power * (_ROUNDED * np.finfo(dtype := setting.dtype).eps) ** 2:
        yield f"the error falls to where the rounding of {dtype} matters"
    if result.exact:
        return
    if type(algorithm) is SteepestDescent:
        if isinstance(result, Prediction):
            yield "the scatter of the running averages of R and p is left out"
    elif type(algorithm) in _regression.KINDS:
        yield from _of_least_squares(result, algorithm, setting)
    elif _modes.is_linear(algorithm):
        yield from _of_a_linear_filter(result, algorithm, setting)
    else:
        yield from _of_a_nonlinear_error(result, algorithm, setting)


def _lost_while_alike(shares: np.ndarray, setting: Setting) -> float:
    return 0.0 if setting.independent else shares.max() * setting.correlation_time


def _is_too_fast(shares: np.ndarray, setting: Setting) -> bool:
    # With few taps, no slower mode hides an error in the fastest one's decay.
    allowed = _WHILE_ALIKE * min(1, setting.taps / _FEWEST_TAPS)
    return shares.max() * setting.taps > 1 or _lost_while_alike(shares, setting) > allowed


def _falls_too_far(result: Any, setting: Setting) -> bool:
    """Rows that overlap change the speed in proportion to it, and that adds up as a curve falls."""
    if setting.independent or not isinstance(result, Prediction):
        return False
    with np.errstate(all="ignore"):
        falls = np.fmax(-np.diff(np.log([result.excess_mse, result.msd])), 0)
    stages = np.searchsorted([*setting.plants], result.step[1:], "right")
    sums = [np.bincount(stages, x**2 / np.diff(result.step), 1).max() for x in falls]
    return max(sums) * (setting.correlation_time + _OF_THE_LENGTH * setting.taps) > _FALL


def _of_a_linear_filter(result: Any, algorithm: Any, setting: Setting) -> Iterator[str]:
    is_lms, projects = type(algorithm) is LMS, not _modes.has_modes(algorithm)
    is_sampled = setting.knows_the_noise and _modes.overlap(algorithm, setting) is not None
    if is_sampled and not any(target.mean.any() for target in setting.targets):
        return  # that theory is sampled on such rows and such plants
    if setting.taps < (_FEWEST_TAPS if not is_lms else 1 if setting.knows_the_noise else 2):
        yield _TOO_SHORT
    kind = type(setting.problem)
    if (kind is ChannelEqualization and not is_lms) or (kind is LinearPrediction and projects):
        yield _BIASED
    shares = 2 * float(algorithm.step_size) * _modes.in_setting(algorithm, setting).alpha
    if _is_too_fast(shares, setting):
        yield _TOO_FAST
    if not setting.knows_the_noise and shares.sum() > _WITH_DEPENDENT_NOISE:
        yield "the step is too large for an error that depends on the rows"
    if not is_sampled and _falls_too_far(result, setting):
        yield _TOO_FAR
    if projects and not is_sampled and shares.sum() > _PROJECTING:
        yield "the step is too large for a window of coloured rows"


def _of_a_nonlinear_error(result: Any, algorithm: Any, setting: Setting) -> Iterator[str]:
    if setting.taps < _FEWEST_TAPS:
        yield _TOO_SHORT
    if not np.isfinite(result.excess_mse).all():
        yield "the filter is near divergence, or past it"
    problem, function = setting.problem, _error_function.of(algorithm, setting)
    assert function is not None
    burst = 10 ** (problem.impulse_db / 10) if problem.impulse_rate else 1
    least = np.sqrt(problem.noise_var + np.min(result.excess_mse))
    most = _LOUDEST * np.sqrt(burst * problem.noise_var + np.max(result.excess_mse))
    errors = np.geomspace(max(least, 1e-100), max(most, 1e-100), 32)
    errors = errors.astype(complex if setting.complex else float)
    shares = 2 * np.abs(function.f(errors) / errors).max() * setting.eigenvalues
    if _is_too_fast(shares, setting):
        yield _TOO_FAST
    if _falls_too_far(result, setting):
        yield _TOO_FAR
    if shares.sum() > _NONLINEAR:
        yield "at some sizes of the error, one step removes much of it"


def _of_least_squares(result: Any, algorithm: Any, setting: Setting) -> Iterator[str]:
    is_curve, shares = isinstance(result, Prediction), _regression.shares(algorithm, setting)
    if is_curve and _regression.is_slowed_by_rounding(algorithm, setting):
        yield f"initial_var is so far above observation_var that {setting.dtype} slows the start"
    if hasattr(algorithm, "process_var") and np.mean(shares**2) * setting.taps**2 > 4:
        yield "process_var makes the memory shorter than the filter"
    if switches := is_curve and len(setting.plants) > 1:  # no memory is longer than the past
        shares = np.maximum(shares, 2 / max(*setting.plants, 1))
    lost = _lost_while_alike(shares, setting)
    if setting.taps < _FEWEST_TAPS:
        yield _TOO_SHORT
    if type(setting.problem) is LinearPrediction:
        yield _BIASED
    if lost > (_AFTER_A_SWITCH if switches else _IN_A_FIT):
        yield _TOO_FAST
    if (switches or not setting.knows_the_noise) and shares.sum() > _LEAST_SQUARES:
        yield "the memory is under twice the filter's length"
    is_misfit = setting.drift or setting.targets[-1].unmodelled
    if lost and is_misfit and np.ravel(result.excess_mse)[-1] > setting.noise_var:
        yield "the filter lags or misses the plant by more than the noise, and that is coloured"
    if is_curve and _regression.is_biased_by_its_first_row(algorithm, setting):
        yield "the noise is so faint that the default regularization, which is random, matters"
