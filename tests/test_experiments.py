"""Every experiment shows, at a small size, the figure that it exists to show.

Times are never checked. For a benchmark, the figure is that its contenders did the same work.
"""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

FOLDER = Path(__file__).parent.parent / "experiments"
# The scripts for a GPU set their process up, so they have tests of their own.
SCRIPTS = {
    path.stem: path
    for path in sorted(FOLDER.glob("*/*.py"))
    if re.search(r"import .*\boptions", path.read_text()) and not path.match("gpu_*")
}
PEERS = re.compile("adafilt|filterpy|[Nn]umba|padasip|pyamg|statsmodels")
NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf)")
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


class Printed(str):
    def rows(self, label):
        """The numbers that follow these words, on each line that has them."""
        ends = [line.partition(label)[2] for line in self.splitlines() if label in line]
        assert ends, label
        return [np.array(NUMBER.findall(end), float) for end in ends]

    def __call__(self, label):
        return self.rows(label)[0]


@check
def figure_1(out):
    _, _, _, _, misadjustment, steps, _ = np.array(out.rows("step_size=")).T
    small = np.array([0.005, 0.02])
    assert_allclose(misadjustment[:2], 5 * small / 2, rtol=0.25)  # μ n / 2
    assert steps[0] > 3 * steps[1] > 9 * steps[2]


@check
def figure_2(out):
    assert out("P = 100 I")[4] < out("Eq. 12")[4] < out("step 0.05")[4]


@check
def table_1(out):
    assert_allclose([row[-1] for row in out.rows("multiplications")], [1, 1, 1, 2], atol=0.15)


@check
def multigrid(out):
    (low, high, _), cycle = out("Kaczmarz sweeps"), out("with 12 sweeps")
    assert low > 0.9 and high < 0.1 and cycle[0] < 0.2 and cycle[2] < 1e-9


@check
def applications(out):
    assert out("RLS: the tone ends")[0] > 20
    with_a_model, without = (float(line.split()[0]) for line in out.splitlines() if "model" in line)
    assert with_a_model < -30 and without > 0


@check
def drifting_plant(out):
    assert out("Kalman")[1] < min(out("step_size")[2], out("forgetting")[2]) - 1


@check
def equaliser_channels(out):
    spreads = [row[0] for row in out.rows("eigenvalue spread")]
    assert_allclose(spreads, [6.0782, 11.1238, 21.7132, 46.8216], atol=0.01)  # Haykin's
    assert (np.diff([row[6] for row in out.rows("]")]) > 50).all()


@check
def fair_comparison(out):
    mine, theirs = out.rows("VF-RLS")[1], out.rows("RLS")[3]
    assert_allclose([mine[0], theirs[0]], -38, atol=0.4)
    assert mine[2] < theirs[2] / 3 and (out("with p =") < 0.001).all()


@check
def families(out):
    assert out("IPNLMS")[0] < 0.6 * out("NLMS")[0]


@check
def learned_step(out):
    assert out("Learned, seed 0")[0] < out("NLMS")[0] - 3


@check
def learned_bins(out):
    assert out("Learned, seed 0")[0] < out("FDAF")[0] - 2


@check
def nonlinear_growth(out):
    gain, stderr = out("filter's MSE is")[:2]
    assert gain > 2 * stderr and out("particle filter ")[0] < out("unscented filter")[0]


@check
def range_bearing(out):
    assert out("extended smoother")[0] < out("EKF")[0] < out("not wrapped")[0] / 10
    assert_allclose(out("EKF")[2], 4, rtol=0.15)  # an honest covariance


@check
def shifting_echo_path(out):
    assert out("IPNLMS")[3] < 0.6 * out("NLMS")[3]


@check
def stable_noise(out):
    assert out("MCC:")[0] < out("Sign error:")[0] < out("LMS:")[0]


@check
def step_size_and_drift(out):
    for drift in 1e-7, 1e-6, 1e-5:
        rows = out.rows(f"drift={drift} step_size=")
        best = min(rows, key=lambda row: row[3])[0]
        assert 0.6 < best / np.sqrt(drift / 0.01) < 1.6  # the root of drift over noise


@check
def theory_against_simulation(out):
    assert all(decibels < 1 and errors < 4.5 for decibels, errors in out.rows("independent"))


@check
def tune_by_gradient(out):
    assert abs(out("theory")[1]) < 15  # per cent from the optimum


@check
def bands(out):
    gaussian, impulsive = out.rows("holds at")
    assert 95 > gaussian[0] > impulsive[0] and gaussian[1] == impulsive[1] == 0


@check
def intervals(out):
    assert abs(out("white")[1:]).mean() > 85


@check
def echo(out):
    assert out("random rooms")[0] > 25 and out("second speaker, as loud")[0] > 12


@check
def everything(out):
    assert "| kernel" in out


@check
def gradients(out):
    assert len(row := out("NLMS 5")) == 7 and row[-1] < 0.1  # each mode ran, in little memory


@check
def kalman(out):
    """The script itself compares each peer's means with ours."""
    assert len(out.rows("simdkalman  ")) == len(out.rows("cuthbert  ")) == 3


@check
def long_filters(out):
    assert_allclose([out(name)[-1] for name in ("FDAF", "FDKalman")], -40, atol=2)


@check
def scale(out):
    assert 1.2e-3 < out("MSE")[0] < 1.8e-3  # the noise, and a misadjustment of a half


@check
def solvers(out):
    assert all(row[0] <= 1e-8 for row in out.rows("residual"))


@check
def stream(out):
    assert out("errors differ by")[0] < 1e-5


@check
def study(out):
    for ours, numbas in out.rows("final MSE"):
        assert abs(ours - numbas) < 1


@check
def speed(out):
    study(out)
    assert out("Chunks of 5 lengths")[0] <= 5  # compilations


def with_marks(name):
    needs_peers = bool(PEERS.search(SCRIPTS[name].read_text()))
    return pytest.param(name, marks=[pytest.mark.slow, *[pytest.mark.peers] * needs_peers])


@pytest.mark.parametrize("name", [with_marks(name) for name in SCRIPTS | CHECKS])
def test_it_shows_its_figure(name, as_a_new_user, monkeypatch, capfd):
    monkeypatch.syspath_prepend(SCRIPTS[name].parent)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(SCRIPTS[name]), run_name="__main__")
    print(printed := capfd.readouterr().out)  # for the report of a failure
    CHECKS[name](Printed(printed))
