"""Inputs on which the textbook recursions overflow, stall or divide by zero."""

import numpy as np
import pytest
from catalogue import recording
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp

LEAST_SQUARES = [asp.RLS, asp.QRRLS]


def respond(rng, plant, u, dtype, scale=1.0):
    d = lfilter(plant, 1, u) + 1e-3 * rng.normal(size=len(u))
    return (scale * u).astype(dtype), (scale * d).astype(dtype)


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x, float))))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("level", [0, 1], ids=["silence", "constant"])
@pytest.mark.parametrize("lead", [0, 20])
@pytest.mark.parametrize(
    "algorithm",
    [asp.RLS(0.9), asp.RLS(0.9, 1e-2), asp.QRRLS(0.9), asp.ReducedRankRLS(None, None, 0.9)],
)
def test_recovers_from_unexcited_input_at_any_scale(rng, algorithm, lead, level, dtype):
    plant = [1, 0.5]
    u = np.concatenate([rng.normal(size=lead), np.full(7020 - lead, level), rng.normal(size=400)])
    for scale in (1e-8, 1e-3, 1, 32768, 1e9):
        fit = asp.adapt(algorithm, *respond(rng, plant, u, dtype, scale), taps=2)
        assert not fit.diverged, scale
        assert_allclose(fit.weights, plant, atol=2e-3, err_msg=str(scale))


@pytest.mark.slow
@pytest.mark.parametrize("kind", LEAST_SQUARES)
@pytest.mark.parametrize("scale", [1e-6, 1, 32768])
@pytest.mark.optimised
def test_a_long_tone_in_float32(rng, kind, scale):
    plant, length = rng.normal(size=16) / 4, 1_000_000 if kind is asp.RLS else 100_000
    u = np.concatenate(
        [rng.normal(size=200), np.sin(0.3 * np.arange(length)), rng.normal(size=2000)]
    )
    fit = asp.adapt(kind(0.99), *respond(rng, plant, u, "float32", scale), taps=16)
    assert rms(fit.error[200:-2000]) / scale < 1.1e-3
    assert np.abs(fit.error[200:]).max() / scale < 0.2  # nor is there a large burst after it
    assert_allclose(fit.weights, plant, atol=1e-3)


@pytest.mark.parametrize("kind", LEAST_SQUARES)
def test_still_tracks_during_a_tone(rng, kind):
    u = np.sin(0.3 * np.arange(20_000)).astype("float32")
    d = u * np.where(np.arange(20_000) < 18_000, 1, -1).astype("float32")
    assert rms(asp.adapt(kind(0.99), u, d, taps=4).error[-200:]) < 1e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_no_drift_over_two_million_float32_samples(rng):
    u, d, plant = recording(rng, 2_000_000, 8, "float32")
    rls = asp.RLS(0.999)
    fit = asp.adapt(rls, u, d, taps=8)
    A = np.asarray(asp.delay_rows(u[-20_000:], 8), float)
    exact = np.linalg.inv(A.T * 0.999 ** np.arange(20_000)[::-1] @ A)
    assert_allclose(rls.inverse_correlation(fit.state), exact, atol=1e-6)  # entries are near 1e-3
    assert_allclose(fit.weights, plant, atol=2e-4)


def test_rls_is_the_textbook_recursion_on_strongly_coloured_input(rng):
    u = lfilter([1], [1, -1.98, 0.99], rng.normal(size=3000))
    u[1500:] *= 1e-3
    u, d = respond(rng, rng.normal(size=8), u, "float64")
    A, weight = np.asarray(asp.delay_rows(u, 8)), 0.99 ** (np.arange(3000)[::-1] / 2)
    exact = np.linalg.lstsq(A * weight[:, None], d * weight)[0]
    assert_allclose(asp.adapt(asp.RLS(0.99), u, d, taps=8).weights, exact, atol=1e-8)


@pytest.mark.parametrize("scale", [1, 32768, 1e9])
def test_kalman_stays_positive_on_loud_float32_input(rng, scale):
    u, d, plant = recording(rng, 2000, 16, "float32")
    fit = asp.adapt(asp.Kalman(0), u * np.float32(scale), d * np.float32(scale), taps=16)
    assert_allclose(fit.weights, plant, atol=1e-3)
    assert np.linalg.eigvalsh(np.asarray(fit.state.memory, float))[0] > 0


def test_nlms_at_the_extremes():
    loud = np.array([200], np.int16)
    assert_allclose(asp.adapt(asp.NLMS(1), loud, loud, taps=1).weights, [1])
    assert_allclose(asp.adapt(asp.NLMS(0.5, 1e-6), [1e-8], [1e-3], taps=1).weights, [5e-6])
    assert_allclose(asp.adapt(asp.NLMS(1, 0), [1, 0, 1], [2, 0, 2], 1, history=True).history, 2)
