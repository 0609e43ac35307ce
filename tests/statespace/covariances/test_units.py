"""Estimates do not depend on units, on how vague a prior is, or on how exact a sensor is."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statespace import precise
from statespace.oracles import Dense, as_nonlinear, assert_same, dense_smoother, normal
from statespace.precise import KINDS, OUTPUTS, STATES

import jaxasp as asp

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error")
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def units(rng, dtype):
    """Factors for the states and outputs: none, each its own, and all of them tiny or huge."""
    sizes = [(0, 0), (0, 6), (-10, 4), (9, 3), (-14, 0)]
    for common, spread in sizes + [(-16, 0), (-80, 30), (80, 30)] * (dtype == np.float64):
        yield [10.0 ** (common + rng.integers(-spread, spread + 1, n)) for n in (STATES, OUTPUTS)]


@functools.cache
def problem(kind, seed):
    rng = np.random.default_rng(seed)
    roots = kind(rng)
    y = roots.draw(rng)
    return roots, y, *precise.solve(roots, y)


def assert_close(found, wanted, states, dtype):
    """To a share of each state's deviation, or of its size where it is known exactly."""
    deviations = np.sqrt(wanted.cov.diagonal(0, 1, 2)) + 0.01 * np.abs(wanted.mean).max()
    tolerance = 5e-3 if dtype == np.float32 else 1e-6
    errors = (np.float64(found.mean) / states - wanted.mean) / deviations
    assert np.abs(errors).max() < tolerance
    errors = np.float64(found.cov) / np.outer(states, states) - wanted.cov
    assert np.abs(errors / deviations[:, None] / deviations[:, :, None]).max() < tolerance


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("kind", KINDS)
def test_smoother_and_filter_in_any_units(rng, kind, dtype):
    for seed in range(3):
        roots, y, filtered, smoothed, used = problem(kind, seed)
        for states, outputs in units(rng, dtype):
            model, data = roots.model(states, outputs), (y * outputs).astype(dtype)
            for run, wanted in [(asp.kalman_filter, filtered), (asp.kalman_smoother, smoothed)]:
                post = run(model, data)
                assert_close(post, wanted, states, dtype)
                found = float(post.log_likelihood) + used @ np.log(outputs)
                assert abs(found - wanted.log_likelihood) < (0.02 if dtype == np.float32 else 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [precise.repeated_exact_output, precise.conserved_quantity])
def test_single_steps_and_forecasts_in_any_units(rng, kind):
    roots, y, *_ = problem(kind, 0)
    y = np.vstack([y[:-1], np.full(OUTPUTS, np.nan)])
    wanted = precise.solve(roots, y)[0]
    for states, outputs in units(rng, np.float32):
        model, estimates = roots.model(states, outputs), []
        state = asp.kalman_init(model, dtype=np.float32)
        for row in np.float32(y * outputs)[:-1]:
            state, estimate = asp.kalman_step(model, state, row)
            estimates.append((estimate.mean, estimate.cov))
        future = asp.forecast(model, state, steps=1)
        means, covs = zip(*estimates, (future.mean[0], future.cov[0]), strict=True)
        assert_close(Dense(np.array(means), np.array(covs), 0), wanted, states, np.float32)


@pytest.mark.slow
def test_extended_smoother_over_a_batch_of_hard_and_easy_models(rng):
    @jax.jit
    @jax.vmap
    def smooth(model, y):
        return asp.extended_kalman_smoother(as_nonlinear(model), y)

    problems = [problem(kind, 0) for kind in KINDS]
    for states, outputs in units(rng, np.float32):
        models = [roots.model(states, outputs) for roots, *_ in problems]
        y = np.float32([y * outputs for _, y, *_ in problems])
        post = jax.device_get(smooth(jax.tree.map(lambda *leaves: np.stack(leaves), *models), y))
        for mean, cov, (*_, wanted, _) in zip(post.mean, post.cov, problems, strict=True):
            assert_close(Dense(mean, cov, 0), wanted, states, np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_an_exact_output_counts_once(rng, dtype):
    H = np.array([[0.3, 0.7], [1, 0]]) * ([1, 1j] if dtype == np.complex128 else 1)
    model = asp.LinearGaussian(np.eye(2), H, np.zeros((2, 2)), np.diag([0, 1]), [0, 0], np.eye(2))
    y = np.column_stack([np.ones(50), 0.4 + normal(rng, 50)]).astype(dtype)
    post = asp.kalman_smoother(model, y)
    y[1:, 0] = np.nan
    assert_same(post, dense_smoother(model, y), 1e-4)
    assert_allclose(post.cov[-1, 0, 0], 0.019537, atol=1e-6)


@pytest.mark.slow
def test_an_exact_output_stays_known_through_a_long_run_and_a_long_gap(rng):
    roots = precise.conserved_quantity(rng)
    forgetful = np.eye(STATES) - 0.1 * roots.Q @ np.linalg.pinv(roots.Q)
    roots = roots._replace(F=forgetful)
    y = np.float32(roots.draw(rng, 20_000))
    y[0, 0], y[100:10_000, 0] = np.nanmax(y[:, 0]), np.nan
    repeated = asp.kalman_filter(roots.model(), y)
    y[1:, 0] = np.nan
    assert_allclose(
        repeated.log_likelihood, asp.kalman_filter(roots.model(), y).log_likelihood, 1e-5
    )


@pytest.mark.parametrize("prior", [1, 1e4, 1e8, 1e16, 1e30])
@pytest.mark.parametrize("unit", [1, 1e-13])
def test_precise_sensors_share_a_vague_prior(prior, unit):
    model = asp.LinearGaussian(1, [[1], [1]], 0, 1e-6 * unit**2 * np.eye(2), 0, prior * unit**2)
    post = asp.kalman_filter(model, np.float32([[0.001 * unit, 0.003 * unit]]))
    assert_allclose([post.mean[0, 0] / unit, post.cov[0, 0, 0] / unit**2], [0.002, 5e-7], 2e-3)


def test_gradients_in_any_units():
    @jax.jit
    @jax.grad
    def slope(log_variance, unit):  # an exact sensor, read twice, and then a noisy one
        R = jnp.diag(jnp.array([0, jnp.exp(log_variance)])) * unit**2
        H, prior = [[0.3, 0.7], [1, 0]], jnp.eye(2) * unit**2
        model = asp.LinearGaussian(np.eye(2), H, np.zeros((2, 2)), R, [0, 0], prior)
        return asp.kalman_filter(model, np.float32([[0, np.nan], [0, 2]]) * unit).log_likelihood

    spread = 1 + 0.49 / 0.58
    for unit in np.float32([1e-16, 1, 1e16]):
        assert_allclose(slope(np.float32(0), unit), (4 / spread - 1) / spread / 2, rtol=1e-4)


@pytest.mark.slow
@both_precisions
def test_draws_and_particles_in_any_units(rng, dtype):
    roots, y, exact, *_ = problem(precise.ordinary, 0)
    runs = []
    for states, outputs in [*units(rng, dtype), (np.full(STATES, 1e-16), np.full(OUTPUTS, 1e-16))]:
        model = jax.tree.map(lambda leaf: leaf.astype(dtype), roots.model(states, outputs))
        x, observed = asp.simulate(model, steps=5, key=KEY)
        data = (y * outputs).astype(dtype)[:2]
        post = asp.particle_filter(model, data, particles=50_000, key=KEY, resample_below=0)
        found = x, observed, post.mean, post.cov
        factors = states, outputs, states, np.outer(states, states)
        runs.append([np.float64(value) / k for value, k in zip(found, factors, strict=True)])
        stderr = np.sqrt(exact.cov[:2].diagonal(0, 1, 2) / np.float64(post.effective_size)[:, None])
        assert np.all(np.abs(runs[-1][2] - exact.mean[:2]) < 5 * stderr)
        for value, first in zip(runs[-1], runs[0], strict=True):
            assert_allclose(value, first, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-16])
def test_a_large_state_does_not_excuse_false_certainty_about_a_small_one(unit):
    sizes = np.float32([1e8, 1]) * np.float32(unit)
    model = asp.SampledModel(
        lambda key: sizes, lambda key, x: x, lambda y, x: 0.0, sample_observation=lambda key, x: x
    )

    def off_by_half(model, y, variances):
        return SimpleNamespace(mean=1.5 * y, cov=np.diag(sizes**2 * np.float32(variances))[None])

    estimators = {
        "honest": functools.partial(off_by_half, variances=[0.25, 0.25]),
        "certain": functools.partial(off_by_half, variances=[0.25, 0]),
    }
    study = asp.compare_estimators(estimators, model, trials=2, steps=1)
    assert_allclose([study["honest"].nees[0], study["certain"].nees[0]], [2, np.inf], rtol=1e-5)
    assert_allclose(study["honest"].component_rmse[0], sizes / 2, rtol=1e-5)


@both_precisions
def test_stacked_system_in_any_units(rng, dtype):
    A, b, tolerance = normal(rng, 8, 4), normal(rng, 8), 2000 * np.finfo(dtype).eps
    for states, _ in units(rng, dtype):
        system = asp.StackedKalman.init(4)
        for count, (row, value) in enumerate(zip(A / states, b, strict=True), 1):
            system = system.update(row.astype(dtype), value.astype(dtype))
            assert system.determined == (count >= 4)
        assert_allclose(system.mean * 1 / states, np.linalg.lstsq(A, b)[0], atol=tolerance)
        found = np.float64(system.cov) / np.outer(states, states)
        assert_allclose(found, np.linalg.inv(A.T @ A), atol=tolerance)


def test_stacked_system_drops_old_states_of_any_size(rng):
    A, b, F = normal(rng, 2, 2), normal(rng, 2), normal(rng, 2, 2)
    for factors in [1, 1], [1e-10, 1e10], [1e16, 1]:
        system = asp.StackedKalman.init(2).update(np.float32(A * factors), np.float32(b))
        system = system.predict(np.float32(F * factors), keep=False)
        assert_allclose(system.cov, F @ np.linalg.inv(A.T @ A) @ F.T + np.eye(2), rtol=1e-3)
    assert_allclose(asp.StackedKalman.init(2).update([1, 2], 5).mean, [1, 2])  # the shortest
