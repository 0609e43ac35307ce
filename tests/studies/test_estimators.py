"""Simulation and estimator studies against what the Kalman filter promises."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statespace.oracles import STEPS, dense_filter, normal, random_model

import jaxasp as asp


@pytest.mark.slow
def test_kalman_filter_is_consistent_on_simulated_data(rng):
    model, u = random_model(rng, 2, varying=True), normal(rng, STEPS, 2)
    study = asp.compare_estimators(
        {"KF": asp.kalman_filter}, model, trials=2000, steps=STEPS, inputs=u
    )
    scores, cov = study["KF"], dense_filter(model, np.zeros((STEPS, 2)), u).cov
    variances = cov.diagonal(0, 1, 2)
    assert np.all(np.abs(scores.nees - 2) < 4 * scores.nees_stderr)
    assert np.all(np.abs(scores.rmse - variances.sum(1) ** 0.5) < 4 * scores.rmse_stderr)
    assert_allclose(scores.component_rmse, variances**0.5, rtol=4 / np.sqrt(2 * 2000))
    assert_allclose(scores.nees_stderr, 2 / np.sqrt(2000), rtol=0.15)  # χ²(2) has deviation 2
    assert scores.diverged == 0


@pytest.mark.slow
def test_trials_are_reproducible_and_failures_are_counted():
    model = asp.SampledModel(
        jax.random.normal, lambda key, x: x, lambda y, x: 0.0, sample_observation=lambda key, x: x
    )

    def fragile(model, y, key):  # off by a random amount, and NaN for a negative state
        mean = jnp.sqrt(y) ** 2 + jax.random.uniform(key)
        return SimpleNamespace(mean=mean, cov=jnp.where(y > 1, 0.0, 0.25)[..., None])

    few, many = (
        asp.compare_estimators({"it": fragile}, model, trials=trials, steps=2)["it"]
        for trials in (20, 100)
    )
    assert_allclose(few.trial_mse, many.trial_mse[:20], rtol=1e-12)
    assert 25 < many.diverged == np.isnan(many.trial_mse).sum() < 75
    assert_allclose(many.rmse**2, np.nanmean(many.trial_mse))
    certain = np.isinf(many.trial_nees)
    assert 0 < certain.sum() < 35
    assert_allclose(many.trial_nees[~certain], 4 * many.trial_mse[~certain])


@pytest.mark.slow
def test_a_state_that_is_still_diffuse_is_no_divergence():
    def diffuse(model, y):
        return asp.unscented_kalman_filter(model.replace(initial_cov="diffuse"), y)

    model = asp.LinearGaussian([[1, 1], [0, 1]], [1, 0], np.eye(2), 1, [0, 0], np.eye(2))
    [scores] = asp.compare_estimators({"diffuse": diffuse}, model, 320, 3).values()
    assert scores.diverged == 0
    assert np.all(abs(scores.nees - [1, 2, 2]) < 4 * scores.nees_stderr)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-25, 1e18])
def test_errors_whose_squares_leave_float32_are_summed(unit):
    model = asp.SampledModel(
        lambda key: jax.random.normal(key, (2,), "float32"),
        lambda key, x: x,
        lambda y, x: 0.0,
        sample_observation=lambda key, x: x,
    )

    def blind(model, y):
        return SimpleNamespace(mean=0 * y, cov=jnp.eye(2, dtype="float32") + 0 * y[:, None])

    def scores(unit):
        options = {"residual": lambda x, mean: (x - mean) * np.float32([unit, 99 * unit])}
        return asp.compare_estimators({"": blind}, model, 50, 3, **options)[""]

    found, expected = scores(unit), scores(1)
    for name in ("rmse", "rmse_stderr", "component_rmse"):
        assert_allclose(getattr(found, name) / unit, getattr(expected, name), rtol=1e-5)
    squares = expected.trial_mse
    assert_allclose(expected.rmse**2, squares.mean(), rtol=1e-5)
    assert_allclose(2 * expected.rmse * expected.rmse_stderr, squares.std(ddof=1) / 50**0.5, 1e-5)
