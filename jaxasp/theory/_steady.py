"""Misadjustment, tracking error, and the settings that make their sum least."""

import functools
from typing import Any

import numpy as np
import scipy

from jaxasp._core.checks import check_instance
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import check_single
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp._filters.least_squares.kalman import Kalman
from jaxasp._filters.least_squares.qr_rls import QRRLS
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._studies.grid import Grid
from jaxasp._studies.problems.base import Problem
from jaxasp.theory import _projection, _regression, _stepwise
from jaxasp.theory._methods import method
from jaxasp.theory._modes import has_modes, modes_of
from jaxasp.theory._range import judged
from jaxasp.theory._results import (
    NoTheory,
    Optimum,
    SteadyState,
    as_built_in,
    check_concrete,
    gather,
)
from jaxasp.theory._setting import Setting


def steady_state(algorithm: Filter | Grid, problem: Problem | Grid) -> SteadyState:
    """The MSE, misadjustment and tracking error once the filter has converged.

    They are exact for LMS and NLMS on independent rows, and approximate for the other filters that
    ``predict`` takes.

    >>> problem = asp.SystemIdentification(taps=5, regressors="independent")
    >>> print(f"{asp.theory.steady_state(asp.NLMS(1, 0), problem).misadjustment:.4f}")  # n/(n − 2)
    1.6667
    """
    return gather(algorithm, problem, lambda one: functools.partial(steady, setting=Setting(one)))


def steady(algorithm: Any, setting: Setting) -> SteadyState:
    chosen = method(algorithm, setting)
    if getattr(algorithm, "step_size", 1) == 0:
        raise NoTheory("With step_size=0 the filter never adapts, so it has no steady state.")
    return judged(chosen.steady(algorithm, setting), algorithm, setting)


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
    if not setting.drift:
        raise ValueError(
            "The plant does not drift, so slower adaptation is always better in the end. "
            "Give the problem a drift, or use asp.tune to do best within a number of steps."
        )
    best = _best(plain := as_built_in(algorithm), setting)
    changes = {name: x for name, x in vars(best).items() if x is not vars(plain)[name]}
    return Optimum(algorithm.replace(**changes), steady(best, setting))


def _best(algorithm: Any, setting: Setting) -> Filter:
    if method(algorithm, setting) is _stepwise:
        raise NoTheory("There is no best step for leakage or a nonlinear error here. Use asp.tune.")
    if type(algorithm) is SteepestDescent:
        raise NoTheory("SteepestDescent does not track at any step size. Use LMS.")
    if type(algorithm) is Kalman:
        if not setting.noise_var:
            raise NoTheory("Without noise, a smaller observation_var is always better.")
        variances = {"process_var": setting.drift, "observation_var": setting.noise_var}
        return algorithm.replace(transition=1.0, **variances)
    forgets, largest = type(algorithm) in (RLS, QRRLS), _projection.LARGEST_STEP
    if forgets:
        largest = 1 - _regression.shortest_memory(setting)
    elif has_modes(algorithm):
        largest = modes_of(algorithm, setting.eigenvalues, setting.complex).mean_square_bound()

    def at(log_share: float) -> Filter:
        speed = float(largest * np.exp(log_share))
        return algorithm.replace(**{"forgetting": 1 - speed} if forgets else {"step_size": speed})

    found = scipy.optimize.minimize_scalar(
        lambda x: np.log(steady(at(x), setting).excess_mse),
        bounds=(-25, -1e-3),
        options={"xatol": 1e-4},
    )
    if forgets and found.x > -1e-2:
        raise NoTheory(
            "The plant drifts so fast that the best memory for RLS is shorter than the filter, "
            "where there is no theory. Use asp.tune."
        )
    return at(found.x)
