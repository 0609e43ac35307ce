"""The figures of a study's table, against closed forms and the textbooks."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._core import archive


def identification(**settings):
    return asp.SystemIdentification(16, regressors="independent", dtype="float32", **settings)


def haykin(spread):
    c = (1 + np.cos(2 * np.pi / spread)) / 2
    channel = np.array([0, c, 1, c])
    return asp.ChannelEqualization(
        11, 10 * np.log10(channel @ channel / 1e-3), channel=channel, delay=7
    )


@pytest.mark.slow
@pytest.mark.parametrize(("W", "expected"), [(2.9, 0.24), (3.1, 0.30), (3.3, 0.37), (3.5, 0.43)])
def test_the_misadjustment_of_haykins_equaliser(W, expected):
    curves = asp.monte_carlo(asp.LMS(0.025), haykin(W), 128, 4000)["LMS"]
    assert_allclose(curves.misadjustment, curves.steady_state / haykin(W).minimum_mse - 1)
    error = (1 + expected) * np.sqrt(2 / (128 * 800))
    assert abs(curves.misadjustment - expected) < 0.005 + 4 * error


def test_a_tiny_misadjustment_is_not_lost_in_the_scatter_of_the_noise():
    curves = asp.monte_carlo(asp.RLS(), asp.LinearPrediction(2), 64, 1000)["RLS"]
    assert_allclose(curves.misadjustment, 2 / 900, rtol=4 / 64**0.5)  # taps / steps


class Short(asp.Problem):
    """The plant has 12 taps, and the noise is 50 dB down. It does not state that power."""

    taps: int = asp.static(default=8)

    def draw(self, key, steps):
        u, noise = jax.random.normal(key, (2, steps + 11))
        noise = 10**-2.5 * noise[:steps]
        desired = jnp.convolve(u, jnp.resize(jnp.array([1.0, -1, -1]), 12) / 12**0.5, "valid")
        return asp.Trial(desired + noise, u[11:], u[4:11], noise=noise)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [asp.SystemIdentification(8, 50, plant_taps=12), Short()])
def test_the_misadjustment_of_a_short_filter_is_over_the_true_noise(problem, tmp_path):
    for seed in range(3):
        study = asp.monte_carlo(asp.NLMS(0.5), problem, 100, 1000, seed)
        ratio = study["NLMS"].misadjustment
        assert_allclose(ratio, study["NLMS"].steady_state / 1e-5, rtol=4 * (2 / 20_000) ** 0.5)
        assert 3e4 < ratio < 7e4
    asp.save(tmp_path / "study.npz", study)
    assert asp.load(tmp_path / "study.npz")["NLMS"].misadjustment == ratio


def without_a_floor(study, path):
    """The study as a file that has neither the noise's power nor fingerprints."""
    asp.save(path, study)
    with np.load(path) as file:
        header = json.loads(str(file["header"]))
        arrays = {k: v for k, v in file.items() if not re.search("header|/noise/|/floor/", k)}
    header["version"] = 1
    archive.write(path, {k: v for k, v in header.items() if k not in ("floor", "code")}, arrays)
    return asp.load(path)


def test_a_file_with_no_noise_power_gets_it_from_its_problem_or_says_so(tmp_path):
    study = asp.monte_carlo(asp.LMS(0.025), haykin(2.9), 128, 4000)
    loaded = without_a_floor(study, tmp_path / "study.npz")
    assert_allclose(loaded["LMS"].misadjustment, study["LMS"].misadjustment)
    own = without_a_floor(asp.monte_carlo(asp.NLMS(0.5), Short(), 100, 1000), tmp_path / "own.npz")
    assert np.isnan(own["NLMS"].misadjustment) and "noise power unknown" in str(own)


@pytest.mark.slow
@pytest.mark.parametrize("trials", [64, 128, 4096])
@pytest.mark.optimised
def test_a_filter_that_is_still_learning_has_not_settled(trials):
    steps = [0, 1e-5, 1e-4, 4e-4, 2e-3, 0.02]
    study = asp.monte_carlo(asp.LMS(steps), identification(), trials, 1000)
    counts = study["LMS"].steps_to_converge
    assert np.isnan(counts[:-1]).all() and str(study).count("not settled") == 5
    exact = asp.theory.predict(asp.LMS(0.02), identification(), 1000).mse
    assert_allclose(counts[-1], np.argmax(exact <= 2 * exact[-1]), rtol=0.1)


@pytest.mark.slow
def test_a_slow_mode_behind_a_fast_fall_has_not_settled():
    problem = asp.SystemIdentification(16, ar=0.99, regressors="independent", dtype="float32")
    exact = asp.theory.predict(asp.LMS(0.005), problem, 1000).mse
    assert 0.3 < 10 * np.log10(exact[600:800].mean() / exact[800:].mean()) < 1
    assert np.isnan(asp.monte_carlo(asp.LMS(0.005), problem, 2048, 1000)["LMS"].steps_to_converge)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{"impulse_rate": 0.05, "impulse_db": 50}, {"snr_db": -7}])
def test_noise_does_not_hide_convergence(noise):
    problem, lms = identification(**noise), asp.LMS(0.004)
    exact = asp.theory.predict(lms, problem, 1000).excess_mse
    count = asp.monte_carlo(lms, problem, 2048, 1000)["LMS"].steps_to_converge
    assert_allclose(count, np.argmax(exact <= 2 * exact[-1]), rtol=0.25)


@pytest.mark.slow
def test_a_chance_dip_in_a_shallow_curve_is_not_convergence():
    problem, lms = identification(plant_taps=32), asp.LMS(0.005)
    exact = asp.theory.predict(lms, problem, 1000).excess_mse
    expected = np.argmax(exact <= (exact[0] + exact[-1]) / 2)
    studies = [asp.monte_carlo(lms, problem, 128, 1000, seed) for seed in range(5)]
    counts = [study["LMS"].steps_to_converge for study in studies]
    assert_allclose(np.nanmedian(counts), expected, rtol=0.5)
    slow = asp.monte_carlo(asp.LMS(0.002), asp.LinearPrediction(2), 64, 1000)["LMS"]
    assert np.isnan(slow.steps_to_converge)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_standard_errors_of_float32_signals_follow_their_unit(unit):
    usual, scaled = (
        asp.monte_carlo(asp.LMS(0.02), identification(plant=[size, size / 2]), 64, 1000)["LMS"]
        for size in (1, unit)
    )
    assert_allclose(scaled.mse_stderr / unit**2, usual.mse_stderr, rtol=1e-3)
    assert_allclose(scaled.msd_stderr[1:] / unit**2, usual.msd_stderr[1:], rtol=1e-3)
    assert scaled.caveats == usual.caveats


@pytest.mark.slow
def test_a_robust_filter_converges_under_impulses_nearly_as_it_does_without():
    loud = identification(impulse_rate=0.05, impulse_db=50)
    quiet = asp.monte_carlo(asp.MCC(0.02), identification(), 128, 1000)["MCC"].excess_mse
    curves = asp.monte_carlo(asp.MCC(0.02), loud, 128, 1000)["MCC"]
    expected = np.argmax(quiet <= 2 * quiet[-200:].mean())
    assert_allclose(curves.steps_to_converge, expected, rtol=0.3)
    blind = asp.monte_carlo(asp.MCC(0.02), loud, 128, 1000, record=["mse"])
    assert np.isnan(blind["MCC"].steps_to_converge) and "record excess_mse" in str(blind)


def test_a_curve_that_starts_low_behind_an_empty_delay_line_is_followed_up_and_down():
    class Late(asp.Problem):
        taps: int = asp.static(default=4)

        def draw(self, key, steps):
            u, noise = jax.random.normal(key, (2, steps))
            return asp.Trial(jnp.pad(u, (3, 0))[:steps] + 0.03 * noise, u)

    curves = asp.monte_carlo(asp.LMS(0.05), Late(), 128, 300)["LMS"]
    assert curves.steps_to_converge == 3 + np.argmax(curves.mse[3:] <= 2 * curves.steady_state) > 50


@pytest.mark.slow
@pytest.mark.parametrize(
    ("impulses", "trials", "caveat"),
    [
        ({}, 100, None),
        ({}, 8, "few trials"),
        ({"impulse_rate": 0.01}, 100, "heavy tails"),
        ({"impulse_rate": 0.001, "impulse_db": 20}, 1000, "heavy tails"),
        ({"impulse_rate": 1e-4, "impulse_db": 50}, 100, "heavy tails"),
        ({"impulse_rate": 0.1}, 2000, None),
    ],
)
def test_a_band_covers_the_exact_curve_or_is_marked(impulses, trials, caveat):
    problem, lms = identification(**impulses), asp.LMS(0.02)
    study = asp.monte_carlo(lms, problem, trials, 1000)
    curves, exact = study["LMS"], asp.theory.predict(lms, problem, 1000).mse
    covered = np.mean(abs(curves.mse - exact) <= 1.96 * curves.mse_stderr)
    assert curves.band_is_reliable() == (covered > 0.89) == (caveat is None)
    assert curves.caveats == ((f"95% band unreliable ({caveat})",) if caveat else ())
    assert ("unreliable" in str(study)) == bool(caveat)
    ax = asp.plot.learning_curves(study, ax=Figure().subplots(), theory=False)
    assert bool(ax.collections[0].get_hatch()) == ("unreliable" in ax.get_title()) == bool(caveat)


@pytest.mark.slow
def test_a_study_does_not_stop_early_on_a_band_that_is_unreliable():
    problem = identification(impulse_rate=0.001, impulse_db=20)
    curves = asp.monte_carlo(asp.LMS(0.02), problem, 2048, 1000)["LMS"]
    assert (1.96 * curves.mse_stderr <= 0.9 * curves.mse).all()  # within 10 dB, by its own account
    assert asp.monte_carlo(asp.LMS(0.02), problem, 2048, 1000, tolerance_db=10).trials == 2048


def test_studies_on_one_axes_share_a_legend_that_matplotlib_can_rebuild():
    ax, names = Figure().subplots(), ["first", r"_$\second$"]
    for name, step in zip(names, (0.02, 5.0), strict=True):
        study = asp.monte_carlo({name: asp.LMS(0.02)}, identification(snr_db=30 * step), 64, 1000)
        asp.plot.learning_curves(study, ax=ax)
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sorted(shown) == sorted([*names, "theory (exact)"])
    assert ax.get_ylim()[0] < -100 and ax.get_ylim()[1] > 0
    assert len(ax.legend().get_texts()) == 3
    ax.figure.draw_without_rendering()  # a bad formula would fail here
