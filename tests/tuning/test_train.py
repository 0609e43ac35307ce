"""``study_loss`` and ``train``, against studies, finite differences and known optima."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxasp as asp

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROBLEM = asp.SystemIdentification(4, 20, drift=1e-5)
KEY = jax.random.key(3)
slow = pytest.mark.slow


def deviation_db(step):
    return 10 * jnp.log10(jnp.sum(jnp.abs(step.weights - step.plant) ** 2) + 1e-9)


class Gappy(asp.Problem):
    taps: int = asp.static(default=2)

    def draw(self, key, steps):
        u, noise, chance = jax.random.normal(key, (3, steps))
        return asp.Trial(desired=jnp.where(chance > 1, jnp.nan, 2 * u + 0.1 * noise), input=u)


CASES = [
    pytest.param(asp.NLMS, PROBLEM, None, id="the squared error"),
    pytest.param(asp.NLMS, PROBLEM, deviation_db, id="a metric", marks=slow),
    pytest.param(asp.NLMS, Gappy(), lambda s: jnp.abs(s.error), id="gaps", marks=slow),
    pytest.param(asp.NLMS, PROBLEM, lambda s: (s.error**2, s.desired**2), id="a ratio", marks=slow),
    pytest.param(lambda x: asp.FDAF(4, x), PROBLEM, None, id="blocks", marks=slow),
    pytest.param(asp.NLMS, asp.AcousticFeedback(4, 0, delay=5), None, id="a loop", marks=slow),
    pytest.param(asp.NLMS, asp.SystemIdentification(3, ar=0.5j), None, id="complex", marks=slow),
]


@pytest.mark.parametrize("kind, problem, loss", CASES)
def test_the_gradient_of_a_study_is_that_of_finite_differences(kind, problem, loss):
    def value(step_size):
        return asp.study_loss(kind(step_size), problem, KEY, 5, 101, loss)

    below, above = jax.vmap(value)(0.3 + np.array([-1e-6, 1e-6]))
    assert_allclose(jax.jit(jax.grad(value))(0.3), (above - below) / 2e-6, rtol=1e-5)


@slow
def test_the_loss_is_the_mean_of_the_study_with_that_seed():
    curves = asp.monte_carlo(asp.RLS(0.9), PROBLEM, 5, 101, 3, metrics={"x": deviation_db})["RLS"]
    for loss, curve in (None, curves.mse), (deviation_db, curves.metrics["x"].mean):
        assert_allclose(asp.study_loss(asp.RLS(0.9), PROBLEM, KEY, 5, 101, loss), curve.mean())


class Preconditioned(asp.Filter):
    steps: jax.Array = asp.vector()

    def gain(self, state, row, error):
        return self.steps * row, ()


class Unequal(asp.Problem):
    """Of two taps, only the first drifts."""

    taps: int = asp.static(default=2)

    def draw(self, key, steps):
        u, noise, moves = jax.random.normal(key, (3, steps))
        return asp.Trial(desired=u * 0.01 * jnp.cumsum(moves) + 0.1 * noise, input=u)


@slow
def test_it_trains_an_array_to_the_optimum_from_theory():
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, 300))
    trained = asp.train(
        Preconditioned(np.array([0.02, 0.02])), Unequal(), optimizer, 300, 64, 600, 200
    )
    drifting, still = trained.algorithm.steps
    assert 0.07 < drifting < 0.11 and abs(still) < 0.01  # √(q / r) = 0.1, for small steps
    assert trained.loss < trained.initial_loss - 3 * trained.loss_stderr
    study = asp.monte_carlo(trained.algorithm, Unequal(), 64, 600)["Preconditioned"]
    assert_allclose(trained.loss, study.mse.mean())


def training(updates=10, algorithm=None, problem=PROBLEM, rate=0.1, **options):
    sizes = {"trials": 4, "steps": 60, "unroll": 20} | options
    return asp.train(algorithm or asp.LMS(0.01), problem, optax.adam(rate), updates, **sizes)


@slow
def test_a_checkpoint_goes_on_as_an_unbroken_training_would(tmp_path):
    path, whole = tmp_path / "training.npz", training()
    training(7, checkpoint=path)
    resumed = training(checkpoint=path)
    assert_array_equal(resumed.losses, whole.losses)
    assert resumed.algorithm == whole.algorithm and len(whole.losses) == 10
    before = path.read_bytes()
    for change, words in ({"seed": 1}, "seed"), ({"rate": 0.2}, "optimizer"), ({"updates": 3}, "9"):
        with pytest.raises(ValueError, match=f"another training.*{words}"):
            training(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_stored_training_resumes(tmp_path):
    """The fixture has six updates."""
    path = shutil.copy(FIXTURES / "training-v1.npz", tmp_path)
    with np.load(path) as file:
        stored = file["losses"]
    resumed = training(checkpoint=path)
    assert_array_equal(resumed.losses[:6], stored)
    assert_allclose(resumed.losses, training().losses, rtol=1e-6)


class Booming(asp.Problem):
    """One trial in twenty is too loud for the filter."""

    taps: int = asp.static(default=1)

    def draw(self, key, steps):
        first, second = jax.random.split(key)
        u = jax.random.normal(first, (steps,)) * jnp.where(
            jax.random.uniform(second) < 0.05, 1e3, 1
        )
        return asp.Trial(desired=2 * u, input=u)


@slow
def test_batches_that_diverge_are_skipped_and_counted():
    trained = training(60, problem=Booming())
    assert 0 < trained.skipped == np.isnan(trained.losses).sum() < 20
    assert 0.02 < trained.algorithm.step_size < 1 and trained.diverged > 0
    with pytest.warns(UserWarning, match="10 of 10 updates were skipped"):
        assert_allclose(training(algorithm=asp.LMS(50.0)).algorithm.step_size, 50)


@slow
def test_only_what_is_picked_is_trained_and_it_stays_in_range():
    start = asp.Combination(asp.RLS(0.9), asp.NLMS(0.1))
    trained = training(algorithm=start, rate=3.0, settings="first.forgetting").algorithm
    assert 0 < trained.first.forgetting <= 1 and trained.first.forgetting != 0.9
    assert trained.replace(first=trained.first.replace(forgetting=0.9)) == start


def test_an_excerpt_of_recordings_is_a_piece_of_one_with_its_past():
    first, second = np.arange(1.0, 31), np.arange(101.0, 121)
    problem, starts = asp.Recordings([first, second], [-first, -second], taps=3), set()
    for trial in range(99):
        data = asp.replay(problem, trial, steps=18)
        start = int(data.input[0])
        expected = np.arange(start - 2.0, start + 18)
        expected[(expected < 1) | ((expected > 50) & (expected < 101))] = 0
        assert_array_equal(np.r_[data.past, data.input], expected)
        assert_array_equal(data.desired, -data.input)
        starts.add(start)
    assert starts == {*range(1, 14), 101, 102, 103}


@slow
@pytest.mark.parametrize("fit", [training, lambda problem: asp.tune(asp.LMS(0.01), problem, 4, 60)])
def test_the_end_of_each_recording_is_only_scored(rng, fit):
    u = rng.normal(size=400)
    d = lfilter([1, 0.5], 1, u) + 0.1 * rng.normal(size=400)
    clean, spoilt = (fit(problem=asp.Recordings(u, x, 2)) for x in (d, np.r_[d[:300], 9 + d[300:]]))
    assert clean.algorithm == spoilt.algorithm and spoilt.loss > 50 > clean.loss


def test_a_part_of_the_recordings_stays_that_part():
    seen, unseen = asp.Recordings(np.arange(100.0), np.zeros(100), 1, holdout=0.3).split()
    assert asp.replay(unseen.replace(taps=2), 0, steps=30).input[0] == 70
    assert [part.longest for part in seen.split()] == [49, 21]


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"settings": "step"}, ValueError, "step_size"),
        ({"unroll": 0}, ValueError, "unroll"),
        ({"loss": "mse"}, TypeError, "function of a Step"),
        ({"algorithm": asp.LMS([0.1, 0.2])}, ValueError, "one number"),
        ({"algorithm": asp.RLS(1.0, 1), "settings": []}, ValueError, "nothing to train"),
        ({"problem": asp.Recordings(np.ones(70), np.ones(70), 1)}, ValueError, "52 samples"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        training(**options)


@slow
def test_tune_finds_the_best_of_a_grid_for_a_loss():
    grid = np.geomspace(0.02, 1, 40)
    curves = asp.monte_carlo(asp.NLMS(grid), PROBLEM, 64, 400, metrics={"x": deviation_db})["NLMS"]
    losses = curves.metrics["x"].mean.mean(axis=-1)
    tuned = asp.tune(asp.NLMS(1.9), PROBLEM, 64, 400, burn_in=0, loss=deviation_db)
    assert_allclose(tuned.algorithm.step_size, grid[losses.argmin()], rtol=0.15)
    assert_allclose(tuned.loss, losses.min(), atol=0.05)
    assert tuned.converged and tuned.loss < tuned.initial_loss and 0 < tuned.loss_stderr < 0.3


class Turned(asp.Filter):
    turn: jax.Array = asp.vector()

    def gain(self, state, row, error):
        return 0.1 * self.turn * row.conj(), ()


@slow
def test_a_complex_array_is_trained_downhill():
    problem = asp.SystemIdentification(1, dtype="complex128")
    trained = training(30, Turned(np.exp([1j])), problem, steps=20)
    assert abs(np.angle(trained.algorithm.turn[0])) < 0.3
