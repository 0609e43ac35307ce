"""The particle filter against the Kalman filter, and resampling against its expectations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from statespace.oracles import STEPS, dense_filter, normal, random_model, with_gaps

import jaxasp as asp

KEY = jax.random.key(0)


def assert_mean(samples, wanted):
    samples = np.asarray(samples)
    stderr = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - wanted) <= 4.5 * stderr + 1e-12)


@pytest.mark.parametrize("method", ["systematic", "stratified", "multinomial", "residual"])
def test_resampling(method):
    draw = jax.jit(jax.vmap(lambda w, key: asp.resample(w, key=key, resampling=method), (None, 0)))

    def counts(weights):
        indices = np.asarray(draw(np.float32(weights), jax.random.split(KEY, 4000)))
        return (indices[..., None] == np.arange(4)).sum(axis=1)

    found = counts([0.4, 0.3, 0.2, 0.1])
    assert_mean(found, [1.6, 1.2, 0.8, 0.4])
    assert_mean(counts([0, 7, 3, 0]), [0, 2.8, 1.2, 0])
    if method == "multinomial":
        assert_mean((found - [1.6, 1.2, 0.8, 0.4]) ** 2, [0.96, 0.84, 0.64, 0.36])
    else:
        assert (counts([0.1] * 4) == 1).all()
        assert found[:, 0].min() == 1
        assert found[:, 1].min() == (method != "stratified")


@pytest.mark.slow
def test_unbiased_likelihood_and_monte_carlo_rate(rng):
    model, y = random_model(rng, 2, rank=1, varying=True), with_gaps(rng)
    model, u = (
        model.replace(observation_cov=model.observation_cov + 4 * np.eye(2)),
        0.3 * normal(rng, STEPS, 2),
    )
    exact, errors = dense_filter(model, y, u), []
    for particles in (50, 400):
        run = functools.partial(asp.particle_filter, model, y, inputs=u, particles=particles)
        post = jax.jit(jax.vmap(lambda key, run=run: run(key=key)))(jax.random.split(KEY, 300))
        assert_mean(np.exp(np.asarray(post.log_likelihood) - exact.log_likelihood), 1)
        assert_array_equal(post.resampled, np.asarray(post.effective_size) < particles / 2)
        assert 0 < np.mean(np.asarray(post.resampled)) < 1
        errors.append(particles * np.sum((np.asarray(post.mean) - exact.mean) ** 2, axis=(1, 2)))
    assert_mean(errors[0] - errors[1], 0)  # the squared error falls as 1 / particles
    assert_allclose(np.mean(np.asarray(post.cov), axis=0), exact.cov, rtol=0.02, atol=0.02)


@pytest.mark.slow
def test_complex_chunks_equal_the_whole_and_the_kalman_filter(rng):
    model, y = random_model(rng, 1, 1, dtype=complex), with_gaps(rng, 1, np.complex64)
    whole = asp.particle_filter(model, y, particles=5000, key=KEY)
    first = asp.particle_filter(model, y[:4], particles=5000, key=KEY)
    second = asp.particle_filter(model, y[4:], state=jax.tree.map(np.asarray, first.state))
    assert_allclose(np.vstack([first.mean, second.mean]), whole.mean, rtol=1e-12, atol=1e-14)
    assert whole.mean.dtype == np.complex64
    exact, stderr = dense_filter(model, y), np.asarray(whole.effective_size) ** -0.5
    assert np.all(
        np.abs(whole.mean - exact.mean)[:, 0] < 5 * stderr * np.abs(exact.cov[:, 0, 0]) ** 0.5
    )
    assert abs(whole.log_likelihood - exact.log_likelihood) < 5 * np.linalg.norm(stderr)


def test_tiny_weights_collapse_and_gaps():
    def log_density(y, state):  # unit noise, but a negative y is impossible
        return jnp.where(y < 0, -jnp.inf, jax.scipy.stats.norm.logpdf(y, state))

    model = asp.SampledModel(lambda key: 0, lambda key, state: state, log_density)
    state = asp.particle_init(model, particles=2, key=KEY)._replace(particles=np.array([[0], [1]]))

    after, estimate = asp.particle_step(model, state, 50.0, resample_below=1)
    assert_allclose(np.exp(estimate.log_weights), [np.exp(-49.5), 1])
    assert_allclose(estimate.log_likelihood, norm.logpdf(49) - np.log(2))
    assert_array_equal(after.particles, [[1], [1]])
    assert_allclose(np.exp(after.log_weights), [0.5, 0.5])

    post = asp.particle_filter(model, [np.nan, -1, 0.5], state=state, history=True)
    assert_allclose(post.step_log_likelihood, [0, -np.inf, norm.logpdf(0.5)])
    assert_array_equal(post.collapsed, [False, True, False])
    assert post.diverged
    assert_allclose(post.mean, 0.5)
    assert post.particles.shape == (3, 2, 1)


@pytest.mark.slow
def test_gradient_without_resampling(rng):
    y = with_gaps(rng, 1)

    def log_likelihood(a):
        model = asp.NonlinearGaussian(lambda x: jnp.sin(a * x), lambda x: x, a, a**2, 0, a)
        return asp.particle_filter(model, y, particles=20, key=KEY, resample_below=0).log_likelihood

    evaluate = jax.jit(jax.value_and_grad(log_likelihood))
    assert_allclose(
        evaluate(0.8)[1], (evaluate(0.8 + 1e-6)[0] - evaluate(0.8 - 1e-6)[0]) / 2e-6, 1e-6
    )


def wrapped(angle, other):
    return (angle - other + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.slow
@pytest.mark.parametrize("heading", [np.pi, -3.1, 0.0])
def test_mean_of_an_angle(heading):
    model = asp.NonlinearGaussian(wrap, wrap, 0.01, 0.04, heading, 0.04, residual=wrapped)
    offsets = np.array([0.1, -0.1, np.nan, 0.05])
    y, options = wrap(heading + offsets), {"particles": 4000, "key": KEY}
    post = asp.particle_filter(model, y, **options, state_residual=wrapped)
    exact = dense_filter(asp.LinearGaussian(1, 1, 0.01, 0.04, 0, 0.04), offsets[:, None])
    stderr = np.asarray(post.effective_size) ** -0.5
    errors = wrapped(post.mean, heading + exact.mean)[:, 0] / exact.cov[:, 0, 0] ** 0.5
    assert np.all(np.abs(errors) < 5 * stderr)
    assert np.all(np.abs(post.cov / exact.cov - 1)[:, 0, 0] < 5 * np.sqrt(2) * stderr)
    _, estimate = asp.particle_step(model, post.state, None, state_residual=wrapped)
    assert abs(wrapped(estimate.mean[0], post.mean[-1, 0])) < 0.02


def wrap(angle):
    return wrapped(angle, 0)
