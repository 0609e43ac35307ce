"""Where the theory is exact, a simulation differs from it by sampling error alone."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxasp as asp

CURVES = "mse", "excess_mse", "msd", "mean_weights"
PLANT = np.array([0.8, -0.5, 0.3, 0.4, -0.2, 0.3])

RESTLESS = {"taps": 4, "plant": PLANT[:3], "drift": 1e-3, "switch_at": 25}
RESTLESS |= {"impulse_rate": 0.1, "impulse_db": 10}

PROBLEMS = {  # white input as a pole at 1e-12 shares the next one's compilation
    "white, with impulses and a short plant that drifts and switches": RESTLESS | {"ar": 1e-12},
    "coloured, with the same": RESTLESS | {"ar": 0.8},
    "complex and coloured, with a long plant that switches": {
        "taps": 4,
        "plant": PLANT * np.exp(1j * np.arange(6)),
        "ar": [0.6 + 0.5j],
        "switch_at": 25,
        "switch_to": PLANT[::-1],
    },
}


def independent(**settings):
    return asp.SystemIdentification(**{"snr_db": 15, "regressors": "independent"} | settings)


def normal_equations(problem):
    R = scipy.linalg.toeplitz(problem._autocorrelation(problem.taps))
    return {"R": R, "p": R @ PLANT[: problem.taps]}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_curves_lie_within_the_standard_errors(name):
    problem = independent(**PROBLEMS[name])
    filters = {"LMS": asp.LMS([0.02, 0.06]), "NLMS": asp.NLMS([0.3, 0.8], [0.5, 0.1])}
    if problem.drift:
        filters["descent"] = asp.SteepestDescent(0.2, **normal_equations(problem))
    study = asp.monte_carlo(filters, problem, trials=10_000, steps=60, record=CURVES)
    for label, algorithm in filters.items():
        predicted = asp.theory.predict(algorithm, problem, steps=60)
        assert predicted.exact
        for curve in CURVES:
            simulated, stderr = (getattr(study[label], curve + end) for end in ("", "_stderr"))
            scores = np.abs(getattr(predicted, curve) - simulated) / (stderr + 1e-9)
            assert scores.max() < 4.5, (label, curve)
            assert np.mean(scores**2) < 3, (label, curve)


def test_a_long_random_plant_is_the_average_of_fixed_ones():
    """Every curve is quadratic in the plant, so unit vectors stand for the whole sphere."""
    common = {"taps": 3, "ar": [0.7j], "snr_db": 10}
    random = asp.theory.predict(asp.NLMS(), independent(plant_taps=5, **common), 40)
    fixed = [asp.theory.predict(asp.NLMS(), independent(plant=h, **common), 40) for h in np.eye(5)]
    for curve in CURVES[:3]:
        assert_allclose(getattr(random, curve), np.mean([getattr(f, curve) for f in fixed], 0))


def test_a_switch_to_a_fresh_plant_adds_the_power_of_both():
    curves = asp.theory.predict(asp.LMS(0.05), independent(taps=4, switch_at=500), 501)
    assert_allclose(curves.msd[500], 2 + curves.msd[499])


@pytest.mark.parametrize("dtype, fourth", [("float64", 2), ("complex128", 1)])
def test_white_input_gives_the_textbook_numbers(dtype, fourth):
    n, mu, problem = 6, 0.05, independent(taps=6, dtype=dtype)
    lms = asp.theory.steady_state(asp.LMS(mu), problem)
    assert_allclose(lms.misadjustment, mu * n / (2 - mu * (n + fourth)))
    nlms = asp.theory.steady_state(asp.NLMS(0.5, 0), problem)
    assert_allclose(nlms.misadjustment, 0.5 / 1.5 * n / (n - fourth))
    noiseless = asp.theory.predict(asp.NLMS(1, 0), problem.replace(snr_db=np.inf), 300)
    assert_allclose(noiseless.msd, (1 - 1 / n) ** np.arange(300))


@pytest.mark.parametrize("kind", ["LMS", "NLMS", "SteepestDescent"])
def test_the_steady_state_is_where_the_curve_ends(kind):
    problem = independent(**{"taps": 4, "ar": 0.5} | {"plant": PLANT})
    algorithm = getattr(asp, kind)(0.1, **normal_equations(problem) if "Desc" in kind else {})
    curves = asp.theory.predict(algorithm, problem, steps=100_001, every=100_000)
    steady = asp.theory.steady_state(algorithm, problem)
    assert_allclose([steady.mse, steady.msd], [curves.mse[-1], curves.msd[-1]])


def test_tracking_error_is_what_the_drift_adds():
    still, moving = (independent(taps=4, ar=0.5, drift=drift) for drift in (0, 1e-4))
    without, with_drift = (asp.theory.steady_state(asp.NLMS(), p) for p in (still, moving))
    assert without.tracking_error == 0
    assert_allclose(with_drift.tracking_error, with_drift.mse - without.mse)
    assert_allclose(asp.theory.predict(asp.NLMS(), moving, 5000).mse[-1], with_drift.mse)


def test_an_unstable_filter_goes_to_infinity_and_never_to_nan():
    problem, sweep = independent(taps=4, ar=0.9), asp.LMS([0, 0.01, 3])
    mse = asp.theory.predict(sweep, problem, 2000).mse
    assert_allclose(mse[0], 1 + problem.noise_var)
    assert mse[1, -1] < 0.1 and mse[2, -1] == np.inf and not np.isnan(mse).any()
    assert asp.theory.steady_state(asp.LMS(3), problem).mse == np.inf


def test_the_tracking_bound_of_one_tap_is_riccatis():
    problem = asp.SystemIdentification(1, 20, drift=0.01, regressors="independent")
    predicted = scipy.linalg.solve_discrete_are([[1]], [[1]], [[0.01]], [[problem.noise_var]])
    assert_allclose(asp.theory.tracking_bound(problem).excess_mse, predicted.item())
