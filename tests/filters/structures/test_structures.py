"""A structure does what its parts do alone."""

import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import STEPS, TAPS, rows
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxasp as asp


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        (asp.NLMS(1), asp.LatticeRLS(0.99)),
        (asp.FDAF(4), asp.RLS()),
        (asp.BlockLMS(3), asp.FDKalman(4)),
        (asp.NLMS(), asp.Volterra(asp.NLMS(), 2)),
    ],
    ids=["rows", "mixed", "blocks", "sizes"],
)
def test_combination_mixes_what_its_parts_do_alone(signals, parts):
    u, d = signals
    d = np.where(np.arange(STEPS) % 11 == 5, np.nan, d)
    first, second = (asp.adapt(part, u, d, TAPS) for part in parts)

    def mix(logit, a, b):
        share = (expit(logit) - expit(-4)) / (expit(4) - expit(-4))
        return share * a + (1 - share) * b

    logit, p, outputs = 0, 0, []
    for y1, y2, desired in zip(np.array(first.output), np.array(second.output), d, strict=True):
        outputs.append(mix(logit, y1, y2))
        if not np.isnan(desired):
            p = 0.9 * p + 0.1 * abs(y1 - y2) ** 2
            slope = ((desired - outputs[-1]).conj() * (y1 - y2)).real * expit(logit) * expit(-logit)
            logit = np.clip(logit + 0.5 * slope / (p or 1), -4, 4)
    fit = asp.adapt(asp.Combination(*parts), u, d, TAPS)
    padded = np.pad(first.weights, (0, second.weights.size - TAPS))
    assert_allclose(fit.output, outputs, atol=1e-9)
    assert_allclose(fit.weights, mix(logit, padded, second.weights), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "taps"), [(asp.RLS(1, 0.1), 3), (asp.BlockLMS(4, 1e-3), 3), (asp.NLMS(), 33)]
)
def test_volterra_is_its_inner_filter_on_products(signals, rng, inner, taps):
    u, d = signals
    A, (i, j) = rows(u, taps), np.triu_indices(taps)
    units = np.r_[np.ones(taps), np.full(len(i), 2)]
    start = gaussian(rng, len(units))
    plain = asp.run(inner, np.c_[A, A[:, i] * A[:, j]] / units, d, weights=start * units)
    fit = asp.adapt(asp.Volterra(inner, input_scale=2), u, d, taps, weights=start)
    assert_allclose(fit.weights, plain.weights / units, atol=1e-10)


def test_widely_linear_learns_a_conjugate_path_and_a_linear_filter_cannot(signals):
    u, h, g = signals[0], [1, 0.5j], [0.3j, -0.4]
    d = np.convolve(u, h)[: len(u)] + np.convolve(u.conj(), g)[: len(u)]
    assert_allclose(asp.adapt(asp.WidelyLinear(asp.QRRLS()), u, d, 2).weights, h + g, atol=1e-10)
    assert np.mean(abs(asp.adapt(asp.QRRLS(), u, d, 2).error[-100:]) ** 2) > 0.1
