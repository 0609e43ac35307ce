import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp
from jaxasp._cli import problems
from jaxasp._filters.contract.scale import measure
from jaxasp._recordings import specs
from jaxasp._recordings.stability import unstable_steps


def test_a_step_below_the_mean_bound_can_be_unstable():
    bounds = asp.theory.stability(asp.LMS([0.1, 2 / 18, 0.5]), asp.SystemIdentification(16))
    assert_allclose(bounds.mean_bound, 2)
    assert_allclose(bounds.mean_square_bound, 2 / 18)
    assert bounds.stable.tolist() == [True, False, False]


@pytest.mark.parametrize("ar, fourth", [(0.9, 2), (0.9j, 1)])
def test_the_mean_square_bound_solves_its_equation(ar, fourth):
    problem = asp.SystemIdentification(6, ar=ar, regressors="independent")
    bounds = asp.theory.stability(asp.LMS(), problem)
    scaled = bounds.mean_square_bound * bounds.eigenvalues
    assert_allclose(np.sum(scaled / (2 - fourth * scaled)), 1)
    edge = asp.LMS(bounds.mean_square_bound * np.array([0.999, 1.001]))
    assert np.isfinite(asp.theory.steady_state(edge, problem).mse).tolist() == [True, False]
    assert_allclose(asp.theory.stability(asp.NLMS(1, 0), problem).mean_square_bound, 2)


def test_spread_and_time_constants():
    problem = asp.SystemIdentification(plant=[1, 1], ar=0.8)  # along the strongest mode
    bounds = asp.theory.stability(asp.SteepestDescent(0.01), problem)
    assert_allclose(bounds.eigenvalues, [0.2, 1.8])
    assert_allclose([bounds.eigenvalue_spread, bounds.mean_square_bound], [9, 2 / 1.8])
    weights = asp.theory.predict(asp.SteepestDescent(0.01), problem, 100).mean_weights
    assert_allclose(1 - weights[:, 0], np.exp(-np.arange(100) / bounds.time_constants[1]))


def test_a_signal_has_the_eigenvalues_of_its_rows(rng):
    u = lfilter([1], [1, -0.5j], rng.normal(size=(200, 2)), axis=0)
    u[3:, 1] += u[:-3, 0]
    padded = np.pad(u, ((4, 4), (0, 0)))
    rows = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0).reshape(-1, 10)
    expected = np.linalg.eigvalsh(rows.conj().T @ rows / 200)
    assert_allclose(asp.theory.stability(asp.LMS(), u, taps=5).eigenvalues, expected)


def test_integers_and_a_dead_channel():
    u = np.array([[200, 0], [-200, 0]], np.int16)
    bounds = asp.theory.stability(asp.LMS(1e-6), u, taps=1)
    assert_allclose(bounds.mean_square_bound, 2 / (3 * 200**2))
    assert bounds.eigenvalue_spread == bounds.time_constants[0] == np.inf


def test_the_command_line_warns_of_the_steps_past_the_bound_alone():
    filters = {"A": asp.LMS([0.03, 0.1, 0.5]), "B": asp.NLMS(2), "C": asp.NLMS(1.9), "D": asp.RLS()}
    first, second = unstable_steps(filters, [asp.SystemIdentification(16)])
    safe = asp.theory.stability(asp.LMS(), asp.SystemIdentification(16)).safe_bound
    assert f"A: step_size 0.1, 0.5 is not below {safe:.3g}" in first and "is 0.111" in first
    assert "B: step_size 2 " in second


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("taps", [4, 64])
def test_the_safe_bound_is_safe_and_within_four_times_of_divergence(taps):
    problems = asp.grid(asp.SystemIdentification(taps, dtype="float32"), ar=[0.01, 0.9, 0.99])
    for i, safe in enumerate(asp.theory.stability(asp.LMS(), problems).safe_bound):
        study = asp.monte_carlo(asp.LMS([safe, 4 * safe]), problems[i], 1000, 5000, record="mse")
        assert study["LMS"].diverged[0] == 0 < study["LMS"].diverged[1]


def test_the_command_line_warns_of_a_loud_passage(rng):
    u = rng.normal(size=50_000)
    assert not [*unstable_steps({"LMS": asp.LMS(0.03)}, [u], 8)]
    u[:500] *= 10
    assert asp.theory.stability(asp.LMS(0.03), u, taps=8).stable
    assert asp.adapt(asp.LMS(0.03), u, u, 8).diverged
    assert "loudest passage" in next(unstable_steps({"LMS": asp.LMS(0.03)}, [u], 8))


@pytest.mark.parametrize(
    "whole", [asp.grid(asp.SystemIdentification(8), ar=[0.1, 0.99]), asp.ChannelEqualization()]
)
def test_the_warning_has_the_least_safe_bound_of_any_problem(whole):
    safe = np.min(asp.theory.stability(asp.LMS(), whole).safe_bound)
    filters = {"LMS": asp.LMS(1.1 * safe, leakage=1e-3)}
    assert f"not below {safe:.3g}" in next(unstable_steps(filters, problems.inputs(whole)))


@pytest.mark.parametrize("taps", [1, 5, 64])
@pytest.mark.parametrize("pole, scale", [(0, 1e-4), (0.99, 1e3)])
def test_default_steps_are_stable(rng, taps, pole, scale):
    u = scale * lfilter([1], [1, -pole], rng.normal(size=(5000, 1)), axis=0)
    scale = measure(u, u[:, 0], taps)
    filters = {
        name: specs.build([name], scale, {})[name.upper()]
        for name in ("lms", "nlms", "steepest-descent")
    }
    assert all(asp.theory.stability(f, u, taps=taps).stable for f in filters.values())
    assert not [*unstable_steps(filters, [u], taps)]


def test_the_default_step_of_compare_allows_for_bursts_of_coloured_input(rng):
    """A step that keeps μ‖a‖² below 2 on every row cannot increase the weight error."""
    step = problems.scale(asp.SystemIdentification(8, ar=0.95)).lms_step
    u = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=200_000))
    assert step * np.convolve(u**2, np.ones(8)).max() < 2
