"""Frequency-domain filters against their published recursions in NumPy."""

import numpy as np
import pytest
import scipy.fft
from filters.oracles import TAPS, follow, norm2, rows
from numpy.testing import assert_allclose

import jaxasp as asp


def dct_lms(x, a, e, m):
    z = scipy.fft.dct(a, norm="ortho")
    m["p"] = 0.9 * m.get("p", norm2(a) / len(a)) + 0.1 * abs(z) ** 2
    return x + scipy.fft.idct(0.1 * e * z.conj() / (len(a) * m["p"] + 0.01), norm="ortho")


def test_dct_lms(signals):
    u, d = signals
    history = asp.adapt(asp.DCTLMS(0.1, 0.01, 0.9), u, d, TAPS, history=True).history
    assert_allclose(history, follow(dct_lms, rows(u), d), atol=1e-11)


def test_a_long_dct_lms_goes_through_the_fft(signals):
    u, d = signals
    expected = follow(dct_lms, rows(u, 130), d)[-1]
    assert_allclose(asp.adapt(asp.DCTLMS(0.1, 0.01, 0.9), u, d, 130).weights, expected, atol=1e-11)


def partitioned(u, d, block, taps, step):
    """Overlap-save as it is published: the weights stay in the frequency domain."""
    count = -(-taps // block)
    X, W = np.zeros((2, count, 2 * block), complex)
    kept = np.pad(np.arange(count * block).reshape(count, block) < taps, [(0, 0), (0, block)])
    u, memory, outputs = np.pad(u, (block, 0)), {}, []
    for k in range(0, len(d), block):
        X = np.vstack([np.fft.fft(u[k : k + 2 * block]), X[:-1]])
        outputs.append(np.fft.ifft((X * W).sum(0))[block:])
        E = np.fft.fft(np.pad(d[k : k + block] - outputs[-1], (block, 0)))
        K, transition = step(X, W, E, memory)
        W = transition * (W + np.fft.fft(kept * np.fft.ifft(K * E)))
    return np.concatenate(outputs), np.fft.ifft(W)[kept]


def multidelay(X, W, E, m):
    m["S"] = 0.6 * m.get("S", 0) + 0.4 * (abs(X) ** 2).sum(0)
    return 0.4 * X.conj() / (m["S"] + 0.1), 1


def frequency_kalman(X, W, E, m):
    m["noise"], P = 0.5 * m.get("noise", 0) + 0.5 * abs(E) ** 2, m.get("P", 2.0)
    K = P * X.conj() / ((P * abs(X) ** 2).sum(0) + 2 * m["noise"])
    P = (1 - (K * X).real / 2) * P
    m["P"] = 0.99**2 * P + (1 - 0.99**2) * (abs(W) ** 2 + P)
    return K, 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("taps", "part"), [(11, np.asarray), (8, np.real), (3, np.real)])
@pytest.mark.parametrize(
    ("algorithm", "step"),
    [(asp.FDAF(4, 0.4, 0.1, 0.6), multidelay), (asp.FDKalman(4, 0.99, 2.0), frequency_kalman)],
)
def test_partitioned_filters(signals, algorithm, step, taps, part):
    u, d = map(part, signals)
    outputs, weights = partitioned(u, d, 4, taps, step)
    fit = asp.adapt(algorithm, u, d, taps)
    assert_allclose(fit.output, outputs, atol=1e-11)
    assert_allclose(fit.weights, weights, atol=1e-11)
