"""On a delay line the theory holds within 0.5 dB while adaptation is slow."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

SLOW = {
    "LMS": asp.LMS(0.004),
    "NLMS": asp.NLMS(0.05),
    "AP": asp.AffineProjection(3, 0.02),
    "RLS": asp.RLS(0.99),
    "Kalman": asp.Kalman(1e-6, 0.01, initial_var=1.0),
}
STEPS, SETTLED = 6000, 4000


def db(ratio):
    return np.abs(10 * np.log10(ratio))


@pytest.fixture(scope="module", params=[(0.01, 1e-12), (0.01, 2e-6), (0.6, 1e-12), (0.6, 2e-6)])
def study(request):
    """Nearly white or coloured, nearly still or drifting: all four share one compilation."""
    ar, drift = request.param
    plant = np.cos(np.arange(8) ** 2) / 2  # 256 random ones would add 0.3 dB of sampling error
    problem = asp.SystemIdentification(8, 20, plant=plant, ar=ar, drift=drift, dtype="float32")
    return asp.monte_carlo(SLOW, problem, trials=256, steps=STEPS, every=10)


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOW)
@pytest.mark.optimised
def test_steady_state(study, name):
    steady, late = asp.theory.steady_state(SLOW[name], study._problem), study[name].step >= SETTLED
    assert not steady.exact and "delay line" in " ".join(steady.assumptions)
    assert db(study[name].excess_mse[late].mean() / steady.excess_mse) < 0.5
    assert db(study[name].msd[late].mean() / steady.msd) < 0.5


@pytest.mark.slow
@pytest.mark.optimised
def test_learning_curves(study):
    """A slow mode is one number in each trial, so its curve needs more trials than a level does."""
    filters = {name: SLOW[name] for name in ("LMS", "NLMS")}
    larger = asp.monte_carlo(filters, study._problem, trials=1024, steps=STEPS, every=10)
    for name, algorithm in filters.items():
        predicted = asp.theory.predict(algorithm, study._problem, STEPS, every=10)
        assert not predicted.exact
        for curve in "mse", "msd":
            ratio = getattr(larger[name], curve) / getattr(predicted, curve)
            assert db(ratio.reshape(-1, 30).mean(axis=1)).max() < 0.5


@pytest.mark.slow
def test_no_filter_beats_the_riccati_bound(study):
    bound = asp.theory.tracking_bound(study._problem)
    late = [curves.msd[curves.step >= SETTLED].mean() for curves in study.values()]
    assert bound.msd < min(late)
    if study._problem.drift > 1e-9:  # where the Kalman filter is nearly matched
        assert db(min(late) / bound.msd) < 1


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_slow_adaptation_gives_the_textbook_formulas(dtype):
    n, q, noise, rate = 64, 1e-14, 1e-3, 1e-5
    problem = asp.SystemIdentification(n, drift=q, dtype=dtype)
    rls = asp.theory.steady_state(asp.RLS(1 - rate), problem)
    assert_allclose(rls.tracking_error, n * q / (2 * rate), rtol=0.01)
    assert_allclose(rls.excess_mse - rls.tracking_error, n * noise * rate / 2, rtol=0.01)
    projection = asp.theory.steady_state(asp.AffineProjection(3, 0.01), problem)
    assert_allclose(projection.misadjustment, 3 * 0.01 / 2, rtol=0.06)

    best, floor = np.sqrt(q / noise), n * np.sqrt(q * noise)
    optima = [
        asp.theory.optimal_tracking(f, problem) for f in (asp.LMS(), asp.QRRLS(), asp.Kalman())
    ]
    assert_allclose(optima[0].algorithm.step_size, best, rtol=0.01)
    assert_allclose(1 - optima[1].algorithm.forgetting, best, rtol=0.01)
    assert_allclose([optimum.steady_state.excess_mse for optimum in optima], floor, rtol=0.01)
    assert_allclose(asp.theory.tracking_bound(problem).excess_mse, floor, rtol=0.01)


@pytest.mark.parametrize("algorithm", [asp.LMS(), asp.NLMS(), asp.AffineProjection()])
def test_the_optimum_beats_its_neighbours(algorithm):
    problem = asp.SystemIdentification(6, snr_db=20, ar=0.8, drift=1e-5)
    optimum = asp.theory.optimal_tracking(algorithm, problem)
    best, steady = optimum.algorithm, optimum.steady_state
    near = best.replace(step_size=best.step_size * np.array([0.99, 1.01]))
    assert (asp.theory.steady_state(near, problem).mse > steady.mse).all()


def test_riccati_is_the_limit_of_the_recursion(rng):
    F, H = rng.normal(size=(3, 3)) + 0.3j * np.eye(3), rng.normal(size=(2, 3)) * [[1], [1j]]
    Q, R, P = np.diag([1, 0.5, 0]), np.array([[2, 0.5j], [-0.5j, 1]]), np.eye(3)
    for _ in range(300):
        gain = P @ H.conj().T @ np.linalg.inv(H @ P @ H.conj().T + R)
        cov = P - gain @ H @ P
        P = F @ (cov + cov.conj().T) / 2 @ F.conj().T + Q
    limit = asp.theory.riccati(asp.LinearGaussian(F, H, Q, R, np.zeros(3), np.eye(3)))
    for found, expected in [(limit.cov, cov), (limit.predicted_cov, P), (limit.gain, gain)]:
        assert_allclose(found, expected, atol=1e-9)


def test_riccati_gives_the_nile_variance():
    level = asp.LinearGaussian(1, 1, 1469.1, 15099, 0, 1e7)
    assert_allclose(asp.theory.riccati(level).cov, [[4032.157942]])
