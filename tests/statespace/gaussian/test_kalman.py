"""The linear filter and smoother against dense algebra, peers and known values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statespace.oracles import (
    STEPS,
    assert_same,
    dense_filter,
    dense_smoother,
    normal,
    random_model,
    with_gaps,
)

import jaxasp as asp


@pytest.mark.slow
@pytest.mark.parametrize("rank", [3, 1, 0])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
def test_equals_dense_conditioning(rng, dtype, rank):
    wide = np.result_type(dtype, np.float64)
    model, y = random_model(rng, rank=rank, dtype=wide), with_gaps(rng, dtype=dtype)
    pairs = [(asp.kalman_smoother, dense_smoother), (asp.kalman_filter, dense_filter)]
    for run, dense in pairs if dtype == np.float64 else pairs[:1]:  # smoothing filters first
        post = run(model, y)
        assert_same(post, dense(model, y), 1e-10 if dtype == wide else 1e-4)
        assert post.mean.dtype == post.cov.dtype == post.state.root.dtype == dtype
        assert post.log_likelihood.dtype == y.real.dtype
        assert not post.diverged


def test_large_model(rng):
    model, y = random_model(rng, 34, 5, rank=20), with_gaps(rng, 5)
    assert_same(asp.kalman_smoother(model, y), dense_smoother(model, y))


@pytest.mark.peers
def test_time_varying_with_inputs_equals_statsmodels(rng):
    statsmodels = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    model, y, u = random_model(rng, varying=True), with_gaps(rng), normal(rng, STEPS, 2)
    peer = statsmodels.KalmanSmoother(2, 3, selection=np.eye(3))
    peer.bind(y)
    peer.initialize_known(model.initial_mean, model.initial_cov)
    for name, value in {
        "transition": model.transition,
        "design": model.observation,
        "state_cov": model.process_cov,
        "obs_cov": model.observation_cov,
        "state_intercept": np.einsum("tij,tj->ti", model.control, u),
        "obs_intercept": np.einsum("tij,tj->ti", model.feedthrough, u),
    }.items():
        peer[name] = np.moveaxis(value, 0, -1)
    wanted = peer.smooth()
    filtered, smoothed = (
        run(model, y, inputs=u) for run in (asp.kalman_filter, asp.kalman_smoother)
    )
    for ours, theirs in [
        (filtered.mean, wanted.filtered_state),
        (filtered.cov, wanted.filtered_state_cov),
        (filtered.innovation, wanted.forecasts_error),
        (filtered.innovation_cov, wanted.forecasts_error_cov),
        (filtered.step_log_likelihood, wanted.llf_obs),
        (smoothed.mean, wanted.smoothed_state),
        (smoothed.cov, wanted.smoothed_state_cov),
    ]:
        assert_allclose(ours, np.moveaxis(theirs, -1, 0), atol=1e-9)
    assert_same(smoothed, dense_smoother(model, y, u))


@pytest.mark.peers
def test_equals_filterpy(rng):
    model, y = random_model(rng), normal(rng, STEPS, 2)
    y[[0, 4, 5]] = np.nan
    peer = pytest.importorskip("filterpy.kalman").KalmanFilter(dim_x=3, dim_z=2)
    peer.x, peer.P, peer.F = model.initial_mean, model.initial_cov, model.transition
    peer.H, peer.Q, peer.R = model.observation, model.process_cov, model.observation_cov
    rows = [None if np.isnan(row[0]) else row for row in y]
    filtered = peer.batch_filter(rows, update_first=True)[:2]
    smoothed = peer.rts_smoother(*filtered)
    for run, wanted in [(asp.kalman_filter, filtered), (asp.kalman_smoother, smoothed)]:
        assert_allclose(run(model, y).mean, wanted[0], atol=1e-10)
        assert_allclose(run(model, y).cov, wanted[1], atol=1e-10)


@pytest.mark.peers
def test_nile(nile):
    model = asp.LinearGaussian(1, 1, 1469.1, 15099, 0, 1e7)
    post = asp.kalman_filter(model, nile)
    found = post.log_likelihood, post.mean[-1, 0], post.cov[-1, 0, 0]
    assert_allclose(found, [-641.5855784594, 798.3702926, 4032.157942], rtol=1e-9)


def test_one_component_missing():
    model = asp.LinearGaussian(*[np.eye(2)] * 4, np.zeros(2), np.eye(2))
    post = asp.kalman_filter(model, [[2, np.nan]])
    assert_allclose(post.mean, [[1, 0]])
    assert_allclose(post.cov, [np.diag([0.5, 1])])
    assert_allclose(post.log_likelihood, -2.2655, atol=5e-5)


def test_precise_sensor_in_float32():
    post = asp.kalman_filter(asp.LinearGaussian(1, 1, 0, 1e-4, 0, 1e4), np.float32([[1]]))
    assert post.cov.dtype == np.float32
    assert_allclose(post.cov, 1e-4, rtol=1e-5)


def test_complex_observation_matrix():
    post = asp.kalman_filter(asp.LinearGaussian(1, 1j, 0, 2, 0, 1), [[3j]])
    assert_allclose([post.mean[0, 0], post.cov[0, 0, 0]], [1, 2 / 3])


@pytest.mark.slow
def test_long_ill_conditioned_run_in_float32(rng):
    model = asp.LinearGaussian(
        [[1, 1], [0, 1]], [1, 0], np.diag([0, 1e-8]), 1e-4, [0, 0], 1e4 * np.eye(2)
    )
    y = 0.01 * normal(rng, 50_000, dtype=np.float32)
    narrow, wide = asp.kalman_smoother(model, y), asp.kalman_smoother(model, y.astype(float))
    assert np.linalg.eigvalsh(np.float64(narrow.cov)).min() > 0
    assert_allclose(narrow.cov.diagonal(0, 1, 2), wide.cov.diagonal(0, 1, 2), rtol=1e-2)
    assert_allclose(narrow.log_likelihood, wide.log_likelihood, rtol=1e-6)


@pytest.mark.parametrize(
    ("F", "Q", "R"),
    [
        ([[0, 1], [0, 0]], np.outer([1, 0.4], [1, 0.4]), 0),  # a moving average, seen exactly
        ([[0.1, 0.1], [0, 0.02]], np.zeros((2, 2)), 1),  # the covariance underflows
    ],
)
def test_smoother_when_the_prediction_tends_to_singular(rng, F, Q, R):
    model, y = asp.LinearGaussian(F, [1, 0], Q, R, [0, 0], np.eye(2)), normal(rng, 80, 1)
    assert_same(asp.kalman_smoother(model, np.float32(y)), dense_smoother(model, y), 1e-5)


def test_repeated_exact_sensor_is_used_once(rng):
    model, y = random_model(rng), normal(rng, STEPS, 1)
    row = model.observation[:1]
    twice = model.replace(observation=np.vstack([row, 3 * row]), observation_cov=np.zeros((2, 2)))
    once = model.replace(observation=row, observation_cov=0)
    assert_same(asp.kalman_smoother(twice, y * [1, 3]), dense_smoother(once, y))


def test_units_of_the_states_do_not_matter(rng):
    model, y, units = random_model(rng, rank=2), with_gaps(rng), np.array([1e-8, 1, 1e8])
    square = np.outer(units, units)
    scaled = asp.LinearGaussian(
        model.transition * np.outer(units, 1 / units),
        model.observation / units,
        model.process_cov * square,
        model.observation_cov,
        model.initial_mean * units,
        model.initial_cov * square,
    )
    post = asp.kalman_smoother(scaled, y)
    post = post.replace(mean=post.mean / units[None], cov=post.cov / square)
    assert_same(post, dense_smoother(model, y))


def test_forecast(rng):
    model, y = random_model(rng), with_gaps(rng)
    future = asp.forecast(model, asp.kalman_filter(model, y).state, steps=3)
    mean, cov, _ = dense_smoother(model, np.vstack([y, np.full((3, 2), np.nan)]))
    mean, cov, H = mean[-3:], cov[-3:], model.observation
    wanted = mean, cov, mean @ H.T, H @ cov @ H.T + model.observation_cov
    for found, value in zip(jax.tree.leaves(future), wanted, strict=True):
        assert_allclose(found, value, atol=1e-10)


def test_failure_is_reported(rng):
    model, y = random_model(rng), with_gaps(rng)
    assert asp.kalman_filter(model.replace(transition=1e200 * np.eye(3)), y).diverged
    # Rebuilt as a pytree, as an optimiser would, a model skips its checks.
    negative = jax.tree.map(lambda leaf: -leaf if leaf is model.process_cov else leaf, model)
    assert asp.kalman_filter(negative, y).diverged
