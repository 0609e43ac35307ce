"""Recovery, divergence, intervals and paired tests, against closed forms and SciPy."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxasp as asp
from jaxasp._execution.scheduling import sizing

FIXTURES = Path(__file__).parents[2] / "fixtures"
PROBLEM = asp.SystemIdentification(4, 30, regressors="independent", switch_at=[500, 1000])
FILTERS = {"slow": asp.LMS(0.02), "fast": asp.LMS(0.05)}


@pytest.fixture(scope="module")
def study():
    return asp.monte_carlo(FILTERS, PROBLEM, 300, 1500, per_trial=True)


def exact_count(step_size, distance):
    """Of LMS on white, independent rows: its excess falls by one factor at every step."""
    factor = 1 - 2 * step_size + 6 * step_size**2
    excess = 1e-3 * 4 * step_size**2 / (1 - factor)
    return np.ceil(np.log((1e-3 + excess) / (distance - excess)) / np.log(factor))


@pytest.mark.parametrize("name", FILTERS)
def test_the_counts_are_those_of_the_exact_curve(study, name):
    step_size = FILTERS[name].step_size
    # Two random plants of unit norm are √2 apart.
    for figure, distance in ("steps_to_converge", 1), ("steps_to_recover", np.array([2, 2])):
        value, low, high = study[name].interval(figure, 0.999)
        assert_array_equal(value, getattr(study[name], figure), strict=True)
        assert np.all(low < exact_count(step_size, distance)) and np.all(high < 1.3 * value)
        assert np.all(exact_count(step_size, distance) < high)


def test_a_difference_of_steady_states_is_a_paired_t_test(study):
    first, second = (study[name].per_trial["msd"] for name in FILTERS)
    mean, stderr = found = study["slow"].difference(study["fast"], "msd")
    expected = stats.ttest_rel(first, second)
    assert_allclose([mean / stderr, found.p_value], [expected.statistic, expected.pvalue])
    assert_allclose(found.interval(0.9)[1:], expected.confidence_interval(0.9))
    assert study["slow"].difference(study["slow"]).p_value == 1


def test_a_difference_of_counts_is_the_gap_between_them(study):
    found = study["slow"].difference(study["fast"], "steps_to_recover")
    assert_array_equal(found.mean, study["slow"].steps_to_recover - study["fast"].steps_to_recover)
    assert found.p_value.max() < 1e-6


@pytest.mark.slow
def test_the_intervals_cover():
    """Of 100, a 95% interval misses over 13 once in 2000 times."""
    step_sizes, factors = (
        np.array([0.02, 0.05]),
        1 - 2 * np.array([0.02, 0.05]) + 6 * np.array([0.02, 0.05]) ** 2,
    )
    truths = {
        "msd": 4e-3 * step_sizes**2 / (1 - factors),
        "steps_to_converge": exact_count(step_sizes, 1),
    }
    problem, misses = PROBLEM.replace(switch_at=None), dict.fromkeys(truths, 0)
    for seed in range(100):
        curves = asp.monte_carlo(asp.LMS(step_sizes), problem, 64, 800, seed, per_trial=True)["LMS"]
        for name, true in truths.items():
            own, gap = curves.interval(name), curves[0].difference(curves[1], name).interval()
            _, low, high = np.column_stack([own, gap])
            true = np.append(true, true[0] - true[1])
            misses[name] += ~((low <= true) & (true <= high))
    assert np.max([*misses.values()]) <= 13 and misses["msd"].sum() >= 4, misses


@pytest.mark.parametrize("change", [{"seed": 1}, {"problem": PROBLEM.replace(snr_db=20)}])
def test_curves_of_other_trials_are_not_paired(study, change):
    given = {"problem": PROBLEM, "trials": 300, "steps": 1500, "per_trial": True} | change
    with pytest.raises(ValueError, match=r"share no trials.*(seed|snr_db)"):
        study["slow"].difference(asp.monte_carlo(FILTERS, **given)["fast"])


@pytest.mark.slow
def test_an_interval_does_not_depend_on_the_batches(study, monkeypatch, tmp_path):
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(width=13, chunk=70, threads=1))
    for trials in 101, 300:
        other = asp.monte_carlo(
            FILTERS, PROBLEM, trials, 1500, per_trial=True, checkpoint=tmp_path / "x"
        )
    assert_allclose(*(x["slow"].interval("steps_to_recover") for x in (other, study)))


def test_a_stored_study_keeps_its_switches_its_intervals_and_its_mathematics():
    stored, problem = (
        asp.load(FIXTURES / "study-v3-intervals.npz"),
        asp.SystemIdentification(2, switch_at=100),
    )
    options = {"every": 2, "record": "mse", "per_trial": True, "diverge_db": 60}
    given = {asp.Math("$x$"): asp.NLMS([0.5, 1])}, problem, 20, 200
    fresh = asp.monte_carlo(*given, metrics={"rate": asp.metrics.update_rate}, **options)
    assert stored.summary("latex") == fresh.summary("latex") and "\n$x$" in fresh.summary("latex")
    assert np.isfinite(stored["$x$"].interval("steps_to_recover")).any()


@pytest.mark.slow
def test_each_problem_of_a_grid_has_its_own_switches():
    problems = asp.grid(PROBLEM, switch_at=[None, 300, (300, 9999)])
    counts = asp.monte_carlo(asp.NLMS([1]), problems, 99, 600)["NLMS"].steps_to_recover
    assert_array_equal(np.isnan(counts[:, 0]), [[1, 1], [0, 1], [0, 1]])


class Spiked(asp.Problem):
    """One trial in four has an input that makes an error 40 dB above the desired signal."""

    taps: int = asp.static(default=1)

    def draw(self, key, steps):
        spike = jnp.where(jax.random.uniform(key) < 0.25, 101.0, 1)
        return asp.Trial(desired=jnp.ones(steps), input=jnp.ones(steps).at[-1].set(spike))


@pytest.mark.parametrize("threshold", [None, 39, 41])
def test_divergence_has_a_threshold_and_an_exact_interval(threshold):
    curves = asp.monte_carlo(asp.NLMS(1), Spiked(), 40, 3, diverge_db=threshold)["NLMS"]
    spiked = round(curves.mse[-1] * 40 / 100**2)
    assert spiked > 0 and curves.diverged == spiked * (threshold == 39)
    exact = stats.binomtest(curves.diverged, 40).proportion_ci(method="exact")
    assert_allclose(curves.divergence, [curves.diverged / 40, *exact], atol=1e-9)


def test_the_best_of_a_grid(tmp_path):
    problem = asp.SystemIdentification(8, 20, drift=1e-6)
    steps = asp.theory.optimal_tracking(asp.LMS(), problem).algorithm.step_size * 3.0 ** np.arange(
        -1, 5
    )
    study = asp.monte_carlo({"x": asp.LMS(steps), "few": asp.LMS(steps[1:3])}, problem, 50, 3000)
    asp.save(tmp_path / "study.npz", study)
    assert (
        study.best("x", by="msd") == asp.load(tmp_path / "study.npz").best("x") == asp.LMS(steps[1])
    )
    assert study.best("x", highest=True).step_size < steps[-1]  # which diverges
    with pytest.warns(UserWarning, match="step_size of few.*edge"):
        study.best("few")
