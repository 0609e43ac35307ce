"""Noises, inputs and plants against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jaxasp as asp
from jaxasp._execution.scheduling import sizing

System = asp.SystemIdentification


def drawn(problem, steps, trials=None):
    if trials is None:
        return jax.tree.map(np.asarray, asp.replay(problem, 0, steps=steps))
    keys = jax.random.split(jax.random.key(0), trials)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda key: problem.draw(key, steps)))(keys))


def assert_mean(values, expected):
    """Over the first axis, whose entries are independent."""
    assert np.all(
        np.abs(values.mean(0) - expected) <= 4.5 * values.std(0) / len(values) ** 0.5 + 1e-9
    )


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (asp.Noise("uniform", variance=3), stats.uniform(-3, 6)),
        (asp.Noise("laplacian", variance=2), stats.laplace()),
        (asp.Noise("student-t", dof=4, variance=2), stats.t(4)),
        (asp.Noise("student-t", dof=1, variance=4), stats.cauchy(scale=2)),
        (asp.Noise("stable", alpha=2, variance=4), stats.norm(scale=2)),
        (asp.Noise("stable", alpha=1, dispersion=3), stats.cauchy(scale=3)),
        (
            asp.Noise("stable", alpha=1.4, dispersion=2),
            stats.levy_stable(1.4, 0, scale=2 ** (1 / 1.4)),
        ),
        (asp.Noise("stable", alpha=0.7, dispersion=1), stats.levy_stable(0.7, 0)),
    ],
)
def test_a_noise_has_its_distribution(noise, law):
    values = drawn(System(1, noise=noise, dtype="float32"), 200_000).noise
    levels = np.array([-30, -2.5, -1, -0.2, 0.5, 2, 8])
    shares, expected = (values[:, None] < levels).mean(axis=0), law.cdf(levels)
    assert np.isfinite(values).all()
    assert np.all(
        np.abs(shares - expected) <= 4.5 * np.sqrt(expected * (1 - expected) / 2e5) + 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("regressors", ["delay", "independent"])
def test_colour_is_stationary_from_the_first_sample(regressors):
    ar, ma = [0.6j, -0.3], [1, 0.5 - 0.5j, 0.8]
    source, noise = asp.Input("uniform", power=4, ar=ar, ma=ma), asp.Noise(variance=2, ar=ar, ma=ma)
    data = drawn(System(4, input=source, noise=noise, regressors=regressors), 4, 20_000)
    response = signal.lfilter(ma, [1, -ar[0], -ar[1]], np.eye(1, 99)[0])
    lags = np.correlate(response, response, "full")[98:102] / np.sum(np.abs(response) ** 2)
    oldest_first = (
        data.rows[:, 0, ::-1] if data.past is None else np.c_[data.past, data.input[:, :1]]
    )
    for samples, power in [(oldest_first, 4), (data.noise, 2)]:
        assert_mean(samples * samples[:, :1].conj(), power * lags)
        assert_mean(np.abs(samples) ** 2, power)


def test_a_noncircular_input_on_two_noisy_channels_keeps_its_snr():
    source = asp.Input(noncircularity=0.6, channels=2, noise_var=0.5)
    problem = System(3, 10, input=source, plant=[[1, 0], [0, 2j]])
    data = drawn(problem, 2, 20_000)
    samples = np.concatenate([data.past, data.input], axis=1)
    assert_mean(np.abs(samples) ** 2, 1.5)
    assert_mean(samples**2, 0.6)
    assert_mean(samples[..., 0] * samples[..., 1].conj(), 0)
    assert_mean(np.abs(data.desired - data.noise) ** 2, 10 * problem.noise_var)


@pytest.mark.parametrize("moving", [{}, {"switch_at": [3, 6]}])
def test_the_output_is_the_plant_on_the_bent_input(moving):
    source = asp.Input("binary", channels=2, starts_empty=True, power=2)
    data = drawn(System(3, input=source, plant=asp.Plant(nonlinearity=jnp.sin), **moving), 9)
    rows = np.asarray(asp.delay_rows(np.sin(data.input), 3)).reshape(9, -1)
    assert_allclose(data.desired - data.noise, np.sum(rows * data.plant, axis=1), atol=1e-12)
    assert not data.past.any() and len(
        np.unique(np.atleast_2d(data.plant), axis=0)
    ) == 1 + 2 * bool(moving)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"plant": [1, 2, 0]}, [[1, 2, 0], [-1, -2, 0], [1, 2, 0]]),
        ({"plant": asp.Plant([1, 2, 0], shift=1)}, [[1, 2, 0], [0, 1, 2], [2, 0, 1]]),
        ({"plant": [1, 2], "switch_to": [[3, 4], [5, 6]]}, [[1, 2], [3, 4], [5, 6]]),
        ({"plant": asp.Plant([8], switch="negate", markov=0.5), "drift": 0}, [[8], [-4], [2]]),
    ],
)
def test_switches(settings, expected):
    assert_array_equal(drawn(System(switch_at=[1, 2], **settings), 3).plant, expected)


def test_a_markov_plant_keeps_its_power_and_a_random_one_decays():
    plants = drawn(System(64, plant=asp.Plant(markov=0.9, decay=32)), 9, 4000).plant
    assert_mean(np.sum(plants**2, axis=2), 1)
    assert_mean(np.sum(plants[:, 0] * plants[:, 5], axis=1), 0.9**5)
    assert_mean(np.log(np.abs(plants[:, 0, 0] / plants[:, 0, 48])), 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("regressors", ["delay", "independent"])
def test_a_study_in_chunks_sees_the_replayed_trials(monkeypatch, regressors):
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(width=32, chunk=7, threads=1))
    channels = 1 + (regressors == "delay")
    problem = System(
        3,
        input=asp.Input("uniform", ar=0.5, ma=[1, 1], channels=channels, noise_var=0.1),
        noise=asp.Noise("student-t", dof=3, ar=0.3, ma=[1, -1]),
        plant=asp.Plant(markov=0.99, shift=1, decay=2, nonlinearity=jnp.tanh),
        switch_at=[5, 16],
        regressors=regressors,
        initial_weights=np.ones(3 * channels),
    )

    def errors(trial, start=problem.initial_weights):
        if trial.rows is not None:
            return asp.run(asp.NLMS(), trial.rows, trial.desired, weights=start).error
        return asp.adapt(
            asp.NLMS(), trial.input, trial.desired, 3, past=trial.past, weights=start
        ).error

    found = []
    forms = asp.explain(
        lambda: found.append(asp.monte_carlo(asp.NLMS(), problem, 3, 20)["NLMS"].mse)
    )
    assert forms.fast, forms
    assert_allclose(
        found[0], np.mean([errors(asp.replay(problem, i, steps=20)) ** 2 for i in range(3)], 0)
    )


def test_an_equalisers_optimum_allows_for_coloured_noise():
    noise = asp.Noise("uniform", variance=0.2, ar=0.7j)
    problem = asp.ChannelEqualization(3, symbols="qpsk", noise=noise)
    data = drawn(problem, 1, 40_000)
    assert_mean(np.abs(data.noise) ** 2, problem.minimum_mse)
    assert_mean(np.c_[data.past, data.input].conj() * data.noise, 0)


def test_theory_follows_power_and_colour_and_refuses_the_rest():
    source = asp.Input(power=4, ma=[1, 0.7])
    problem = System(3, 10, input=source, noise="binary", regressors="independent")
    curves = asp.monte_carlo(asp.LMS(0.01), problem, 4000, 60)["LMS"]
    assert np.all(
        np.abs(curves.mse - asp.theory.predict(asp.LMS(0.01), problem, 60).mse)
        < 5 * curves.mse_stderr
    )
    for change in ({"input": "binary"}, {"plant": asp.Plant(markov=0.9)}, {"switch_at": [1, 2]}):
        with pytest.raises(asp.theory.NoTheory):
            asp.theory.predict(asp.LMS(), problem.replace(**change), 9)


def test_a_subclass_keeps_a_field_that_shares_an_options_name():
    class Louder(System):
        noise: float = 3.0

        def draw(self, key, steps):
            trial = super().draw(key, steps)
            return trial.replace(noise=self.noise * trial.noise)

    assert_allclose(drawn(Louder(2), 5).noise, 3 * drawn(System(2), 5).noise)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: System(2, noise="laplace"), "Did you mean 'laplacian'"),
        (lambda: System(2, noise=0.1), "asp.Noise"),
        (lambda: System(2, noise="stable"), "needs alpha"),
        (lambda: asp.Noise(dof=3), "is for student-t"),
        (lambda: System(2, 10, noise=asp.Noise(variance=1)), "no effect"),
        (lambda: System(2, plant=asp.Plant(shift=1)), "needs switch_at"),
        (lambda: System(2, switch_at=[5, 3]), "must rise"),
        (lambda: System(plant=[1, 2], input=asp.Input(channels=2)), "column for each"),
        (lambda: System(2, recording=np.ones(9), input="binary"), "only noise_var"),
        (lambda: asp.monte_carlo(asp.LMS(), System(2, initial_weights=[1])), r"shape \(2,\)"),
    ],
)
def test_a_mistake_says_what_to_do(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
