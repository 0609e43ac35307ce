"""SlidingRLS against least squares on its window."""

import jax
import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import TAPS, rows
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp


def fitted(u, d, taps, window, end):
    A = rows(np.float64(u[end - window - taps : end]), taps)[-window:]
    return np.linalg.lstsq(A, np.float64(d[end - window : end]))[0]


@pytest.mark.slow
@pytest.mark.parametrize("window", [TAPS, 7, 40])
def test_it_is_least_squares_on_the_last_rows_that_have_a_value(signals, window):
    u, d = signals
    d[5::9] = np.nan
    found = asp.adapt(asp.SlidingRLS(window), u, d, TAPS, history=True).history[~np.isnan(d)]
    A, b = rows(u)[~np.isnan(d)], d[~np.isnan(d)]
    for end in range(2 * TAPS + 2, len(b)):
        last = slice(max(end - window, 0), end)
        assert_allclose(found[end - 1], np.linalg.lstsq(A[last], b[last])[0], atol=1e-7)


def test_a_regularization_gives_ridge_regression_about_the_initial_weights(signals, rng):
    (u, d), start = signals, gaussian(rng, TAPS, complex)
    found = asp.adapt(asp.SlidingRLS(3, 0.5), u, d, TAPS, weights=start, history=True).history
    for end in range(1, len(d)):
        A, b = rows(u)[max(end - 3, 0) : end], d[max(end - 3, 0) : end]
        change = np.linalg.solve(A.conj().T @ A + 0.5 * np.eye(TAPS), A.conj().T @ (b - A @ start))
        assert_allclose(found[end - 1], start + change, atol=1e-9)


@pytest.mark.optimised
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_a_million_float32_samples(rng, transform):
    u = lfilter([1], [1, -0.9], rng.normal(size=10**6))
    u, d = np.float32([u, lfilter(rng.normal(size=8), 1, u) + rng.normal(size=len(u))])
    weights = transform(lambda u, d: asp.adapt(asp.SlidingRLS(100), u, d, 8).weights)(u, d)
    assert_allclose(weights, fitted(u, d, 8, 100, len(u)), atol=5e-5)


def test_loud_passages_tones_and_silence_leave_no_trace(rng):
    time = np.arange(500)
    passages = [1e3, 1e-2, 1, 0, 1, "tone", 1e-3, 1e2, 1]
    u = [np.sin(0.3 * time) if x == "tone" else x * rng.normal(size=500) for x in passages]
    noise = np.concatenate([0.05 * x.std() * rng.normal(size=500) for x in u])
    u = lfilter([1], [1, -0.9], np.concatenate(u))
    u, d = np.float32([u, lfilter(rng.normal(size=16), 1, u) + noise])
    fit = asp.adapt(asp.SlidingRLS(64), u, d, 16, history=True)
    assert not fit.diverged and abs(fit.history).max() < 1e4
    for i in (0, 1, 2, 4, 6, 7, 8):
        for end in 500 * i + np.array([200, 300, 500]):
            assert_allclose(fit.history[end - 1], fitted(u, d, 16, 64, end), atol=1e-3)


def test_each_signal_of_a_batch_refits_when_it_must(rng):
    level = np.where(np.arange(400) < rng.integers(50, 250, (16, 1)), 1e4, 1)
    u, d = np.float32(level * rng.normal(size=(2, 16, 400)))
    wanted = [fitted(*pair, 3, 30, 400) for pair in zip(u, d, strict=True)]
    for fast in (True, False):
        with asp.fast_forms(fast):
            found = jax.vmap(lambda u, d: asp.adapt(asp.SlidingRLS(30), u, d, 3).weights)(u, d)
        assert_allclose(found, wanted, atol=1e-4)


def test_a_window_shorter_than_the_weights_is_refused():
    with pytest.raises(ValueError, match="window=3 has too few rows to fix 4 weights"):
        asp.adapt(asp.SlidingRLS(3), [1], [1], 4)
