import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statespace.oracles import as_nonlinear, assert_same, dense_smoother, random_model, with_gaps

import jaxasp as asp

PENDULUM = asp.NonlinearGaussian(
    lambda x: jnp.array([x[0] + 0.3 * x[1], x[1] - 0.5 * jnp.sin(x[0])]),
    lambda x: jnp.abs(x[0]) + x[1] ** 2,
    np.diag([0.01, 0.1]),
    0.2,
    [1, 0],
    [[0.5, 0.1], [0.1, 0.3]],
)
Y = np.array([1.2, 0.4, 0.9, 1.5])


def textbook(model, y, alpha, beta, kappa):
    """Weighted sums over the points, and the smoother's gain by an inverse."""
    scale = alpha**2 * (2 + kappa)
    weights = np.array([scale - 2, 0.5, 0.5, 0.5, 0.5]) / scale

    def transform(function, mean, cov, noise):
        root = np.linalg.cholesky(scale * cov).T
        steps = np.vstack([0 * mean, root, -root])
        values = np.array([np.atleast_1d(function(mean + step)) for step in steps])
        errors = values - weights @ values
        weighed = errors * (weights + np.eye(5)[0] * (1 - alpha**2 + beta))[:, None]
        return weights @ values, errors.T @ weighed + noise, steps.T @ weighed

    mean, cov, kept = model.initial_mean, model.initial_cov, []
    for value in y:
        expected, S, C = transform(model.observation, mean, cov, model.observation_cov)
        filtered = mean + C / S @ (value - expected), cov - C / S @ C.T
        mean, cov, C = transform(model.transition, *filtered, model.process_cov)
        kept.append((*filtered, mean, cov, C @ np.linalg.inv(cov)))
    smoothed = []
    for own, own_cov, ahead, ahead_cov, J in reversed(kept):
        mean, cov = own + J @ (mean - ahead), own_cov + J @ (cov - ahead_cov) @ J.T
        smoothed.insert(0, (mean, cov))
    return map(np.array, zip(*smoothed, strict=True))


def test_equals_the_textbook_sums():
    for alpha, beta, kappa in (1, 2, 0), (0.1, 2, 0), (1, 0, 1):
        post = asp.unscented_kalman_smoother(PENDULUM, Y, alpha=alpha, beta=beta, kappa=kappa)
        mean, cov = textbook(PENDULUM, Y, alpha, beta, kappa)
        assert_allclose(post.mean, mean, 1e-9)
        assert_allclose(post.cov, cov, 1e-9)


@pytest.mark.slow
def test_derivatives_equal_differences_of_the_textbook():
    def smoothed(noise):
        post = asp.unscented_kalman_smoother(PENDULUM.replace(observation_cov=noise), Y)
        return post.mean, post.cov

    ends = (textbook(PENDULUM.replace(observation_cov=0.2 + h), Y, 1, 2, 0) for h in (1e-6, -1e-6))
    for slope, ahead, behind in zip(jax.jvp(smoothed, [0.2], [1.0])[1], *ends, strict=True):
        assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_is_the_kalman_smoother_on_a_singular_linear_model(rng, dtype):
    model = random_model(rng, rank=1, dtype=np.result_type(dtype, float))
    y, tolerance = with_gaps(rng, dtype=dtype), 1e-4 if dtype is np.float32 else 1e-9
    post = asp.unscented_kalman_smoother(as_nonlinear(model), y)
    assert_same(post, dense_smoother(model, y), tolerance)


def test_angles_that_the_model_wraps():
    def turn(angle, other=0):
        return (angle - other + jnp.pi) % (2 * jnp.pi) - jnp.pi

    model = asp.NonlinearGaussian(turn, turn, 0.01, 0.04, 3.1, 0.04, residual=turn)
    post = asp.unscented_kalman_filter(model, [3.1, 3.3 - 2 * np.pi], state_residual=turn)
    assert_allclose(post.mean[:, 0], [3.1, 3.1 + 0.2 * 3 / 7])
    assert_allclose(post.cov[:, 0, 0], [0.02, 0.04 * 3 / 7])


@pytest.mark.parametrize(
    "settings, words",
    [({"alpha": 0}, "alpha"), ({"kappa": -2}, "kappa"), ({"beta": 0, "kappa": -1}, "negative")],
)
def test_bad_sigma_points(settings, words):
    with pytest.raises(ValueError, match=words):
        asp.unscented_kalman_filter(PENDULUM, Y, **settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:float32 cannot resolve")
@pytest.mark.parametrize("alpha", [1, 0.1, 1e-3])
def test_a_far_track_in_float32_is_right_or_flagged(rng, alpha):
    F, flags = np.float32([[1, 1], [0, 1]]), []
    functions = lambda x: F @ x, lambda x: x[:1]
    for position in 10.0 ** np.arange(-1, 6):
        rest = np.diag([0, 1e-6]), 1, [position, 0], np.eye(2)
        y = position + rng.normal(size=600)
        exact = asp.kalman_filter(asp.LinearGaussian(F, [[1, 0]], *rest), y)
        found = asp.unscented_kalman_filter(
            asp.NonlinearGaussian(*functions, *rest), np.float32(y), alpha=alpha
        )
        flags.append(bool(found.unresolved))
        apart = abs(found.mean[-1] - exact.mean[-1]) / np.sqrt(np.diag(exact.cov[-1]))
        assert flags[-1] or (np.allclose(found.cov[-1], exact.cov[-1], 0.1, 0) and max(apart) < 0.3)
    assert alpha < 0.1 or flags[:4] == [False] * 4
