"""``match``, against the closed forms of LMS, and against studies of its result."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._cli import main

PROBLEM = asp.SystemIdentification(4, 30, regressors="independent")
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")


def levels(filters, problem, curve, steps, **options):
    study = asp.monte_carlo(filters, problem, 2000, steps, seed=7, **options)
    return 10 * np.log10(study.table([curve])[curve])


@slow
@pytest.mark.parametrize("start", [50.0, pytest.param(1e-8, marks=slow)])
def test_the_step_of_lms_is_that_of_the_closed_form(start):
    """Its deviation is μ n σ² / (2 − (n + 2) μ), and 0.25 dB are 6%."""
    matched = asp.match(asp.LMS(start), PROBLEM, "msd", -40, steps=1000)
    assert_allclose(matched["LMS"].step_size, 2e-4 / (4e-3 + 6e-4), rtol=0.05)
    assert "step_size=0.04" in str(matched)


class Quantised(asp.Filter):
    rate: float = 1.0

    def gain(self, state, row, error):
        return jnp.round(row) * self.rate, ()


@slow
def test_any_filter_takes_the_level_of_a_named_one():
    filters = [asp.NLMS(0.2), asp.SignSign(), asp.RLS(), Quantised()]
    matched = asp.match(filters, PROBLEM, "excess_mse", like="NLMS", steps=5000)
    found = levels(matched, PROBLEM, "excess_mse", 5000)
    assert_allclose(found, found[0], atol=0.25)
    assert matched["NLMS"] == asp.NLMS(0.2) and matched.settings["RLS"][0] == "forgetting"


@slow
@pytest.mark.parametrize("above", [0.3, 3])
def test_of_two_solutions_it_takes_the_faster(above):
    problem = PROBLEM.replace(drift=1e-6)
    best = asp.theory.optimal_tracking(asp.LMS(), problem)
    level = 10 * np.log10(best.steady_state.msd) + above
    matched = asp.match(asp.LMS(1e-3), problem, "msd", level)
    assert matched["LMS"].step_size > 1.2 * best.algorithm.step_size
    assert_allclose(levels(matched, problem, "msd", 3000), level, atol=0.25)


@slow
def test_a_ratio_that_rises():
    metrics = {"ERLE": asp.metrics.echo_return_loss_enhancement}
    matched = asp.match(asp.NLMS(), PROBLEM, "ERLE", 28, steps=1000, metrics=metrics)
    assert_allclose(levels(matched, PROBLEM, "ERLE", 1000, metrics=metrics), 28, atol=0.25)
    assert matched["NLMS"].step_size > 0.3


def test_it_says_what_is_out_of_reach():
    with pytest.raises(ValueError, match=r"LMS comes nearest at step_size=0.0.*-4\d.*take more"):
        asp.match(asp.LMS(), PROBLEM, "msd", -60, steps=1000)
    with pytest.raises(ValueError, match=r"noise alone has -30.00 dB"):
        asp.match(asp.NLMS(), PROBLEM, "mse", -31, steps=1000)


@slow
def test_it_warns_of_a_run_too_short_to_settle():
    with pytest.warns(UserWarning, match="LMS has not settled in 1000 steps"):
        asp.match([asp.LMS(0.002)], PROBLEM, "msd", like="LMS", steps=1000)
    with pytest.warns(UserWarning, match="LMS has not settled in 1000 steps"):
        asp.match(asp.LMS(), PROBLEM, "msd", -2, steps=1000)
    recovered = PROBLEM.replace(switch_at=500)  # well before the last fifth, so there is no warning
    asp.match([asp.LMS(0.03)], recovered, "msd", like="LMS", steps=1000)


@slow
@pytest.mark.parametrize("level", ["-38", "nlms"])
def test_the_command_matches(tmp_path, capsys, level):
    flags = f"compare -a lms nlms:step_size=0.2 --match {level} --curve msd --trials 200"
    flags += " --steps 1500 --columns msd -o"
    assert main([*flags.split(), str(tmp_path / "x.png")]) == 0
    rows = capsys.readouterr().out.splitlines()[-2:]
    found = [float(row.split()[-1]) for row in rows]
    assert_allclose(found, found[1] if level == "nlms" else -38, atol=0.25)
