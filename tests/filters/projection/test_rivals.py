"""NSAF, APSA and the variants of NLMS, against plain loops and at their own jobs."""

import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import TAPS, follow, norm2, rows
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp
from jaxasp._filters.numerics import filter_bank


def history(algorithm, u, d, taps=TAPS, **options):
    return np.asarray(asp.adapt(algorithm, u, d, taps, history=True, **options).history)


def bank(bands):
    return np.asarray(filter_bank.split(np.eye(8 * bands), bands))


@pytest.mark.parametrize("bands", [2, 3, 8])
def test_the_bank_has_equal_bands_that_cover_the_spectrum(bands):
    powers = np.abs(np.fft.rfft(bank(bands), 128 * bands)[:, :-1]) ** 2
    assert_allclose(powers.sum(axis=0), bands, rtol=0.05)
    for i, band in enumerate(powers.reshape(bands, bands, -1).max(axis=2)):
        assert band.argmax() == i and (band[abs(np.arange(bands) - i) > 1] < 1e-6 * bands).all()


def test_one_band_is_nlms(signals):
    u, d = signals
    d[5::9] = np.nan
    found, wanted = (history(x, u, d, past=u[:9]) for x in (asp.NSAF(1, 0.7), asp.NLMS(0.7)))
    assert_allclose(found, wanted, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("bands", "taps", "start"), [(2, 33, 0), (3, 64, 0), (4, 50, 70)])
def test_nsaf_is_the_textbook_recursion(rng, bands, taps, start):
    u = lfilter([1], [1, -0.6], gaussian(rng, (400, 2), complex), axis=0)
    u[: 100 - start] = 0
    d = lfilter(gaussian(rng, taps, complex), 1, u[:, 0]) + u[:, 1]
    A = np.array(asp.delay_rows(u, taps))
    subrows, subdesired = (
        np.array([lfilter(h, 1, x, axis=0) for h in bank(bands)]) for x in (A, d)
    )
    x, wanted = np.zeros(2 * taps, complex), []
    for k in range(100, 400):
        if (k - 99) % bands == 0 and (k - 99 >= 8 * bands or not start):
            U, energies = subrows[:, k], np.sum(abs(subrows[:, k]) ** 2, axis=1)
            x = x + 0.3 * U.conj().T @ ((subdesired[:, k] - U @ x) / (0.01 + energies))
        wanted.append(x)
    found = history(asp.NSAF(bands, 0.3, 0.01, floor=0), u[100:], d[100:], taps, past=u[:100])
    assert_allclose(found.reshape(300, -1), wanted, atol=1e-10)


def test_four_bands_converge_far_sooner_than_nlms_on_coloured_input():
    filters, problem = [asp.NSAF(4, 0.5), asp.NLMS(0.5)], asp.SystemIdentification(64, ar=0.9)
    nsaf, nlms = asp.monte_carlo(filters, problem, 32, 8000, record=["msd"]).values()
    assert 3 * np.argmax(nsaf.msd < 0.02) < np.argmax(nlms.msd < 0.02)


@pytest.mark.parametrize("taps", [1, 3])
def test_nsaf_is_stable_with_more_bands_than_taps(rng, taps):
    u = rng.normal(size=4000)
    assert_allclose(history(asp.NSAF(8, 1.9), u, 2 * u, taps)[-1, 0], 2, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_apsa(signals, order):
    u, d = signals
    d[5::9] = np.nan
    A, b = rows(u)[~np.isnan(d)], d[~np.isnan(d)]
    x, wanted = np.zeros(TAPS, complex), []
    for k in range(len(b)):
        last = slice(max(k + 1 - order, 0), k + 1)
        errors = b[last] - A[last] @ x
        direction = A[last].conj().T @ (errors / abs(errors))
        wanted.append(x := x + 0.02 * direction / np.sqrt(0.1 + norm2(direction)))
    assert_allclose(history(asp.APSA(order, 0.02, 0.1), u, d)[~np.isnan(d)], wanted, atol=1e-11)


def test_apsa_of_order_one_is_the_normalised_sign_algorithm(signals):
    u, d = map(np.real, signals)
    wanted = follow(lambda x, a, e, _: x + 0.02 * np.sign(e) * a / norm2(a) ** 0.5, rows(u), d)
    assert_allclose(history(asp.APSA(1, 0.02), u, d), wanted, atol=1e-12)


def test_bc_nlms_with_no_input_noise_is_nlms(signals):
    assert_allclose(
        history(asp.BCNLMS(0.5), *signals), history(asp.NLMS(0.5), *signals), atol=1e-13
    )


@pytest.mark.slow
@pytest.mark.parametrize(("taps", "dtype"), [(2, "float64"), (3, "complex128"), (16, "float64")])
def test_bc_nlms_removes_the_bias_of_input_noise(taps, dtype):
    source, plant = asp.Input(noise_var=0.25), np.ones(taps) / taps**0.5
    problem = asp.SystemIdentification(plant=plant, input=source, dtype=dtype)
    filters = [asp.NLMS(0.02), asp.BCNLMS(0.02, input_noise_var=0.25)]
    along = {"along": lambda step: (step.weights @ step.plant).real}
    study = asp.monte_carlo(filters, problem, 256, 600 * taps, metrics=along, record=["mse"])
    plain, compensated = (curves.metrics["along"] for curves in study.values())
    assert abs(plain.mean[-1] - 0.8) < 4 * plain.stderr[-1] + 0.01
    assert abs(compensated.mean[-1] - 1) < 4 * compensated.stderr[-1] < 0.03


def test_level_nlms(signals):
    def rule(x, a, e, m):
        m["first"] = 0.9 * m.get("first", 0) + norm2(a)
        m["second"] = 0.9 * m.get("second", 0) + norm2(a) ** 2
        return x + 0.7 * a.conj() * e / (0.2 * m["second"] / m["first"] + norm2(a))

    u, d = signals
    assert_allclose(history(asp.LevelNLMS(0.7, 0.2, 0.9), u, d), follow(rule, rows(u), d), 1e-10)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e9])
def test_a_quiet_passage_does_not_undo_level_nlms(rng, scale):
    plant = rng.normal(size=32) / 32**0.5
    u = rng.normal(size=44_000) * np.where(np.arange(44_000) < 4000, 1, 0.01)
    d = lfilter(plant, 1, u) + 0.03 * rng.normal(size=len(u))
    u, d = np.float32(scale * u), np.float32(scale * d)

    def loss(algorithm):
        deviation = np.sum((history(algorithm, u, d, 32) - plant) ** 2, axis=1)
        return deviation[-2000:].mean() / deviation[2000:4000].mean()

    assert loss(asp.LevelNLMS()) < 3 < 1000 < loss(asp.NLMS(regularization=0))
