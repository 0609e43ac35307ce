"""A dtype that is too coarse for the noise is reported, and one that is fine enough is not."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

KEY, NOISE, STEPS = jax.random.key(0), 0.02, 200
pytestmark = pytest.mark.filterwarnings("error")


def track(start, dtype=np.float32):
    """A position that moves 0.1 a step, at a speed of 1."""
    model = asp.LinearGaussian(
        [[1, 0.1], [0, 1]], [1, 0], np.diag([0, 1e-6]), NOISE**2, [start, 1], 0.01 * np.eye(2)
    )
    y = start + 0.1 * np.arange(STEPS) + NOISE * np.random.default_rng(0).normal(size=STEPS)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), (model, y))


CALLS = {
    "filter": asp.kalman_filter,
    "smoother": asp.kalman_smoother,
    "step": lambda model, y: asp.kalman_step(model, asp.kalman_init(model), y[0]),
    "particles": lambda model, y: asp.particle_filter(model, y, particles=8, key=KEY),
    "simulate": lambda model, y: asp.simulate(model, steps=2, key=KEY),
    "study": lambda model, y: asp.compare_estimators({}, model, trials=2, steps=2),
    "stacked": lambda model, y: asp.StackedKalman.init(1).update([1 / NOISE], y[:1] / NOISE),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_warns_of_noise_below_the_spacing_of_the_numbers(call):
    with pytest.warns(UserWarning, match="float32 cannot resolve the noise.*offset") as caught:
        call(*track(6e6))
    assert caught[0].filename.endswith("test_resolution.py")
    call(*track(10))


@pytest.mark.slow
def test_an_estimate_is_either_honest_or_flagged():
    run, flags = jax.jit(asp.kalman_filter), []
    for start in np.geomspace(1, 1e8, 33):
        post = run(*track(start))
        flags.append(bool(post.unresolved))
        assert post.unresolved or abs(post.mean[-1, 1] - 1) < 3 * post.cov[-1, 1, 1] ** 0.5
    assert not any(flags[:12]) and all(flags[-12:])
    assert_allclose(asp.kalman_filter(*track(6e6, np.float64)).mean[-1, 1], 1, atol=0.01)


def test_a_small_difference_of_large_states_is_flagged_too():
    model, y = track(0)
    model = model.replace(transition=np.eye(2), observation=[1, -1], initial_mean=[6e6, 6e6])
    with pytest.warns(UserWarning, match="cannot resolve"):
        assert asp.kalman_filter(model, y).unresolved


def test_a_precise_sensor_of_a_restless_state_needs_no_warning():
    model, y = track(1000)
    model = model.replace(process_cov=np.eye(2), observation_cov=1e-12)
    assert_allclose(asp.kalman_filter(model, y).mean[:, 0], y, rtol=1e-6)


def test_warns_of_a_variance_that_underflows():
    model, y = track(0)
    with pytest.warns(UserWarning, match="observation_cov holds the variance 1e-50"):
        asp.kalman_filter(model.replace(observation_cov=1e-50, process_cov=np.eye(2)), y)
