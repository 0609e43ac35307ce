"""Equalisation, prediction and noise cancellation, against least squares on their own data."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxasp as asp

PROBLEMS = [
    asp.ChannelEqualization(7, 20),
    asp.ChannelEqualization(5, 15, channel=[1, 0.5j, 0.2], symbols="16-qam", delay=1),
    asp.LinearPrediction(3),
    asp.LinearPrediction(2, ar=[0.5j, 0.2, -0.3j], horizon=2),
    asp.NoiseCancellation(6),
    asp.NoiseCancellation(2, 0, path=[1, 0.5j, 0.3]),
]


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
def test_least_squares_finds_the_stated_optimum(problem):
    steps = 40_000
    data = asp.replay(problem, 3, steps=steps)
    A = scipy.linalg.toeplitz(data.input, np.r_[data.input[0], data.past[::-1]])
    found = np.linalg.lstsq(A, data.desired)[0]
    # Errors that are correlated in time widen the usual standard error by up to √horizon.
    stderr = np.sqrt(2 * problem.minimum_mse * np.diag(np.linalg.inv(A.conj().T @ A)).real)
    assert np.all(np.abs(found - problem.optimum) < 4 * stderr)
    assert_allclose(data.noise, data.desired - A @ problem.optimum, atol=1e-12)
    batches = np.mean(np.abs(data.noise).reshape(40, -1) ** 2, axis=1)
    assert (
        abs(batches.mean() - problem.minimum_mse) < 4 * batches.std() / 40**0.5 + 1e-3 * batches[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS[::2])
def test_a_study_starts_stationary_and_rls_nears_the_minimum(problem):
    curves = asp.monte_carlo(asp.RLS(), problem, trials=512, steps=300)["RLS"]
    power = np.mean(asp.replay(problem, 0, steps=40_000).desired ** 2)
    assert abs(curves.mse[0] - power) < 4 * curves.mse_stderr[0] + 0.05 * power
    assert_allclose(curves.steady_state / problem.minimum_mse, 1 + problem.taps / 270, rtol=0.04)


def test_cma_opens_the_eye_without_the_symbols():
    problem = asp.ChannelEqualization(symbols="qpsk")
    curves = asp.monte_carlo(asp.CMA(0.005), problem, trials=16, steps=3000)["CMA"]
    assert curves.mse[:20].mean() > 0.1 and curves.steady_state < 0.02


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: asp.ChannelEqualization(3, delay=5), "delay must be at most 4"),
        (lambda: asp.ChannelEqualization(symbols="qam16"), "symbols must be one of"),
        (lambda: asp.ChannelEqualization(channel=[0, 0]), "channel must have a nonzero"),
        (lambda: asp.ChannelEqualization(snr_db=[10, 20]), "use asp.grid"),
        (lambda: asp.LinearPrediction(ar=1.1), "unstable"),
        (lambda: asp.LinearPrediction(horizon=0), "horizon must be at least 1"),
        (lambda: asp.NoiseCancellation(frequency=50), "frequency must be .* below 0.5"),
    ],
)
def test_a_mistake_says_what_to_do(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
