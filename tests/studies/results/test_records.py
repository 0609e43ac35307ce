"""Metrics, quantiles and single trials, against a NumPy loop over replayed trials."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._execution.scheduling import sizing
from jaxasp._studies.sums import histograms

TRIALS, STEPS, EVERY = 37, 61, 2
PROBLEM = asp.SystemIdentification(3, plant=[1.0, 2, -1], drift=1e-3, noise="laplacian")
METRICS = {
    "signed": lambda s: s.error * s.row[1] + s.step * s.noise,
    "gap": lambda s: (s.weights - s.plant)[0] > 0,
    "ratio": asp.metrics.echo_return_loss_enhancement,
}
KEEP = {"record": ["nmsd"], "metrics": METRICS, "quantiles": True, "per_trial": True}


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(width=16, chunk=15, threads=2))


def study(trials=TRIALS, **options):
    filters = {"LMS": asp.LMS([0.05, 0.1]), "blocks": asp.BlockLMS(5, 0.02)}
    return asp.monte_carlo(filters, PROBLEM, trials, STEPS, every=EVERY, **KEEP | options)


@functools.cache
def by_hand(step_size, block=1):
    """Each series, as ``(trials, steps kept)``."""

    def one(index):
        trial, x, pending = asp.replay(PROBLEM, index, steps=STEPS), np.zeros(3), 0
        u, d, h, v = map(
            np.asarray, (np.r_[trial.past, trial.input], trial.desired, trial.plant, trial.noise)
        )
        for k in range(STEPS):
            a = u[k : k + 3][::-1]
            e, nmsd = d[k] - a @ x, np.sum((x - h[k]) ** 2) / np.sum(h[k] ** 2)
            yield e**2, nmsd, e * a[1] + k * v[k], x[0] > h[k, 0], d[k] ** 2
            pending = pending + step_size * e * a
            if k % block == block - 1:
                x, pending = x + pending, 0

    series = np.array([list(one(i)) for i in range(TRIALS)])[:, ::EVERY].transpose(2, 0, 1)
    return dict(zip(["mse", "nmsd", "signed", "gap", "echo"], series, strict=True))


def assert_mean(average, values):
    assert_allclose(average[0], values.mean(axis=0), rtol=1e-9, atol=1e-12)
    assert_allclose(average[1], values.std(axis=0, ddof=1) / TRIALS**0.5, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("name", ["LMS", "blocks"])
def test_each_record_matches_a_plain_loop(name):
    curves = study()[name]
    curves, expected = (curves[1], by_hand(0.1)) if name == "LMS" else (curves, by_hand(0.02, 5))
    assert_mean((curves.nmsd, curves.nmsd_stderr), expected["nmsd"])
    assert curves.msd is None
    for metric in ("signed", "gap"):
        assert_mean(curves.metrics[metric], expected[metric])
    for curve in ("mse", "nmsd", "signed"):
        assert_allclose(curves.per_trial[curve], expected[curve][:, -6:].mean(axis=1), rtol=1e-9)
    assert_allclose(curves.per_trial["mse"].mean(), curves.steady_state)
    for curve in ("mse", "nmsd"):
        exact = np.quantile(expected[curve], [0, 0.1, 0.5, 0.93, 1], axis=0)
        gaps = 10 * np.log10(curves.quantile(curve, [0, 0.1, 0.5, 0.93, 1]) / exact)
        assert np.abs(gaps).max() <= 0.25
    assert_allclose(curves.quantile("signed", 0.5), np.median(expected["signed"], 0), rtol=0.06)

    above, below = expected["echo"], expected["mse"]
    ratio = above.mean(axis=0) / below.mean(axis=0)
    first_order = (above - ratio * below) / below.mean(axis=0)
    assert_allclose(curves.metrics["ratio"].mean, ratio)
    assert_allclose(
        curves.metrics["ratio"].stderr, first_order.std(0, ddof=1) / TRIALS**0.5, atol=1e-6
    )


def test_a_paired_difference():
    found = study()
    gaps = [(by_hand(x)["mse"] - by_hand(0.02, 5)["mse"])[:, -6:].mean(axis=1) for x in (0.05, 0.1)]
    assert_mean(found["LMS"].difference(found["blocks"]), np.transpose(gaps))


def test_a_paired_difference_of_ratios_is_that_of_their_steady_states():
    found = study()
    steady = found.table()["steady_ratio"]
    assert_allclose(found["LMS"].difference(found["blocks"], "ratio").mean, steady[:2] - steady[2])


def test_a_trial_with_no_late_sample_is_left_out_of_a_difference():
    class Gappy(asp.Problem):
        taps: int = asp.static(default=1)

        def draw(self, key, steps):
            u, lots = jax.random.normal(key, (2, steps))
            return asp.Trial(desired=jnp.where(lots > 0, u, jnp.nan), input=u)

    curves = asp.monte_carlo(asp.LMS([0.1, 0.2]), Gappy(), 30, 5, per_trial=True)["LMS"]
    gaps = np.subtract(*curves.per_trial["mse"])
    gaps = gaps[~np.isnan(gaps)]
    assert 5 < len(gaps) < 25
    assert_allclose(
        curves[0].difference(curves[1]), [gaps.mean(), gaps.std(ddof=1) / len(gaps) ** 0.5]
    )


def assert_same(found, expected):
    for name, curves in expected.items():
        assert_allclose(found[name].metrics["ratio"], curves.metrics["ratio"], atol=1e-6)
        assert_array_equal(found[name].quantile("nmsd", 0.3), curves.quantile("nmsd", 0.3))
        assert_allclose(found[name].per_trial["signed"], curves.per_trial["signed"])
        assert_allclose(found[name].misadjustment or 0, curves.misadjustment or 0)


def test_all_of_it_survives_a_checkpoint(tmp_path):
    path = tmp_path / "study.npz"
    study(21, checkpoint=path)
    for change in ({"quantiles": False}, {"metrics": METRICS | {"gap": lambda s: s.error}}):
        with pytest.raises(ValueError, match="different study"):
            study(checkpoint=path, **change)
    study(checkpoint=path)
    assert_same(asp.load(path), study())


def test_a_stored_study_of_version_2_opens_and_resumes():
    stored = asp.load(Path(__file__).parents[2] / "fixtures" / "study-v2.npz")
    problems = asp.grid(asp.SystemIdentification(2, noise="uniform"), snr_db=[10, 20])
    options = {"metrics": {"ERLE": METRICS["ratio"]}, "quantiles": True, "per_trial": True}
    arguments = asp.grid(asp.AffineProjection(), order=[1, 2]), problems, 9, 10
    resumed = asp.monte_carlo(*arguments, **options, resume=stored)["AffineProjection"]
    whole = asp.monte_carlo(*arguments, **options)["AffineProjection"]
    assert stored.trials == 5 and stored.table()["order"].tolist() == [1, 2, 1, 2]
    assert_allclose(resumed.per_trial["ERLE"], whole.per_trial["ERLE"])
    assert_allclose(resumed.quantile("msd", 0.5), whole.quantile("msd", 0.5))
    assert_allclose(resumed.misadjustment, whole.misadjustment)


def test_a_median_outlives_diverged_trials_which_can_be_replayed():
    problem, lms = asp.SystemIdentification(1, input="laplacian"), asp.LMS(2.3)
    curves = asp.monte_carlo(lms, problem, 40, 200, quantiles=True, per_trial=True)["LMS"]
    flags = curves.per_trial["diverged"]
    assert 0 < flags.sum() == curves.diverged < 20
    assert curves.quantile("mse", 0.5)[-1] < 1e-6 * curves.mse[-1]
    for index, expected in [(np.argmax(flags), 1), (np.argmin(flags), 0)]:
        trial = asp.replay(problem, int(index), steps=200)
        error = np.asarray(
            jnp.abs(trial.desired - asp.adapt(lms, trial.input, trial.desired, 1).output)
        )
        assert (error.max() > 1e6 * np.abs(trial.desired).max()) == expected


def test_quantiles_of_zeros_infinities_and_missing_values():
    values = np.array([[0, 0, 1e-30, np.nan], [-np.inf, -2, 3e30, np.inf], [1, 1, 1, 1]], "float32")
    bins, least = histograms.bins_of(values, np.array([[True], [True], [False]]))
    runs = histograms.counted(bins[None, None], least[None, None], 1, np.ones((1, 3), bool))
    counts = histograms.joined(runs)
    found = [histograms.quantile(counts, x) for x in (0, 1 / 3, 2 / 3, 1)]
    assert_allclose(np.transpose(found)[0], [0, 0, 1e-30, np.inf], rtol=0.03)
    assert_allclose(np.transpose(found)[1:], [[-np.inf, -2, 3e30, np.inf], [np.nan] * 4], rtol=0.03)


@pytest.mark.parametrize("power", [1e-24, 1e24])
def test_a_metric_keeps_its_error_bar_in_any_units(power):
    problem = asp.SystemIdentification(2, input=asp.Input(power=power), dtype="float32")
    metrics = {"same": lambda s: s.error**2}
    curves = asp.monte_carlo(asp.NLMS(0.5, 0), problem, 20, 9, metrics=metrics)["NLMS"]
    assert_allclose(curves.metrics["same"].stderr, curves.mse_stderr, rtol=1e-4)
    assert 0.05 < curves.mse_stderr[0] / power < 1


@pytest.mark.parametrize("symbols", ["4-pam", pytest.param("16-qam", marks=pytest.mark.slow)])
def test_the_metrics_of_an_equaliser(symbols):
    problem = asp.ChannelEqualization(5, 15, symbols=symbols, initial_weights=[0, 0, 1, 0, 0])
    metrics = {"SER": asp.metrics.symbol_error_rate, "ISI": asp.metrics.residual_isi}
    curves = asp.monte_carlo(asp.NLMS(), problem, 6, 40, metrics=metrics)["NLMS"]
    wrong, interference = [], []
    for index in range(6):
        trial, start = asp.replay(problem, index, steps=40), problem.initial_weights
        fit = asp.adapt(
            asp.NLMS(), trial.input, trial.desired, 5, past=trial.past, weights=start, history=True
        )
        points = problem._derived["points"]
        wrong.append(points[np.abs(fit.output[:, None] - points).argmin(axis=1)] != trial.desired)
        powers = np.abs([np.convolve(x, problem.channel) for x in [start, *fit.history[:-1]]]) ** 2
        interference.append(powers.sum(axis=1) / powers.max(axis=1) - 1)
    assert_allclose(curves.metrics["SER"].mean, np.mean(wrong, axis=0))
    assert_allclose(curves.metrics["ISI"].mean, np.mean(interference, axis=0))


@pytest.mark.parametrize(
    ("metric", "words"),
    [
        (lambda s: (s.row, s.row), r"shape \(3,\)"),
        (lambda s: 1 if s.error > 0 else 0, "jnp.where"),
        (lambda s: np.abs(s.error), "jax.numpy"),
        (lambda s: s.eror, "eror"),
        (lambda s: None, "None for every filter"),
        (lambda s: np.random.rand(), "np.random"),
        (lambda s: 1j * s.error, "complex"),
        (asp.metrics.symbol_error_rate, "ChannelEqualization"),
        ("abs", "must be a function"),
    ],
)
def test_a_bad_metric_is_named(metric, words):
    with pytest.raises((TypeError, ValueError), match=rf"metrics\['mine'\].*{words}"):
        asp.monte_carlo(asp.LMS(), PROBLEM, metrics={"mine": metric})


def test_what_was_not_kept_says_how_to_keep_it():
    curves = asp.monte_carlo(asp.LMS(), PROBLEM, 2, 3)["LMS"]
    assert curves.metrics == curves.per_trial == {}
    with pytest.raises(ValueError, match="quantiles=True"):
        curves.quantile("mse", 0.5)
    with pytest.raises(ValueError, match="per_trial=True"):
        curves.difference(curves)
