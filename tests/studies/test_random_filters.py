"""Filters that draw random numbers, structures round a block filter, and metrics that compare."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

PROBLEM = asp.SystemIdentification(4, snr_db=60, regressors="independent")


class Sometimes(asp.Filter):
    seed: int = asp.static(default=0)
    make: object = asp.static(default=jax.random.key)
    step_size: float = 0.1

    def init_memory(self, weights):
        return self.make(self.seed)

    def gain(self, state, row, error):
        key, toss = jax.random.split(state.memory)
        return self.step_size * row.conj() * jax.random.bernoulli(toss, 0.1), key


@pytest.mark.parametrize(("seed", "make"), [(0, jax.random.key), (1, jax.random.PRNGKey)])
def test_each_trial_tosses_its_own_coins(seed, make):
    curves = asp.monte_carlo(Sometimes(seed, make), PROBLEM, 4000, 201)["Sometimes"]
    decay = 1 - 0.1 * (2 * 0.1 - 0.1**2 * (4 + 2))  # LMS's, in one step of ten
    assert abs(curves.msd[200] - curves.msd[0] * decay**200) < 4 * curves.msd_stderr[200]


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [1, 2])
def test_a_replay_repeats_a_trial(outputs):
    problem = asp.SeveralOutputs(PROBLEM, outputs) if outputs > 1 else PROBLEM
    errors = []
    for trial in range(3):
        data = asp.replay(problem, trial, steps=50, seed=7)
        own = asp.as_in_trial(Sometimes(), trial, seed=7)
        errors.append(np.reshape(asp.run(own, data.rows, data.desired).error, (50, -1)))
    found = asp.monte_carlo(Sometimes(), problem, 3, 50, seed=7)["Sometimes"].mse
    assert_allclose(found, np.mean(np.square(errors), axis=(0, 2)))


@pytest.mark.slow
def test_tuning_scores_what_a_study_does():
    tuned = asp.tune(Sometimes(), PROBLEM, trials=400, steps=100)
    curves = asp.monte_carlo(tuned.algorithm, PROBLEM, 4000, 100)["Sometimes"]
    assert curves.mse[-1] < tuned.mse < curves.mse[0]
    assert tuned.mse_stderr > 0


def test_a_key_that_no_study_can_reach_is_noticed():
    class Counted(asp.Filter):
        def init_memory(self, weights):
            return 0

        def gain(self, state, row, error):
            toss = jax.random.fold_in(jax.random.key(0), state.memory)
            return 0.1 * row.conj() * jax.random.bernoulli(toss), state.memory + 1

    with pytest.warns(UserWarning, match="every trial gets the same"):
        asp.monte_carlo(Counted(), PROBLEM, 4, 10)
    with pytest.raises(AssertionError, match="every trial gets the same"):
        asp.check_filter(Counted(), only="study")
    assert asp.check_filter(Sometimes(), only="study")["study"] == "passed"


class Around(asp.Filter):
    inner: asp.Filter

    def init_for(self, setup):
        return self.inner.init_for(setup)

    def update(self, state, row, desired):
        return self.inner.update(state, row, desired)


@pytest.mark.parametrize("inner", [asp.BlockLMS(16), asp.FDAF(4), asp.NSAF(), asp.FDKalman(4)])
def test_a_block_filter_refuses_a_single_row(inner):
    with pytest.raises(TypeError, match=f"{type(inner).__name__} learns from blocks.*block.feed"):
        asp.adapt(Around(inner), np.ones(32), np.ones(32), 4)


def test_a_block_filter_may_take_its_own_rows_one_by_one():
    class InPairs(asp.LMS):
        def rows_per_block(self):
            return 2

        def update_block(self, state, block):
            return jax.lax.scan(lambda s, x: self.update(s, *x), state, (block.rows, block.desired))

    u = np.arange(8.0) / 8
    assert_allclose(*(asp.adapt(x, u, u, 2).weights for x in (InPairs(0.1), asp.LMS(0.1))))


def test_a_diverged_trial_gets_no_score_unless_the_metric_asks_about_it():
    metrics = {
        "wrong": lambda s: s.output * s.desired < 0,
        "lost": lambda s: ~jnp.isfinite(s.output),
        "loud": lambda s: abs(s.desired) > 0,
    }
    found = asp.monte_carlo(asp.LMS(50), PROBLEM, 8, 500, metrics=metrics)["LMS"].metrics
    assert_allclose([found[name].mean[-1] for name in metrics], [np.inf, 1, 1])
