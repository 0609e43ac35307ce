"""Metrics that look inside a filter, against plain loops."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

PROBLEM = asp.SystemIdentification(3)
slow = pytest.mark.slow


def histories(algorithm, problem, trials, steps):
    """The weights before the first step, and after each."""
    found = []
    for trial in range(trials):
        data = asp.replay(problem, trial, steps=steps, algorithm=algorithm)
        fit = asp.adapt(
            algorithm, data.input, data.desired, problem.taps, past=data.past, history=True
        )
        found.append([0 * fit.weights, *fit.history])
    return np.array(found)


@pytest.mark.parametrize(
    "algorithm, problem",
    [
        (asp.NLMS(0.7), PROBLEM),
        pytest.param(asp.NLMS(0.7), PROBLEM.replace(ar=0.5j), marks=slow),
        pytest.param(asp.NLMS(0.7), asp.SeveralOutputs(PROBLEM, outputs=2), marks=slow),
        pytest.param(asp.NLMS(0.7), asp.AcousticFeedback(4, 0, delay=5), marks=slow),
    ],
)
def test_a_vector_of_the_settings_and_the_new_state(algorithm, problem):
    def scaled(step):
        return step.algorithm.step_size * step.after.weights.T

    options = {"metrics": {"x": scaled}, "quantiles": True, "per_trial": True, "every": 3}
    mean, stderr = asp.monte_carlo(algorithm, problem, 5, 20, **options)["NLMS"].metrics["x"]
    expected = 0.7 * histories(algorithm, problem, 5, 20)[:, 1::3]
    assert_allclose(mean, expected.mean(axis=0), atol=1e-12, strict=True)
    assert_allclose(stderr, expected.std(axis=0, ddof=1) / 5**0.5, atol=1e-12)


def test_the_update_rate_is_the_share_of_steps_that_move_the_weights():
    algorithm, metrics = asp.SMNLMS(0.05), {"rate": asp.metrics.update_rate}
    found = asp.monte_carlo(algorithm, PROBLEM, 5, 60, metrics=metrics)["SMNLMS"].metrics["rate"]
    expected = np.diff(histories(algorithm, PROBLEM, 5, 60), axis=1).any(axis=2).mean(axis=0)
    assert_allclose(found.mean, expected)
    assert 0.1 < expected.mean() < 0.9


def own_step(step):
    return step.after.memory if isinstance(step.algorithm, asp.VSSLMS) else None


def test_a_metric_may_apply_to_some_filters(tmp_path):
    filters, metrics = [asp.NLMS(), asp.VSSLMS()], {"step": own_step, "w": lambda s: s.weights}
    for trials in 2, 4:
        study = asp.monte_carlo(
            filters, PROBLEM, trials, 9, metrics=metrics, checkpoint=tmp_path / "x"
        )
    assert [[*curves.metrics] for curves in study.values()] == [["w"], ["step", "w"]]
    assert np.isnan(study.table()["steady_step"]).tolist() == [True, False]
    asp.write_csv(tmp_path / "curves.csv", study)
    assert (tmp_path / "curves.csv").read_text().splitlines()[1].endswith("nan,nan")
    with pytest.raises(ValueError, match="None for every filter"):
        asp.monte_carlo(asp.NLMS(), PROBLEM, 2, 9, metrics=metrics)


@slow
def test_the_vectors_of_a_grid_are_padded_and_resume(tmp_path):
    problems, metrics = asp.grid(PROBLEM, taps=[2, 3]), {"x": lambda s: jnp.outer(s.row, s.row)}
    for trials in 50, 400:
        study = asp.monte_carlo(
            asp.LMS(), problems, trials, 9, metrics=metrics, checkpoint=tmp_path / "x"
        )
    found = study["LMS"].metrics["x"].mean[:, -1]
    assert_allclose(found, [np.diag([1, 1, 0]), np.eye(3)], atol=5 * (2 / 400) ** 0.5)


def test_a_block_updates_once_and_a_metric_that_is_an_array_says_why_it_has_no_figure():
    metrics = {"rate": asp.metrics.update_rate, "all": lambda step: step.weights}
    problem = asp.SystemIdentification(2, switch_at=99)
    study = asp.monte_carlo(asp.BlockLMS(4), problem, 2, 8, metrics=metrics)
    assert study["BlockLMS"].metrics["rate"].mean.tolist() == [0, 0, 0, 1] * 2
    assert study.summary(columns=["steps_to_recover"]).endswith("-")  # the switch never came
    with pytest.raises(ValueError, match="all is an array"):
        study.summary(columns=["all"])
