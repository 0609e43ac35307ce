import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._execution.scheduling import sizing

PLAIN = asp.SystemIdentification(taps=4)
EVERYTHING = ("mse", "excess_mse", "msd", "mean_weights")


class TwoChannelsWithGaps(asp.Problem):
    taps: int = asp.static(default=2)

    def draw(self, key, steps):
        u, noise = jax.random.normal(key, (2, steps, 2))
        plant, noise = jnp.array([1.0, 2, 0, -1]), 0.1 * noise[:, 0]
        desired = asp.delay_rows(u, self.taps) @ plant + noise
        return asp.Trial(jnp.where(u[:, 0] > 1.5, jnp.nan, desired), u, plant=plant, noise=noise)


def by_hand(algorithm, problem, trials, steps, seed):
    """Each record of each trial, from replayed data."""
    records = {name: [] for name in EVERYTHING}
    for index in range(trials):
        data = asp.replay(problem, index, steps=steps, seed=seed)
        if data.rows is None:
            options = {"past": data.past, "history": True}
            fit = asp.adapt(algorithm, data.input, data.desired, problem.taps, **options)
        else:
            fit = asp.run(algorithm, data.rows, data.desired, history=True)
        before = np.pad(np.reshape(fit.history, (steps, -1))[:-1], [(1, 0), (0, 0)])
        plant = np.atleast_2d(data.plant)
        weights, plant = (np.pad(x, [(0, 0), (0, 50 - x.shape[1])]) for x in (before, plant))
        records["mse"].append(np.abs(fit.error) ** 2)
        records["excess_mse"].append(np.abs(fit.error - data.noise) ** 2)
        records["msd"].append(np.sum(np.abs(weights - plant) ** 2, axis=1))
        records["mean_weights"].append(before)
    return {name: np.array(values) for name, values in records.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "problem"),
    [
        (
            asp.RLS(0.99, 0.1),
            asp.SystemIdentification(3, plant_taps=5, ar=0.8, drift=1e-4, switch_at=20),
        ),
        (
            asp.NLMS(),
            asp.SystemIdentification(37, plant=[1, 2], recording=np.sin(np.arange(200) ** 2)),
        ),
        (asp.AffineProjection(), asp.SystemIdentification(3, ar=0.5j, regressors="independent")),
        (asp.QRRLS(1, 0.1), TwoChannelsWithGaps()),
        (asp.RLS(1, 0.1), asp.SystemIdentification(40, drift=1e-4)),  # its trials run in turn
    ],
)
def test_a_study_in_odd_batches_equals_its_replayed_trials(monkeypatch, algorithm, problem):
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(width=3, chunk=7, threads=2))
    study = asp.monte_carlo({"x": algorithm}, problem, 8, 30, seed=5, record=EVERYTHING, every=4)
    assert_array_equal(study["x"].step, range(0, 30, 4))
    for name, values in by_hand(algorithm, problem, 8, 30, seed=5).items():
        values = values[:, ::4]
        stderr = np.nanstd(values, axis=0, ddof=1) / np.sqrt(np.sum(~np.isnan(values), axis=0))
        assert_allclose(getattr(study["x"], name), np.nanmean(values, axis=0), 1e-8, 1e-12)
        assert_allclose(getattr(study["x"], f"{name}_stderr"), stderr, 1e-8, 1e-12)


def test_every_algorithm_gets_the_same_trials_and_the_seed_changes_them():
    alone = asp.monte_carlo(asp.NLMS(), PLAIN, 200, 300)["NLMS"].mse
    together = asp.monte_carlo({"a": asp.NLMS(0.1), "b": asp.NLMS()}, PLAIN, 200, 300)
    assert_array_equal(together["b"].mse, alone)
    assert (asp.monte_carlo(asp.NLMS(), PLAIN, 200, 300, seed=1)["NLMS"].mse != alone).all()


def test_a_grid_compiles_nothing_more_than_one_of_its_points(caplog):
    point = asp.monte_carlo(asp.NLMS(1, 0.5), PLAIN, 300, 300)["NLMS"]
    sweep = asp.grid(asp.NLMS(), step_size=[0.1, 0.5, 1], regularization=[0, 0.5])
    with jax.log_compiles():
        asp.monte_carlo(sweep, PLAIN.replace(snr_db=20), 700, 300)  # nor do these changes
        study = asp.monte_carlo(sweep, PLAIN, 300, 300)
    assert not [record for record in caplog.records if "ompil" in record.message]
    assert study["NLMS"].msd.shape == (3, 2, 300)
    assert_array_equal(study["NLMS"][2, 1].mse, point.mse)
    assert "NLMS step_size=1 regularization=0.5" in study.summary()


@pytest.mark.slow
def test_mean_lms_follows_steepest_descent_and_the_summary_matches_closed_forms():
    plant, step = np.array([1, 0.5, -0.5, 0.2]), 0.02
    problem = asp.SystemIdentification(plant=plant, regressors="independent")
    curves = asp.monte_carlo(asp.LMS(step), problem, 4000, 600, record=EVERYTHING)["LMS"]
    descent = asp.run(
        asp.SteepestDescent(step, R=np.eye(4), p=plant),
        np.zeros((599, 4)),
        np.zeros(599),
        history=True,
    )
    gap = np.abs(curves.mean_weights[1:] - descent.history)
    assert (gap < 4.5 * curves.mean_weights_stderr[1:]).all()
    misadjustment = 4 * step / (2 - 6 * step)
    error = 4 * curves.excess_mse_stderr[-1] / problem.noise_var
    assert abs(curves.misadjustment - misadjustment) < error
    rate, floor = 1 - 2 * step + 6 * step**2, 1e-3 * (1 + misadjustment)
    assert abs(curves.steps_to_converge - np.log(floor) / np.log(rate)) < 10


def test_divergence_is_counted_and_stays_in_its_own_curve():
    study = asp.monte_carlo(asp.LMS([0.05, 0.8, 50]), PLAIN, 200, 300)
    curves = study["LMS"]
    assert curves.diverged[0] == 0 and curves.diverged[1] > 100 and curves.diverged[2] == 200
    assert np.isfinite(curves.mse[0]).all() and curves.mse[2, -1] == np.inf
    assert not np.isnan(curves.mse).any() and "nan" not in study.summary()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_million_float32_trials_average_accurately():
    problem = asp.SystemIdentification(plant=[0.1], snr_db=np.inf, dtype="float32")
    curves = asp.monte_carlo(asp.LMS(0), problem, 1_000_000, 1, record=["msd"])["LMS"]
    assert_allclose(curves.msd, 0.01, rtol=1e-6)
    assert_allclose(curves.mse_stderr, 0.01 * np.sqrt(2) / 1000, rtol=0.01)
    assert abs(curves.mse - 0.01) < 4 * curves.mse_stderr
    assert curves.excess_mse is None


def test_stops_at_the_stated_confidence():
    study = asp.monte_carlo(asp.NLMS(), PLAIN, 1_000_000, 300, tolerance_db=0.5)
    curves = study["NLMS"]
    assert study.trials < 20_000
    assert (10 * np.log10(1 - 1.96 * curves.mse_stderr / curves.mse) >= -0.5).all()


def test_a_progress_bar_is_for_terminals_or_on_request(capsys):
    asp.monte_carlo(asp.NLMS(), PLAIN, 200, 300)
    assert not capsys.readouterr().err
    asp.monte_carlo(asp.NLMS(), PLAIN, 200, 300, progress=True)
    assert "/200 trials" in capsys.readouterr().err


class WrongLength(asp.Problem):
    taps: int = asp.static(default=2)
    extra: int = asp.static(default=1)

    def draw(self, key, steps):
        return asp.Trial(jnp.zeros(steps), input=jnp.zeros(steps + self.extra))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: asp.monte_carlo(PLAIN, asp.LMS()), "algorithms must be"),
        (lambda: asp.monte_carlo({"a": asp.LMS}, PLAIN), "Call it"),
        (lambda: asp.monte_carlo({}, PLAIN), "empty"),
        (lambda: jax.grad(lambda s: asp.monte_carlo(asp.LMS(s), PLAIN))(0.1), "asp.tune"),
        (lambda: asp.monte_carlo(asp.LMS(), PLAIN, 0), "trials must be at least 1"),
        (lambda: asp.monte_carlo(asp.LMS(), PLAIN, 1e4), "trials must be a Python integer"),
        (lambda: asp.monte_carlo(asp.LMS(), PLAIN, record=["emse"]), "Did you mean"),
        (lambda: asp.monte_carlo(asp.NLMS([1, 2], [1, 2, 3]), PLAIN), "asp.grid"),
        (lambda: asp.monte_carlo(asp.LMS(), WrongLength()), r"input must have shape \(1000,\)"),
        (lambda: asp.monte_carlo(asp.LMS(), WrongLength(2, 0), record="msd"), "Trial.plant"),
        (lambda: asp.grid(asp.LMS(), mu=[1]), "no setting 'mu'. It has: step_size"),
    ],
)
def test_a_mistake_says_what_to_do(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
