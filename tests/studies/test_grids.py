"""Grids over problems and sizes, and the tables and plots of them."""

import csv
import io

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxasp as asp

PROBLEM = asp.SystemIdentification(3, ar=0.5)
NAME = "=a_b|$x$ & \\c"


def run(algorithm, problem, trials=20, **options):
    return asp.monte_carlo({NAME: algorithm}, problem, trials, 30, **options)


@pytest.fixture(scope="module")
def study():
    problems = asp.grid(PROBLEM, snr_db=[10, 20, 30])
    filters = {NAME: asp.LMS([0.02, 0.1]), "plain": asp.LMS(0.05)}
    return asp.monte_carlo(filters, problems, 20, 30, per_trial=True, quantiles=True)


def test_each_point_is_the_study_of_that_problem(study):
    alone = run(asp.LMS(0.02), PROBLEM.replace(snr_db=20), per_trial=True, quantiles=True)[NAME]
    point = study[NAME][1, 0]
    assert study[NAME].mse.shape == (3, 2, 30) and point.settings == {
        "snr_db": 20,
        "step_size": 0.02,
    }
    assert_allclose(
        [point.msd, point.quantile("mse", 0.5)], [alone.msd, alone.quantile("mse", 0.5)]
    )
    assert_allclose(study[NAME].misadjustment[1, 0], alone.misadjustment)
    assert study[NAME].difference(study["plain"]).mean.shape == (3, 2)


def test_new_numbers_compile_nothing(caplog):
    def sweep(numbers):
        run(
            asp.LMS(),
            asp.grid(PROBLEM, snr_db=numbers, ar=numbers, drift=numbers, impulse_rate=numbers),
        )

    sweep([0.1])
    with jax.log_compiles():
        sweep([0.2, 0.3])
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_sizes_names_and_objects_with_a_checkpoint(tmp_path):
    problems = asp.grid(PROBLEM, taps=[2, 4], noise=["binary", asp.Noise("stable", alpha=1.5)])
    orders = asp.grid(asp.AffineProjection(step_size=[0.1, 0.5]), order=[1, 3])
    options = {"record": "mean_weights", "checkpoint": tmp_path / "study.npz"}
    run(orders, problems, 7, **options)
    curves = run(orders, problems, **options)[NAME]
    alone = run(asp.AffineProjection(3, 0.1), problems[0, -1], record="mean_weights")[NAME]
    assert curves.mean_weights.shape == (2, 2, 2, 2, 30, 4)
    assert curves[0, 1, 1, 0].settings["noise"] == "Noise(distribution=stable, alpha=1.5)"
    assert_allclose(curves[0, 1, 1, 0].mean_weights, np.pad(alone.mean_weights, [(0, 0), (0, 2)]))
    with pytest.raises(ValueError, match="different study"):
        run(orders, asp.grid(PROBLEM, taps=[2, 4], noise=["binary", "uniform"]), **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: asp.grid(PROBLEM, snr=[1]), "no setting 'snr'"),
        (lambda: asp.grid(PROBLEM, taps=[]), "at least one"),
        (lambda: asp.grid(PROBLEM, ar=[0.5, 1.5]), "unstable"),
        (lambda: asp.grid(PROBLEM, **{"noise.alpha": [1]}), "object that holds it"),
        (lambda: asp.grid(asp.grid(PROBLEM, taps=[1]), taps=[2]), "twice"),
    ],
)
def test_a_bad_grid_says_why(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_the_table_has_a_row_for_each_point(study):
    frame = pd.DataFrame(study.table())
    assert frame["algorithm"].tolist() == [NAME] * 6 + ["plain"] * 3
    assert frame["snr_db"].tolist() == [10, 10, 20, 20, 30, 30, 10, 20, 30]
    assert_allclose(frame["step_size"], [0.02, 0.1] * 3 + [np.nan] * 3)
    assert_allclose(frame["steady_state"][:6], study[NAME].steady_state.ravel())
    assert_allclose(frame["steady_msd"][6:], study["plain"].msd[:, -6:].mean(axis=1))


def test_a_name_stays_text_in_every_format(study, tmp_path):
    texts = {}
    for suffix in ("csv", "md", "tex"):
        asp.write_summary(tmp_path / f"table.{suffix}", study)
        texts[suffix] = (tmp_path / f"table.{suffix}").read_text("utf-8")
    assert next(csv.DictReader(io.StringIO(texts["csv"])))["algorithm"] == "'" + NAME
    assert r"| =a\_b\|\$x\$ \& \\c, SNR 10 dB" in texts["md"]
    assert r"=a\_b\textbar{}\$x\$ \& \textbackslash{}c, SNR 10 dB" in texts["tex"]
    assert r"95\% band" in texts["tex"]


def test_a_sweep_is_drawn_with_error_bars_and_theory(study):
    ax = asp.plot.sweep(study, "snr_db", "msd", ax=Figure().subplots())
    measured, predicted = (line.get_ydata() for line in ax.lines[:2])
    theory = [
        asp.theory.steady_state(asp.LMS(0.02), PROBLEM.replace(snr_db=x)).msd for x in (10, 20, 30)
    ]
    assert_allclose(10 ** (measured / 10), study[NAME].msd[:, 0, -6:].mean(axis=1))
    assert_allclose(10 ** (predicted / 10), theory)
    (_, low), (_, high) = ax.collections[0].get_segments()[0]
    assert low < measured[0] < high
    assert ax.get_legend().get_texts()[0].get_text() == f"{NAME}, step size 0.02"


def test_a_filter_with_a_fixed_setting_is_one_point_of_a_sweep(study):
    lines = asp.plot.sweep(study, "step_size", theory=False, ax=Figure().subplots()).lines
    assert [list(line.get_xdata()) for line in lines[2:4]] == [[0.02, 0.1], [0.05]]


def test_a_diverged_filter_leaves_the_others_in_view():
    options = {"metrics": {"size": lambda s: abs(s.error)}, "quantiles": True}
    study = run(asp.LMS([0.05, 50]), PROBLEM, **options)
    assert asp.plot.percentiles(study, "msd", ax=Figure().subplots()).get_ylim()[1] < 30
    assert asp.plot.learning_curves(study, "size", ax=Figure().subplots()).get_ylim()[1] < 9


def test_percentiles_for_print_are_grey_and_one_column_wide(study, tmp_path):
    with asp.plot.for_print():
        ax = asp.plot.percentiles(study, "msd", ax=Figure().subplots())
        ax.figure.savefig(tmp_path / "figure.pdf")
    assert ax.figure.get_figwidth() == 3.5
    assert len({(float(line.get_color()), line.get_marker()) for line in ax.lines[:8]}) == 8
    assert_allclose(10 ** (ax.lines[0].get_ydata() / 10), study[NAME].quantile("msd", 0.5)[0, 0])


def test_a_grid_of_a_sweep_takes_every_combination():
    twice = asp.grid(asp.NLMS([0.1, 0.5]), regularization=[0, 1])
    once = asp.grid(asp.NLMS(), step_size=[0.1, 0.5], regularization=[0, 1])
    assert_allclose(*(np.broadcast_arrays(*jax.tree.leaves(x)) for x in (twice, once)))
