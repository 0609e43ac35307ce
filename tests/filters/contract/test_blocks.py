"""Block filters with channels and gaps, by hand and in studies; and a careless user's mistakes."""

import jax
import numpy as np
import pytest
from catalogue import FILTERS, recording
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxasp as asp

TAPS, STEPS = 4, 1503  # as in the contract suite, to share its compilations
BOTH = asp.Combination(asp.FDKalman(4), asp.Combination(asp.BlockLMS(6), asp.NLMS()))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [asp.FDAF(2), asp.DCTLMS(), BOTH])
def test_several_channels_in_uneven_chunks_with_gaps(rng, algorithm):
    u, plants = rng.normal(size=(3002, 2)), rng.normal(size=(3, 2)) / 2
    d = sum(lfilter(plants[:, i], 1, u[:, i]) for i in range(2))
    d[5::7], d[1000:1100] = np.nan, np.nan
    whole = asp.adapt(algorithm, u, d, taps=3)
    assert_allclose(whole.weights, plants, atol=0.01)
    state, outputs = None, []
    for part in np.split(np.arange(3002), 2):
        fit = asp.adapt(algorithm, u[part], d[part], taps=3, state=state)
        state, outputs = fit.state, [*outputs, fit.output]
    assert_allclose(np.concatenate(outputs), whole.output, atol=1e-9)


@pytest.mark.parametrize("name", ["block-lms", "fdaf"])
def test_a_missing_block_teaches_nothing(rng, name):
    u, d, plant = recording(rng, STEPS, TAPS)
    fit = asp.adapt(FILTERS[name].algorithm, u, np.nan * d, TAPS, weights=2 * plant)
    assert_array_equal(fit.weights, 2 * plant)
    assert_allclose(fit.output, lfilter(2 * plant, 1, u), atol=1e-12)


def test_a_block_filter_steps_by_hand(rng):
    u, d, _ = recording(rng, 12, TAPS)
    state, padded = BOTH.init(np.zeros(TAPS)), np.pad(u, (TAPS - 1, 0))
    state, outputs = jax.jit(BOTH.step)(state, padded, d)
    fit = asp.adapt(BOTH, u, d, TAPS)
    assert_allclose(outputs, fit.output, atol=1e-12)
    assert_allclose(state.weights, fit.weights, atol=1e-12)


def test_a_block_filter_takes_independent_rows_in_a_study():
    problem = asp.SystemIdentification(TAPS, regressors="independent")
    data, algorithm = asp.replay(problem, 0, steps=50), asp.BlockLMS(4)
    curves = asp.monte_carlo(algorithm, problem, 1, 50)["BlockLMS"]
    assert_allclose(curves.mse, asp.run(algorithm, data.rows, data.desired).error ** 2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: asp.LMS(leakage=-1), "leakage must be"),
        (lambda: asp.IPNLMS(proportionality=1), "proportionality must be .* below 1"),
        (lambda: asp.FDAF(0.5), "block_size must be a Python integer"),
        (lambda: asp.FDKalman(1), "block_size must be at least 2"),
        (lambda: asp.Combination(asp.LMS, asp.LMS()), "first is the class LMS"),
        (lambda: asp.Volterra(asp.LatticeRLS()), "needs a delay line"),
        (lambda: asp.Volterra(asp.LMS()).init(np.zeros(4)), "4 entries, but rows of 2 need 5"),
        (lambda: asp.FxLMS([]), "secondary_path must be one impulse response"),
        (lambda: asp.FxLMS([1], path_model=[np.nan]), r"path_model\[0\] is nan"),
        (lambda: asp.FxLMS([1j]).init(np.zeros(2)), "Make the data complex"),
        (lambda: asp.adapt(asp.LatticeRLS(), np.eye(2), [1, 2], 2), "one input channel, got 2"),
        (lambda: BOTH.step(BOTH.init(np.zeros(2)), np.ones(2), 1.0), "steps 12 samples at once"),
    ],
)
def test_a_mistake_says_what_to_do(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
