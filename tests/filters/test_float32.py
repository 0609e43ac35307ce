"""Silence, tones and long runs, on which the textbook recursions overflow or drift."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x, float))))


def respond(rng, plant, u, dtype="float32", scale=1.0):
    d = lfilter(plant, 1, u) + 1e-3 * rng.normal(size=len(u))
    return (scale * u).astype(dtype), (scale * d).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        asp.LatticeRLS(0.9),
        asp.LatticeRLS(0.9, 1e-2),
        asp.DCTLMS(0.2, 0),
        asp.FDAF(4, 0.5, 0),
        asp.FDKalman(4),
        asp.IPNLMS(0.2, 0),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
@pytest.mark.parametrize("level", [0, 1], ids=["silence", "constant"])
def test_recovers_from_unexcited_input_at_any_scale(rng, algorithm, level):
    plant = [1, 0.5]
    for lead in (0, 20):
        u = np.r_[rng.normal(size=lead), np.full(7020 - lead, level), rng.normal(size=2000)]
        for scale in (1e-8, 1e-3, 1, 32768, 1e9):
            fit = asp.adapt(algorithm, *respond(rng, plant, u, scale=scale), taps=2)
            assert not fit.diverged, (lead, scale)
            assert_allclose(fit.weights, plant, atol=2e-3, err_msg=str((lead, scale)))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 32768])
def test_lattice_survives_a_long_tone_in_float32(rng, scale):
    plant = rng.normal(size=16) / 4
    u = np.r_[rng.normal(size=200), np.sin(0.3 * np.arange(1_000_000)), rng.normal(size=2000)]
    fit = asp.adapt(asp.LatticeRLS(0.99), *respond(rng, plant, u, scale=scale), taps=16)
    assert not fit.diverged
    assert rms(fit.error[200:-2000]) / scale < 1.1e-3
    assert_allclose(fit.weights, plant, atol=1e-3)


@pytest.mark.slow
def test_a_long_lattice_does_not_drift_on_coloured_float32_input(rng):
    plant = rng.normal(size=128) / 11
    u, d = respond(rng, plant, lfilter([0.3], [1, -0.95], rng.normal(size=200_000)))
    fit = asp.adapt(asp.LatticeRLS(0.999), u, d, taps=128)
    A, weight = np.asarray(asp.delay_rows(u[-20_000:], 128), float), 0.999 ** np.arange(19_000)
    root = np.sqrt(weight[::-1])
    exact = np.linalg.lstsq(A[1000:] * root[:, None], d[-19_000:] * root)[0]
    assert not fit.diverged
    assert_allclose(fit.weights, exact, atol=5e-5)
