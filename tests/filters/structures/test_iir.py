"""Filters with poles."""

import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import TAPS, rows
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp
from jaxasp._filters.structures.iir import _has_poles_within

NUMERATOR, DENOMINATOR = [0.5, 0.2], [1, -1.6, 0.9]


def test_equation_error_is_regression_on_the_last_desired_samples(signals):
    u, d = signals
    A = np.hstack([rows(u), rows(np.append(0, d[:-1]), 2)])
    fit = asp.adapt(asp.EquationError(asp.QRRLS()), u, d, TAPS)
    assert_allclose(fit.weights, np.linalg.lstsq(A, d)[0], atol=1e-9)


def test_output_error_descends_the_filtered_gradient(signals):
    u, d = signals
    x, outputs, line = np.zeros(TAPS + 2, complex), [], np.zeros(2)
    gradients = np.zeros((2, TAPS + 2))
    for a, b in zip(rows(u), d, strict=True):
        row = np.append(a, line)
        outputs.append(row @ x)
        gradients = np.array([row + x[-2:] @ gradients, gradients[0]])
        change = 0.01 * gradients[0].conj() * (b - outputs[-1])
        x, line = x + change, np.array([outputs[-1], line[0]]) + gradients @ change
    fit = asp.adapt(asp.OutputError(asp.LMS(0.01)), u, d, TAPS)
    assert_allclose(fit.output, outputs, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [asp.EquationError, asp.OutputError])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_both_recover_a_resonant_plant_and_then_simulate_it(rng, kind, dtype):
    u, iir = gaussian(rng, 4000, dtype), kind(asp.RLS(0.99))
    d = lfilter(NUMERATOR, DENOMINATOR, u).astype(dtype)
    fit = asp.adapt(iir, u, np.where(np.arange(4000) < 3500, d, np.nan).astype(dtype), 2)
    assert_allclose(
        np.concatenate(iir.transfer_function(fit.weights)), NUMERATOR + DENOMINATOR, atol=1e-4
    )
    assert_allclose(fit.output[3500:], d[3500:], atol=1e-3)


@pytest.mark.slow
def test_only_output_error_has_no_bias_under_noise():
    problem = asp.IIRIdentification(NUMERATOR, DENOMINATOR, snr_db=10)
    filters = [kind(asp.RLS(0.998, 0.1)) for kind in (asp.EquationError, asp.OutputError)]
    pole = {"pole": lambda step: step.weights[-1]}
    equation, output = asp.monte_carlo(filters, problem, 128, 8000, metrics=pole).values()
    assert equation.metrics["pole"].mean[-1] > -0.6
    assert abs(output.metrics["pole"].mean[-1] + 0.9) < 4 * output.metrics["pole"].stderr[-1] < 2e-3
    assert output.msd[-1] < 1e-3 and output.misadjustment < 0.02


@pytest.mark.slow
def test_slow_poles_are_found():
    problem = asp.IIRIdentification(NUMERATOR, np.poly([0.95, 0.95]), snr_db=40)
    (curves,) = asp.monte_carlo(asp.OutputError(asp.RLS(0.995)), problem, 32, 10_000).values()
    assert curves.misadjustment < 0.02
    data = asp.replay(problem.replace(denominator=np.poly([0.99, 0.99]), snr_db=90), 0, steps=9000)
    start = asp.adapt(asp.EquationError(asp.RLS()), data.input, data.desired, 2).weights
    fit = asp.adapt(
        asp.OutputError(asp.RLS(0.999, 1e6)), data.input, data.desired, 2, weights=start
    )
    assert np.linalg.norm(fit.weights - data.plant) < np.linalg.norm(start - data.plant) / 2


@pytest.mark.parametrize("inner", [asp.LMS(0.02), asp.NLMS(1), asp.RLS(0.9)], ids=repr)
def test_the_poles_stay_within_the_radius(rng, inner):
    u = rng.normal(size=3000)
    d = np.cumsum(u) + rng.normal(size=3000)  # its pole is on the circle
    fit = asp.adapt(asp.OutputError(inner, 3, max_radius=0.95), u, d, 2, history=True)
    radii = [abs(np.roots([1, *-x[-3:]])).max() for x in np.asarray(fit.history)]
    assert 0.9 < max(radii) < 0.95 and not fit.diverged


def test_the_stability_test_agrees_with_the_roots(rng):
    for _ in range(100):
        poles = rng.uniform(0.3, 1.05, 4) * np.exp(2j * np.pi * rng.uniform(size=4))
        assert _has_poles_within(-np.poly(poles)[1:], 0.9) == (abs(poles).max() < 0.9)


def test_the_problem_is_lfilter_with_noise():
    problem = asp.IIRIdentification([1, 0.4], [2, -3.2, 1.8], snr_db=20)
    data = asp.replay(problem, 0, steps=300)
    assert_allclose(
        data.desired - data.noise, lfilter([0.5, 0.2], DENOMINATOR, data.input), atol=1e-12
    )
    response = lfilter(NUMERATOR, DENOMINATOR, np.eye(1, 999)[0])
    assert_allclose(problem.minimum_mse, response @ response / 100)
    with pytest.raises(ValueError, match=r"denominator.*unit circle"):
        asp.IIRIdentification([1], [1, -1])
