"""Diffusion over a network."""

import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import rows
from numpy.testing import assert_allclose

import jaxasp as asp

MATRIX = np.array([[0.5, 0.3, 0.2], [0, 0.6, 0.4], [0.1, 0, 0.9]])


@pytest.fixture
def network(rng):
    u, d = gaussian(rng, (2, 100, 3), complex)
    d[3::7, 1] = np.nan
    return u, d


@pytest.mark.parametrize("combine_first", [False, True])
def test_the_recursion(network, combine_first):
    u, d = network
    x, A = np.zeros((3, 4), complex), np.stack([rows(column, 4) for column in u.T], axis=1)
    for a, b in zip(A, d, strict=True):
        x = MATRIX @ x if combine_first else x
        x = x + 0.05 * a.conj() * np.where(np.isnan(b), 0, b - np.sum(a * x, axis=1))[:, None]
        x = x if combine_first else MATRIX @ x
    diffusion = asp.Diffusion(asp.LMS(0.05), MATRIX, combine_first=combine_first)
    assert_allclose(asp.adapt(diffusion, u, d, 4).weights, x.T, atol=1e-12)
    assert_allclose(asp.run(diffusion, asp.delay_rows(u, 4), d).weights, x.T, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [asp.LMS(0.05), asp.RLS(0.99), asp.DCTLMS()], ids=repr)
def test_the_identity_gives_separate_filters(network, inner):
    u, d = network
    fit = asp.adapt(asp.Diffusion(inner, np.eye(3)), u, d, 4)
    for node in range(3):
        alone = asp.adapt(inner, u[:, node], d[:, node], 4)
        assert_allclose(fit.output[:, node], alone.output, atol=1e-9)
        assert_allclose(fit.weights[:, node], alone.weights, atol=1e-9)


def test_full_cooperation_divides_the_deviation_by_the_nodes():
    node = asp.SystemIdentification(4, 20, regressors="independent")
    grid = asp.grid(
        asp.Diffusion(asp.LMS(0.01), np.eye(5)), combination=[np.eye(5), np.ones((5, 5)) / 5]
    )
    (curves,) = asp.monte_carlo(grid, asp.SensorNetwork(node, 5), 256, 1000).values()
    exact = [0.01 * 0.01 * 4 / (2 * n - 0.01 * (n + 5)) for n in (1, 5)]
    assert (abs(curves.msd[:, -1] - exact) < 4 * curves.msd_stderr[:, -1]).all()


@pytest.mark.slow
def test_the_contract():
    asp.check_filter(asp.Diffusion(asp.NLMS(), MATRIX), channels=3, outputs=3)


def test_metropolis_on_a_chain():
    wanted = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    assert_allclose(asp.Diffusion.metropolis([[0, 1, 0], [1, 1, 1], [0, 1, 0]]), wanted)


@pytest.mark.parametrize(
    ("inner", "matrix", "message"),
    [
        (asp.LMS(), MATRIX.T, "must sum to 1.*Transpose"),
        (asp.LMS(), MATRIX[:2], r"\(nodes, nodes\)"),
        (asp.LMS(), [[2, -1], [0, 1]], "combination must be a finite number at least 0"),
        (asp.LMS(), np.eye(2), "2 nodes.*have 3 and 3"),
        (asp.KernelLMS(), MATRIX, "KernelLMS, whose weights cannot be averaged"),
        (asp.Combination(asp.LMS(), asp.LMS()), MATRIX, "cannot be averaged"),
        (asp.FDAF(), MATRIX, "cannot be averaged"),
    ],
)
def test_a_senseless_setting_is_named(network, inner, matrix, message):
    with pytest.raises(ValueError, match=message):
        asp.adapt(asp.Diffusion(inner, matrix), *network, 4)


@pytest.mark.parametrize("inner", [asp.QRRLS(), asp.Volterra(asp.SlidingRLS(9))])
def test_a_filter_that_would_lose_the_average_is_flagged(inner):
    with pytest.warns(UserWarning, match="lose what the nodes share"):
        asp.Diffusion(inner, np.full((2, 2), 0.5))
