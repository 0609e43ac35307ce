"""Frost's beamformer, and noise control with several loudspeakers and microphones."""

import jax
import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import TAPS, follow, rows
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp


def test_frost(signals, rng):
    (u, d), C, f = signals, gaussian(rng, (2, TAPS), complex), np.array([1, 0.5j])
    inverse = C.conj().T @ np.linalg.inv(C @ C.conj().T)
    P, quiescent = np.eye(TAPS) - inverse @ C, inverse @ f
    wanted = follow(
        lambda x, a, e, _: P @ (x + 0.02 * a.conj() * e) + quiescent, rows(u), d, quiescent
    )
    assert_allclose(
        asp.adapt(asp.Frost(C, f, 0.02), u, d, TAPS, history=True).history, wanted, 1e-9
    )
    traced = jax.jit(lambda C: asp.adapt(asp.Frost(C, f, 0.02), u, d, TAPS).weights)(C)
    assert_allclose(traced, wanted[-1], 1e-9)


@pytest.mark.optimised
def test_after_a_million_float32_steps_frost_is_constrained_and_at_the_lcmv_weights(rng):
    problem, directions = asp.Beamforming(6, inr_db=10), [0, 60]
    sources = gaussian(rng, (10**6, 3), complex) * [1, 10**0.5, 10**0.5]
    A = np.complex64(sources @ problem.steering([0, -40, 25]) + gaussian(rng, (10**6, 6), complex))
    C, f = problem.steering(directions), np.array([1, 0])
    weights = np.asarray(asp.run(asp.Frost(C, f, 2e-5), A, 0 * A[:, 0]).weights)
    assert weights.dtype == np.complex64 and abs(C @ weights - f).max() < 4e-7
    solved = np.linalg.solve(A.conj().T.astype(complex) @ A, C.conj().T)
    assert_allclose(weights, solved @ np.linalg.solve(C @ solved, f), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("pilot", [False, True])
def test_a_study_of_an_array_ends_at_its_optimum(pilot):
    problem = asp.Beamforming(direction=10, inr_db=10, pilot=pilot)
    algorithm = asp.RLS() if pilot else asp.Frost(problem.steering(10), step_size=2e-4)
    (curves,) = asp.monte_carlo(algorithm, problem, 64, 4000).values()
    assert curves.msd[-1] < 2e-3 and 0 < curves.misadjustment < 0.03
    assert_allclose(curves.steady_state, problem.minimum_mse, rtol=0.05)


@pytest.mark.slow
def test_a_beamformer_diverges_and_is_tuned_although_its_desired_signal_is_zero():
    problem = asp.Beamforming()
    frost, data = asp.Frost(problem.steering(0), step_size=3e-3), asp.replay(problem, 0, steps=60)
    fit = asp.run(frost, data.rows, data.desired)
    assert fit.diverged and np.isfinite(fit.output).all()
    (curves,) = asp.monte_carlo(frost.replace(step_size=[1e-4, 3e-3]), problem, 8, 60).values()
    assert list(curves.diverged) == [0, 8]
    assert asp.tune(frost, problem, 8, 300, iterations=5).mse < 2 * problem.minimum_mse


@pytest.mark.parametrize(
    ("algorithm", "problem", "message"),
    [
        (asp.NLMS(), asp.NoiseControl(), "this NLMS is not"),
        (
            asp.FxLMS([1, 0]),
            asp.NoiseControl(primary_path=[1], secondary_path=[0, 1]),
            "path_model",
        ),
        (asp.LMS(), asp.SensorNetwork(asp.SystemIdentification(2)), "inside asp.Diffusion"),
        (asp.DecisionDirected(asp.LMS(), "bpsk"), asp.ChannelEqualization(symbols="qpsk"), "qpsk"),
    ],
)
def test_a_study_refuses_a_filter_that_is_not_for_its_problem(algorithm, problem, message):
    with pytest.raises(ValueError, match=message):
        asp.monte_carlo(algorithm, problem, 2, 2)


def test_multichannel_fxlms(rng):
    path, model = 0.4 * gaussian(rng, (3, 2, 4), complex), 0.4 * gaussian(rng, (2, 2, 4), complex)
    u, d = gaussian(rng, (80, 2), complex), gaussian(rng, (80, 4), complex)
    d[3::7, 1] = d[5::11] = np.nan
    A = np.pad(asp.delay_rows(u, 5), ((2, 0), (0, 0)))
    x, drives, wanted = np.zeros((10, 2), complex), [np.zeros(2)] * 2, []
    for k, b in enumerate(d, 2):
        drives.append(A[k] @ x)
        wanted.append(sum(drives[k - lag] @ path[lag] for lag in range(3)))
        filtered = sum(np.multiply.outer(A[k - lag], model[lag]) for lag in range(2))
        step = 0.2 / (1 + np.sum(abs(filtered) ** 2))
        x = x + step * filtered.conj() @ np.where(np.isnan(b), 0, b - wanted[-1])
    fit = asp.adapt(asp.MultichannelFxLMS(path, 0.2, 1, path_model=model), u, d, 5)
    assert_allclose(fit.output, wanted, atol=1e-12)
    assert_allclose(fit.weights, x.reshape(5, 2, 2), atol=1e-12)


def test_two_sources_and_two_sensors_reach_the_wiener_solution():
    problem = asp.NoiseControl(taps=6)
    data = asp.replay(problem, 0, steps=30_000)
    filtered = [
        [rows(lfilter(s, 1, data.input), 6) for s in sensor] for sensor in problem.secondary_path.T
    ]
    A = np.transpose(filtered, (2, 0, 3, 1)).reshape(60_000, 12)
    wiener = np.linalg.lstsq(A, np.ravel(data.desired))[0].reshape(6, 2)
    assert_allclose(problem.optimum, wiener, atol=0.01)
    control = asp.MultichannelFxLMS(problem.secondary_path, 0.002)
    assert_allclose(asp.adapt(control, data.input, data.desired, 6).weights, wiener, atol=0.02)
    (curves,) = asp.monte_carlo(control, problem, 32, 20_000).values()
    assert curves.msd[-1] < 1e-3 and 0 < curves.misadjustment < 0.1
    assert_allclose(curves.steady_state, problem.minimum_mse, rtol=0.1)


@pytest.mark.slow
def test_multichannel_fxlms_keeps_the_contract():
    asp.check_filter(asp.MultichannelFxLMS(asp.NoiseControl().secondary_path), outputs=2)


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (lambda: asp.Frost(np.ones((3, 1)), [1, 1, 1]), "transpose"),
        (lambda: asp.Frost([[1, 0], [0, 1]]), "response needs a value for each of 2"),
        (lambda: asp.Frost([1, 1, 1]), "constraints has 3 entries, but there are 2 weights"),
        (lambda: asp.Frost(np.ones((1, 1, 2))), r"\(1, 2\), but the weights have \(2, 1\)"),
        (lambda: asp.FxLMS(np.ones((2, 2, 2))), "use MultichannelFxLMS"),
        (lambda: asp.MultichannelFxLMS([1, 2]), r"\(length, sources, sensors\), got \(2,\)"),
        (lambda: asp.MultichannelFxLMS(np.ones((2, 2, 3))), "3 sensors.*It has 1"),
        (lambda: asp.MultichannelFxLMS([[[1]]], path_model=[[[1, 1]]]), "path_model must"),
    ],
)
def test_a_senseless_setting_is_named(algorithm, message):
    with pytest.raises(ValueError, match=message):
        asp.adapt(algorithm(), [1], [1], 2)
