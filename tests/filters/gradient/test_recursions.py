"""Gradient filters against their published recursions in NumPy."""

import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import STEPS, TAPS, follow, norm2, rows
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp


def csgn(z):
    return np.sign(z.real) + 1j * np.sign(z.imag)


def vss(x, a, e, m):
    step = m.get("step", 0.05)
    m["step"] = np.clip(0.9 * step + 0.1 * abs(e) ** 2, 0.01, 0.05)
    return x + step * e * a.conj()


def limited_lmf(x, a, e, m):
    return x + min(2 * abs(e) ** 2, 0.5 / norm2(a)) * e * a.conj()


def reweighted(x, a, e, m):
    return x - 1e-3 * np.sign(x) / (1 + 10 * abs(x)) + 0.05 * e * a.conj()


def generalised(x, a, e, m):
    return x + 0.1 * abs(2 * e) * np.exp(-(abs(2 * e) ** 3) / 3) * e * a.conj()


RULES = [
    (asp.LMS(0.05, leakage=0.2), lambda x, a, e, m: 0.99 * x + 0.05 * e * a.conj()),
    (asp.SignError(0.01), lambda x, a, e, m: x + 0.01 * csgn(e) * a.conj()),
    (asp.SignData(0.01), lambda x, a, e, m: x + 0.01 * e * csgn(a).conj()),
    (asp.SignSign(0.01), lambda x, a, e, m: x + 0.01 * csgn(e) * csgn(a).conj()),
    (asp.LMF(0.01), lambda x, a, e, m: x + 0.01 * abs(e) ** 2 * e * a.conj()),
    (asp.LMF(2, limit=0.5), limited_lmf),
    (asp.MCC(0.1, 0.5), lambda x, a, e, m: x + 0.1 * np.exp(-2 * abs(e) ** 2) * e * a.conj()),
    (asp.VSSLMS(0.05, 0.1, 0.9, 0.01), vss),
    (asp.ZALMS(0.05, 1e-3), lambda x, a, e, m: x - 1e-3 * np.sign(x) + 0.05 * e * a.conj()),
    (asp.ZALMS(0.05, 1e-3, reweighting=10), reweighted),
    (
        asp.MCC(0.1, 0.5, shape=2),
        lambda x, a, e, m: x + 0.1 * np.exp(-2 * abs(e) ** 2) * e * a.conj(),
    ),
    (asp.MCC(0.1, 0.5, shape=3), generalised),
    (asp.BlockLMS(1, 0.05), lambda x, a, e, m: x + 0.05 * e * a.conj()),
]


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "rule"), RULES, ids=[type(a).__name__ for a, _ in RULES])
def test_follows_its_recursion(signals, algorithm, rule):
    u, d = signals
    history = asp.adapt(algorithm, u, d, TAPS, history=True).history
    assert_allclose(history, follow(rule, rows(u), d), atol=1e-11)


def test_cma_starts_from_a_spike_and_ignores_the_desired_signal(signals):
    u, d = signals

    def rule(x, a, e, m):
        return x + 0.005 * (1.3 - abs(a @ x) ** 2) * (a @ x) * a.conj()

    expected = follow(rule, rows(u), d, np.eye(TAPS)[2])[-1]
    for desired in (d, np.nan * d):
        assert_allclose(asp.adapt(asp.CMA(0.005, 1.3), u, desired, TAPS).weights, expected)


def test_fxlms_with_two_channels_and_a_wrong_model(signals, rng):
    (u, d), other = signals, gaussian(rng, STEPS, complex)
    path, model, u = np.array([0, 1, 0.5j]), np.array([0.1, 0.9]), np.stack([u, other], axis=1)
    A, filtered = (np.asarray(asp.delay_rows(v, TAPS)) for v in (u, lfilter(model, 1, u, axis=0)))
    x, drive, heard = np.zeros(2 * TAPS), [], []
    for k in range(STEPS):
        drive.append(A[k] @ x)
        heard.append(np.convolve(drive, path)[k])
        x = x + 0.1 * (d[k] - heard[k]) * filtered[k].conj() / (0.5 + norm2(filtered[k]))
    fit = asp.adapt(asp.FxLMS(path, 0.1, 0.5, path_model=model), u, d, TAPS)
    assert_allclose(fit.output, heard, atol=1e-12)
    assert_allclose(fit.weights.ravel(), x)


def test_block_lms(signals):
    u, d = signals
    x = np.zeros(TAPS)
    for A, b in zip(np.split(rows(u), STEPS // 6), np.split(d, STEPS // 6), strict=True):
        x = x + 0.02 * A.conj().T @ (b - A @ x)
    assert_allclose(asp.adapt(asp.BlockLMS(6, 0.02), u, d, TAPS).weights, x)
