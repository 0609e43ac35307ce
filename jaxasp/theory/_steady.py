"""Misadjustment, tracking error, and the settings that make their sum least."""

from typing import Any

import numpy as np
import scipy

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import check_single
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp._filters.least_squares.kalman import Kalman
from jaxasp._filters.least_squares.qr_rls import QRRLS
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp._studies.problems.base import Problem
from jaxasp.theory import _descent, _least_squares, _projection
from jaxasp.theory._modes import check_no_leakage, has_modes, modes_of, standing
from jaxasp.theory._results import NoTheory, Optimum, SteadyState, gather, over_grid
from jaxasp.theory._setting import Setting

_APPROXIMATE = {
    AffineProjection: (_projection.weight_errors, _projection.ASSUMPTION),
    RLS: (_least_squares.rls_errors, _least_squares.RLS_ASSUMPTION),
    QRRLS: (_least_squares.rls_errors, _least_squares.RLS_ASSUMPTION),
    Kalman: (_least_squares.kalman_errors, _least_squares.KALMAN_ASSUMPTION),
}


def steady_state(algorithm: Filter, problem: Problem) -> SteadyState:
    """The MSE, misadjustment and tracking error once the filter has converged.

    They are exact for LMS and NLMS on independent rows, and approximate for affine projection,
    RLS, QRRLS and Kalman.

    >>> problem = asp.SystemIdentification(taps=5, regressors="independent")
    >>> print(f"{asp.theory.steady_state(asp.NLMS(1, 0), problem).misadjustment:.4f}")  # n/(n − 2)
    1.6667
    """
    over_grid(algorithm, _check)
    setting = Setting(problem)
    return gather(algorithm, lambda point: steady(point, setting))


def _check(algorithm: Filter) -> None:
    if not has_modes(algorithm) and type(algorithm) not in _APPROXIMATE:
        raise NoTheory(
            f"There is no theory for {type(algorithm).__name__}, only for LMS, NLMS, "
            "SteepestDescent, AffineProjection, RLS, QRRLS and Kalman. Use asp.monte_carlo."
        )
    check_no_leakage(algorithm)


def steady(algorithm: Any, setting: Setting) -> SteadyState:
    if getattr(algorithm, "step_size", 1) == 0:
        raise NoTheory("With step_size=0 the filter never adapts, so it has no steady state.")
    if _descent.is_given(algorithm):
        return _descent.steady(algorithm, setting)
    target = setting.target(setting.last_plant)
    noise_var = setting.noise_var + target.unmodelled
    if has_modes(algorithm):
        exact, assumptions = standing(algorithm, setting)
        modes = modes_of(algorithm, setting.eigenvalues, setting.complex)
        step_size = float(algorithm.step_size)
        forcing = np.array([modes.forcing(step_size, noise_var), setting.mode_drift])
        try:
            np.linalg.cholesky(decay := modes.decay(step_size))
            scatter, lag = np.linalg.solve(decay, forcing.T).T
        except np.linalg.LinAlgError:  # past the mean-square bound
            scatter = lag = np.full(setting.taps, np.inf)
    else:
        errors, assumption = _APPROXIMATE[type(algorithm)]
        exact, assumptions = False, (*setting.assumptions, assumption)
        scatter, lag = errors(algorithm, setting)
        scatter = noise_var * scatter
    tracking = setting.eigenvalues @ lag if setting.drift else 0.0
    excess = setting.eigenvalues @ scatter + tracking + target.unmodelled
    msd = np.sum(scatter + lag) + target.distance
    return setting.summarize(excess, msd, tracking, exact, assumptions)


def optimal_tracking(algorithm: Filter, problem: Problem) -> Optimum:
    """The step size or forgetting factor with the least steady MSE on a drifting plant.

    Other settings stay as given. For ``Kalman`` the best variances are the problem's own.

    >>> problem = asp.SystemIdentification(taps=8, snr_db=20, drift=1e-6)
    >>> best = asp.theory.optimal_tracking(asp.LMS(), problem)
    >>> print(f"{best.algorithm.step_size:.4f}")  # near √(drift / noise)
    0.0095
    """
    over_grid(algorithm, _check)
    check_single(algorithm)
    setting = Setting(problem)
    if not setting.drift:
        raise ValueError(
            "The plant does not drift, so slower adaptation is always better in the end. "
            "Give the problem a drift, or use asp.tune to do best within a number of steps."
        )
    best = _best(algorithm, setting)
    return Optimum(best, steady(best, setting))


def _best(algorithm: Any, setting: Setting) -> Filter:
    if type(algorithm) is SteepestDescent:
        raise NoTheory("SteepestDescent does not track at any step size. Use LMS.")
    if type(algorithm) is Kalman:
        if not setting.noise_var:
            raise NoTheory("Without noise, a smaller observation_var is always better.")
        variances = {"process_var": setting.drift, "observation_var": setting.noise_var}
        return algorithm.replace(transition=1.0, **variances)
    forgets, largest = type(algorithm) in (RLS, QRRLS), _projection.LARGEST_STEP
    if forgets:
        largest = 1 - _least_squares.shortest_memory(setting)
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
