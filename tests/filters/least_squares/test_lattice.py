"""The lattice against least squares."""

import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import TAPS, rows
from numpy.testing import assert_allclose

import jaxasp as asp


@pytest.mark.parametrize("forgetting", [1, 0.95])
def test_lattice_weights_solve_least_squares_at_every_step(signals, rng, forgetting):
    (u, d), start = signals, gaussian(rng, TAPS, complex)
    fit = asp.adapt(asp.LatticeRLS(forgetting, 0.1), u, d, TAPS, weights=start, history=True)
    R = np.diag(0.1 / float(forgetting) ** np.arange(TAPS))
    p, x = R @ start, start
    for k, a in enumerate(rows(u)):
        assert_allclose(fit.output[k], a @ x, atol=1e-10)
        R, p = forgetting * R + np.outer(a.conj(), a), forgetting * p + a.conj() * d[k]
        assert_allclose(fit.history[k], x := np.linalg.solve(R, p), atol=1e-10)


def test_lattice_defaults_are_those_of_rls_and_it_holds_still_in_a_gap(signals):
    u, d = (np.pad(x, (3, 0)) for x in signals)
    d[100:] = np.nan
    lattice, rls = (asp.adapt(f, u, d, TAPS) for f in (asp.LatticeRLS(), asp.RLS()))
    assert_allclose(lattice.output, rls.output, atol=1e-8)
    assert_allclose(lattice.weights, rls.weights, atol=1e-8)


def test_a_full_delay_line_causes_no_burst_in_the_lattice():
    study = asp.monte_carlo(asp.LatticeRLS(), asp.SystemIdentification(32), 256, 100, record=[])
    assert study["LatticeRLS"].mse.max() < 2  # it starts at 1
