"""Misadjustment, tracking error, and the settings that make their sum least."""

import functools

from jaxasp._core.checks import check_instance
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import check_single
from jaxasp._studies.grid import Grid
from jaxasp._studies.problems.base import Problem
from jaxasp.theory._answers import checked_steady
from jaxasp.theory._range import judged
from jaxasp.theory._results import Optimum, SteadyState, check_concrete, gather
from jaxasp.theory._setting import Setting
from jaxasp.theory._theory import covering, standing


def steady_state(algorithm: Filter | Grid, problem: Problem | Grid) -> SteadyState:
    """The MSE, misadjustment and tracking error once the filter has converged.

    They are exact for LMS and NLMS on independent rows, and approximate for the other filters that
    ``predict`` takes.

    >>> problem = asp.SystemIdentification(taps=5, regressors="independent")
    >>> print(f"{asp.theory.steady_state(asp.NLMS(1, 0), problem).misadjustment:.4f}")  # n/(n − 2)
    1.6667
    """
    return gather(algorithm, problem, lambda one: functools.partial(_steady, setting=Setting(one)))


def _steady(algorithm: Filter, setting: Setting) -> SteadyState:
    theory = covering(algorithm, setting)
    values = checked_steady(theory.steady_state(), setting)
    return judged(setting._summarize(*values, *standing(theory)), theory)


def optimal_tracking(algorithm: Filter, problem: Problem) -> Optimum:
    """The step size or forgetting factor with the least steady MSE on a drifting plant.

    Other settings stay as given. For ``Kalman`` the best variances are the problem's own.

    >>> problem = asp.SystemIdentification(taps=8, snr_db=20, drift=1e-6)
    >>> best = asp.theory.optimal_tracking(asp.LMS(), problem)
    >>> print(f"{best.algorithm.step_size:.4f}")  # near √(drift / noise)
    0.0095
    """
    check_concrete(algorithm)
    check_instance("algorithm", algorithm, Filter, "asp.LMS(), and no grid")
    check_single(algorithm)
    check_instance("problem", problem, Problem, "asp.SystemIdentification(), and no grid")
    setting = Setting(problem)
    if not setting._drift:
        raise ValueError(
            "The plant does not drift, so slower adaptation is always better in the end. "
            "Give the problem a drift, or use asp.tune to do best within a number of steps."
        )
    best = covering(algorithm, setting).best_tracking()
    check_instance("What best_tracking() returns", best, Filter, "self.algorithm.replace(...)")
    return Optimum(best, _steady(best, setting))
