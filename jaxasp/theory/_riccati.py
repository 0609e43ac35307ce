"""The Riccati equation: the least error that any estimator can reach."""

import numpy as np
import scipy

from jaxasp._core.checks import check_instance
from jaxasp._statespace.models.additive import LinearGaussian, NonlinearGaussian
from jaxasp._studies.problems.base import Problem
from jaxasp.theory._results import NoTheory, Riccati, SteadyState
from jaxasp.theory._setting import DELAY_LINE, INDEPENDENT, Setting, decompose


def riccati(model: LinearGaussian) -> Riccati:
    """Where the Kalman filter's covariance settles, for a ``LinearGaussian`` model::

        P = F (P − K H P) Fᴴ + Q,    K = P Hᴴ (H P Hᴴ + R)⁻¹

    No estimator has a smaller error covariance on data from that model.

    >>> walk = asp.LinearGaussian(1, 1, 1, 2, initial_mean=0, initial_cov=1)
    >>> limit = asp.theory.riccati(walk)
    >>> print(limit.predicted_cov.round(4), limit.gain.round(4), limit.cov.round(4))
    [[2.]] [[0.5]] [[1.]]
    """
    if isinstance(model, NonlinearGaussian):
        raise NoTheory("A nonlinear model has no Riccati limit. Linearise it: asp.LinearGaussian.")
    check_instance("model", model, LinearGaussian, "asp.LinearGaussian(...)")
    names = "transition", "observation", "process_cov", "observation_cov"
    if varying := sorted(set(names) & set(model.time_varying)):
        raise NoTheory(f"A model with a time-varying {varying[0]} has no Riccati limit.")
    F, H, Q, R = (np.asarray(getattr(model, name)) * np.float64(1) for name in names)
    Q, R = ((C + C.conj().T) / 2 for C in (Q, R))
    try:
        P = scipy.linalg.solve_discrete_are(F.conj().T, H.conj().T, Q, R)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise NoTheory(
            "The Riccati equation has no stabilising solution. Every state that does not decay "
            "must be observable and be driven by process noise."
        ) from error
    gain = P @ H.conj().T @ np.linalg.pinv(H @ P @ H.conj().T + R, hermitian=True)
    kept = np.eye(len(F)) - gain @ H
    cov = kept @ P @ kept.conj().T + gain @ R @ gain.conj().T  # Joseph's form does not cancel
    return Riccati(cov, P, gain, ("The data follow the model, and no observation is missing.",))


def tracking_bound(problem: Problem) -> SteadyState:
    """A floor under the steady error of every adaptive filter on a drifting plant.

    The Kalman filter is the best tracker. Its Riccati recursion is concave in the information
    that a row brings, so putting the mean ``R`` in place of each ``a* aᵀ`` bounds its mean
    covariance from below. The bound is tight while the excess MSE is well below the noise.

    >>> problem = asp.SystemIdentification(taps=8, snr_db=20, drift=1e-8)
    >>> print(f"{asp.theory.tracking_bound(problem).misadjustment:.4f}")  # near n √(drift / noise)
    0.0080
    """
    setting = Setting(problem)
    size, q, noise_var = setting._in_plant.sum(), setting._drift, setting.noise_power
    eigenvalues, _ = decompose(setting._wide_R[:size, :size])
    if size > setting.taps:
        raise NoTheory("There is no tracking bound for a plant that is longer than the filter.")
    errors = q / 2 + np.sqrt(q**2 / 4 + q * noise_var / eigenvalues)
    assumptions = (
        "This is a lower bound, not a prediction.",
        "The noise is white and Gaussian. Among impulses, a robust filter can do better.",
        INDEPENDENT if setting.independent else DELAY_LINE,
    )
    excess = eigenvalues @ errors
    return setting._summarize(excess, errors.sum(), excess, False, assumptions)
