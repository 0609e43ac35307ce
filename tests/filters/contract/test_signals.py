"""Ordinary signals that are not white noise: tones, offsets, mutes, gaps and changes of level."""

import re
from pathlib import Path

import numpy as np
import pytest
from catalogue import EXCEPTIONS, FILTERS, each, gaussian
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp

TAPS, STEPS, CHUNKS = 4, 1503, 8  # as in the contract suite, to share its compilations
PLANT, NOISE = np.array([0.7, -0.5, 0.3, 0.4]), 1e-3
TIME = np.arange(STEPS * CHUNKS)
LATE, MIDDLE = len(TIME) // 2 <= TIME, np.isin(TIME // STEPS, range(2, 7))


def rms(x):
    return np.sqrt(np.mean(np.abs(np.asarray(x, complex)) ** 2))


def respond(rng, u, plant=PLANT):
    return lfilter(plant, 1, u) + NOISE * rng.normal(size=len(u))


def stream(name, u, d, **settings):
    """The float32 error, and the weights after each chunk."""
    state, errors, weights = None, [], []
    for part in zip(*(np.split(x.astype("float32"), CHUNKS) for x in (u, d)), strict=True):
        fit = asp.adapt(FILTERS[name].algorithm.replace(**settings), *part, TAPS, state=state)
        state, errors, weights = fit.state, [*errors, fit.error], [*weights, fit.weights]
    assert not fit.diverged
    return np.concatenate(errors), np.array(weights)


@pytest.mark.parametrize("name", each(EXCEPTIONS))
@pytest.mark.parametrize("frequency", [0.1728, np.pi / 4, 1.05, 3.1])
def test_a_tone(rng, name, frequency):
    u = np.sin(frequency * TIME) + 1e-3 * rng.normal(size=len(TIME))
    error, _ = stream(name, u, respond(rng, u))
    assert rms(error[-STEPS:]) < 0.05 and abs(error[STEPS:]).max() < 0.2


@pytest.mark.parametrize("name", each(EXCEPTIONS))
def test_an_offset(rng, name):
    u = 3 + rng.normal(size=len(TIME))
    error, weights = stream(name, u, respond(rng, u))
    assert rms(error[-STEPS:]) < 15 * NOISE
    assert_allclose(weights[-1], PLANT, atol=0.02)


@pytest.mark.parametrize("name", each(EXCEPTIONS))
@pytest.mark.parametrize("muted", ["input", "desired"])
def test_a_mute_at_the_start(rng, name, muted):
    u = rng.normal(size=len(TIME)) * (LATE | (muted == "desired"))
    assert_allclose(stream(name, u, respond(rng, u) * LATE)[1][-1], PLANT, atol=0.02)


@pytest.mark.parametrize("name", each(EXCEPTIONS))
@pytest.mark.parametrize("pause", ["mute", "missing"])
def test_a_long_pause_leaves_the_weights(rng, name, pause):
    u = rng.normal(size=len(TIME)) * ~(MIDDLE & (pause == "mute"))
    d = lfilter(PLANT, 1, u) + NOISE * rng.normal(size=len(u)) * ~MIDDLE
    d = np.where(MIDDLE & (pause == "missing"), np.nan, d)
    # Through a mute, the canceller would go on following the clock drift that it has estimated.
    settings = {"max_drift": 0} if (name, pause) == ("echo", "mute") else {}
    error, weights = stream(name, u, d, **settings)
    assert_allclose(weights[6], weights[2], atol=1e-3)
    assert_allclose(weights[[6, 7]], [PLANT, PLANT], atol=0.02)
    assert abs(error[7 * STEPS :]).max() < 0.1


@pytest.mark.parametrize("name", each(EXCEPTIONS))
@pytest.mark.parametrize("levels", [(0.03, 30), (30, 0.03), (1, 1e3), (1e3, 1)])
def test_a_change_of_level_by_60_db(rng, name, levels):
    """All stay stable. Those that claim to be free of the level also follow a new plant."""
    level = np.where(LATE, *levels[::-1])
    u, noise = level * rng.normal(size=(2, len(TIME)))
    sign = 1 if "level" in EXCEPTIONS[name] else np.where(LATE, -1, 1)
    _, weights = stream(name, u, sign * lfilter(PLANT, 1, u) + NOISE * noise)
    assert_allclose(weights[-1], np.ravel(sign)[-1] * PLANT, atol=0.03)


@pytest.mark.parametrize("name", each(name for name in EXCEPTIONS if FILTERS[name].channels))
def test_channels_in_different_units(rng, name):
    """All stay stable. Those that claim to be free of units also learn the faint channel."""
    u = rng.normal(size=(STEPS, 2))
    d = respond(rng, u[:, 0]) - lfilter(PLANT, 1, u[:, 1])
    for units in [(1e4, 1), (1, 1e-4), (1e-3, 1e5)]:
        fit = asp.adapt(FILTERS[name].algorithm, np.float32(u * units), np.float32(d), TAPS)
        assert not fit.diverged
        if "units" not in EXCEPTIONS[name]:
            assert_allclose(fit.weights * np.array(units), np.c_[PLANT, -PLANT], atol=2e-3)


def test_the_manual_states_the_same_exceptions():
    manual = (Path(__file__).parents[3] / "docs" / "filters.md").read_text()
    stated = {}
    for names, *cells in re.findall(r"^\| (`.*) \| (Yes|No).* \| (Yes|No).* \|$", manual, re.M):
        kinds = {kind for kind, cell in zip(["level", "units"], cells, strict=True) if cell == "No"}
        stated |= dict.fromkeys(re.findall(r"`([A-Z]\w+)`", names), kinds)
    assert stated == {type(FILTERS[name].algorithm).__name__: x for name, x in EXCEPTIONS.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "taps", "dtype"),
    [
        (asp.FDAF(128), 128, "float32"),
        (asp.FDAF(16), 16, "complex64"),
        (asp.FDKalman(16), 64, "float32"),
        (asp.EchoCanceller(16), 64, "float32"),
    ],
)
def test_lines_on_and_between_the_bins_of_a_block_filter(rng, algorithm, taps, dtype):
    time, white = np.arange(48_000), gaussian(rng, 48_000, dtype)
    bins = np.array([0.1, 0.5, 0.9, 1.07, 3, 5.02, 7.25])
    tones = np.exp(
        1j * np.outer([2 * np.pi * 440 / 16000, *bins * np.pi / algorithm.block_size], time)
    )
    tones = tones if dtype == "complex64" else tones.imag
    # On the tone of 440 Hz, NLMS leaves half of the hiss.
    cases = [(tones[0] + 0.01 * white, 0.01), (3 + white, 0.01)]
    for u, bound in [*cases, *((tone + 0.001 * white, 0.05) for tone in tones)]:
        d = lfilter([0] * 10 + [0.5], 1, u)
        error = asp.adapt(algorithm, u.astype(dtype), d.astype(dtype), taps).error
        assert rms(error[-8000:]) < bound and abs(error).max() < 2 * abs(u).max()


def test_fd_kalman_learns_an_echo_that_starts_late(rng):
    u = rng.normal(size=160_000).astype("float32")
    for before in (0, 1e-3):
        d = np.roll(u, 10) * np.where(np.arange(len(u)) < 16_000, before, 1).astype("float32") / 2
        assert_allclose(asp.adapt(asp.FDKalman(), u, d, 256).weights[10], 0.5, atol=2e-3)


def test_fd_kalman_forgets_nothing_while_samples_are_missing(rng):
    u = rng.normal(size=48_000).astype("float32")
    learnt = asp.adapt(asp.FDKalman(16), u, u, 16)
    after = asp.adapt(asp.FDKalman(16), u, np.nan * u, 16, state=learnt.state)
    assert_allclose(after.weights, learnt.weights, atol=1e-7)
    assert_allclose(after.weights[0], 1, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [asp.QRRLS(), asp.RLS(), asp.LatticeRLS(), asp.SteepestDescent(), asp.Kalman(0)],
    ids=lambda algorithm: type(algorithm).__name__,
)
@pytest.mark.optimised
def test_ten_million_float32_samples(rng, algorithm):
    u, noise = rng.standard_normal((2, 10_000_000), np.float32)
    fit = asp.adapt(algorithm, u, 0.7 * u + 0.01 * noise, 1)
    assert_allclose(fit.weights, 0.7, atol=1e-4)


def test_rounding_does_not_pile_up_into_a_false_direction(rng):
    column, noise = rng.standard_normal((2, 100_000), np.float32)
    fit = asp.run(asp.ReducedRankRLS(), np.outer(column, np.float32([1, 0.3])), column + noise)
    expected = np.array([1, 0.3]) / 1.09 * np.mean(column * (column + noise)) / np.mean(column**2)
    assert_allclose(fit.weights, expected, atol=1e-3)
