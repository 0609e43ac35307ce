"""Projection filters against their published recursions in NumPy."""

import numpy as np
import pytest
from filters.oracles import TAPS, follow, norm2, rows
from numpy.testing import assert_allclose

import jaxasp as asp


def gngd(x, a, e, m):
    delta, old_a, old_e = m.get("old", (1.0, 0 * a, 0))
    delta -= 0.1 * 0.5 * (e.conj() * old_e * (a @ old_a.conj())).real / (norm2(old_a) + delta) ** 2
    m["old"] = delta, a, e
    return x + 0.5 * e * a.conj() / (norm2(a) + delta)


def sm_nlms(x, a, e, m):
    return x + (1 - 0.1 / abs(e)) * e * a.conj() / (norm2(a) + 0.01) if abs(e) > 0.1 else x


def ipnlms(x, a, e, m):
    G = np.diag(0.75 / (2 * TAPS) + 1.25 * abs(x) / (2 * abs(x).sum() + 1e-300))
    return x + 0.5 * e * G @ a.conj() / (a @ G @ a.conj() + 0.1 * 0.75 / (2 * TAPS))


RULES = [
    (
        asp.NLMS(0.5, 1, leakage=0.1),
        lambda x, a, e, m: 0.95 * x + e * a.conj() / 2 / (1 + norm2(a)),
    ),
    (asp.GNGD(0.5, 1, 0.1), gngd),
    (asp.SMNLMS(0.1, 0.01), sm_nlms),
    (asp.IPNLMS(0.5, 0.1, 0.25), ipnlms),
]


@pytest.mark.parametrize(("algorithm", "rule"), RULES, ids=[type(a).__name__ for a, _ in RULES])
def test_follows_its_recursion(signals, algorithm, rule):
    u, d = signals
    history = asp.adapt(algorithm, u, d, TAPS, history=True).history
    assert_allclose(history, follow(rule, rows(u), d), atol=1e-11)
