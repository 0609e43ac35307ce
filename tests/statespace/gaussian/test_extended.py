"""Extended filters against the linear filter, a textbook EKF and Gaussian quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from statespace.oracles import (
    as_nonlinear,
    assert_same,
    dense_filter,
    dense_smoother,
    normal,
    random_model,
    with_gaps,
)

import jaxasp as asp


@pytest.mark.slow
@pytest.mark.parametrize(("order", "dtype"), [(1, np.float32), (2, np.complex128)])
def test_linear_model_gives_the_kalman_answer(rng, order, dtype):
    model, y = random_model(rng, 2, dtype=dtype), with_gaps(rng, dtype=dtype)
    tolerance = 1000 * np.finfo(dtype).eps
    filtered = asp.extended_kalman_filter(as_nonlinear(model), y, order=order)
    assert_same(filtered, dense_filter(model, y), tolerance)
    smoothed = asp.extended_kalman_smoother(as_nonlinear(model), y, order=order)
    assert_same(smoothed, dense_smoother(model, y), tolerance)
    assert filtered.mean.dtype == smoothed.cov.dtype == dtype


def test_pendulum_equals_the_textbook_recursions(rng):
    def swing(x, u, xp=jnp):
        return xp.array([x[0] + 0.3 * x[1], x[1] - 0.3 * xp.sin(x[0]) + u])

    Q, y, u = np.diag([0.01, 0.1]), normal(rng, 8), normal(rng, 8)
    model = asp.NonlinearGaussian(swing, lambda x, u: jnp.sin(x[0]), Q, 0.5, [1, 0], np.eye(2))
    x, P, steps = np.array([1.0, 0]), np.eye(2), []
    for t in range(8):
        H = np.array([np.cos(x[0]), 0])
        K = P @ H / (H @ P @ H + 0.5)
        x, P = x + K * (y[t] - np.sin(x[0])), P - np.outer(K, H @ P)
        F = np.array([[1, 0.3], [-0.3 * np.cos(x[0]), 1]])
        steps.append((x, P, F, swing(x, u[t], np), F @ P @ F.T + Q))
        x, P = steps[-1][3:]
    post = asp.extended_kalman_smoother(model, y, inputs=u)
    for t, (mean, cov, F, next_mean, next_cov) in reversed(list(enumerate(steps))):
        J = cov @ F.T @ np.linalg.inv(next_cov)
        x, P = mean + J @ (x - next_mean), cov + J @ (P - next_cov) @ J.T
        assert_allclose(post.mean[t], x)
        assert_allclose(post.cov[t], P)


def test_second_order_has_the_exact_moments_of_a_quadratic():
    def quadratic(x):
        return jnp.array([x[0] * x[1] + x[0], x[1] ** 2 - 0.5 * x[0] ** 2])

    mean, P, noise = np.array([1.0, -2]), np.array([[2, 0.6], [0.6, 1]]), np.diag([0.1, 0.2])
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    grid = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    values = np.asarray(quadratic(mean[:, None] + np.linalg.cholesky(P) @ grid))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    wanted = values @ weights, np.cov(values, aweights=weights, ddof=0) + noise

    model = asp.NonlinearGaussian(quadratic, quadratic, noise, noise, mean, P)
    future = asp.forecast(model, asp.kalman_init(model), steps=2, order=2)
    assert_allclose(future.observation_mean[0], wanted[0])
    assert_allclose(future.observation_cov[0], wanted[1])
    assert_allclose(future.mean[1], wanted[0])
    assert_allclose(future.cov[1], wanted[1])


@pytest.mark.slow
def test_second_order_gradient_reaches_bound_numbers(rng):
    y = with_gaps(rng, 1)

    def log_likelihood(a):
        transition = Partial(lambda a, x: jnp.sin(a * x), a)
        model = asp.NonlinearGaussian(transition, jnp.exp, a**2, 1, 0.5, a)
        return asp.extended_kalman_filter(model, y, order=2).log_likelihood

    sweep = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))
    values, slopes = sweep(0.7 + np.array([-1e-6, 0, 1e-6]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)


def test_heading_across_north():
    def wrapped(y, predicted):
        return (y - predicted + 180) % 360 - 180

    model = asp.NonlinearGaussian(lambda x: x, lambda x: x, 0, 1, 359, 1, residual=wrapped)
    post = asp.extended_kalman_filter(model, [1])
    assert_allclose([post.innovation[0, 0], wrapped(post.mean[0, 0], 0)], [2, 0], atol=1e-12)
