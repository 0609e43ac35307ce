"""Several desired signals. The contract suite compares each filter with a run for each."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

RLS = asp.RLS(0.99)


@pytest.fixture
def signals(rng):
    return rng.normal(size=(90, 2)), rng.normal(size=(90, 5))


def alone(algorithm, u, d, starts=(None,) * 5):
    fits = [
        asp.adapt(algorithm, u, b, 3, weights=x, history=True)
        for b, x in zip(d.T, starts, strict=True)
    ]
    return np.stack([fit.history for fit in fits], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [RLS, asp.FDAF(4)], ids=repr)
def test_initial_weights_for_each_output_or_for_all(signals, rng, algorithm):
    start = rng.normal(size=(3, 2, 5))
    for given, each in (start, np.moveaxis(start, 2, 0)), (start[..., 0], [start[..., 0]] * 5):
        fit = asp.adapt(algorithm, *signals, 3, weights=given, history=True)
        assert_allclose(fit.history, alone(algorithm, *signals, each), atol=1e-9)


@pytest.mark.slow
def test_rls_shares_its_inverse_until_the_gaps_differ(signals, tmp_path):
    (u, d), state, shapes = signals, None, []
    d[20], d[40, 1] = np.nan, np.nan
    for part in np.split(np.arange(90), 6):
        fit = asp.adapt(RLS, u[part], d[part], 3, state=state)
        asp.save(tmp_path / "state.npz", fit.state)
        state = asp.load(tmp_path / "state.npz")
        shapes.append(RLS.inverse_correlation(state).shape)
    assert shapes == [(6, 6)] * 2 + [(5, 6, 6)] * 4
    assert_allclose(fit.weights, alone(RLS, u, d)[-1], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [np.s_[:0], np.s_[20], np.s_[20, 1]])
def test_a_scan_of_ones_own_carries_the_state_of_an_empty_start(signals, gaps):
    u, d = signals
    d[gaps] = np.nan

    def step(state, chunk):
        fit = asp.adapt(RLS, *chunk, 3, state=state)
        return fit.state, fit.weights

    first = asp.adapt(RLS, u[:0], d[:0], 3).state
    _, weights = jax.lax.scan(step, first, (u.reshape(6, 15, 2), d.reshape(6, 15, 5)))
    assert_allclose(weights, alone(RLS, u, d)[14::15], atol=1e-9)


def test_each_output_diverges_in_its_own_units():
    u, d = np.ones(40), np.tile([1e-9, 1e9], (40, 1))
    d[1:, 1] = np.nan
    fit, first = (asp.adapt(asp.LMS(4), u, x, 1) for x in (d, d[:, 0]))
    assert fit.diverged_at == first.diverged_at > 0


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [RLS, asp.NSAF(2)], ids=repr)
def test_a_study_with_gaps_averages_the_outputs_that_are_there(algorithm):
    class Gappy(asp.Problem):
        taps: int = asp.static(default=3)

        def draw(self, key, steps):
            u, *d = jax.random.normal(key, (3, steps))
            d = jax.numpy.stack(d, axis=1)
            return asp.Trial(jax.numpy.where(d > 1, np.nan, d), u, plant=np.arange(6.0))

    (curves,) = asp.monte_carlo(algorithm, Gappy(), 40, 20, record=["msd", "nmsd"]).values()
    trials = [asp.replay(Gappy(), i, steps=20) for i in range(40)]
    fits = [asp.adapt(algorithm, x.input, x.desired, 3, history=True) for x in trials]
    squares = np.ma.masked_invalid([np.asarray(fit.error) ** 2 for fit in fits])
    assert_allclose(curves.mse, squares.mean(axis=2).mean(axis=0), 1e-6)
    gaps = np.array([fit.history for fit in fits]) - np.arange(6).reshape(3, 2)
    deviation = np.mean(np.sum(gaps**2, axis=(2, 3)), axis=0)[:-1]
    assert_allclose([curves.msd[1:], curves.nmsd[1:]], [deviation / 2, deviation / 55], 1e-6)


def test_least_squares_and_tuning_take_several_outputs(signals):
    u, d = signals
    assert_allclose(asp.least_squares(u, d), np.linalg.lstsq(u, d)[0], atol=1e-12)
    tuned = asp.tune_recording(asp.LMS(0.1), u, d, 3, iterations=3)
    assert_allclose(tuned.mse, np.mean(asp.adapt(tuned.algorithm, u, d, 3).error[67:] ** 2))


def test_a_shape_that_makes_no_sense_is_named(signals):
    u, d = signals
    state = asp.adapt(RLS, u, d, 3).state
    for call, message in [
        (lambda: asp.adapt(asp.WidelyLinear(asp.Diffusion(RLS, np.eye(5))), d, d, 3), "outermost"),
        (lambda: asp.adapt(RLS, u, d.T, 3), "Transpose d"),
        (lambda: asp.adapt(RLS, u, d[..., None], 3), r"\(T,\) or \(T, outputs\)"),
        (lambda: asp.adapt(RLS, u, d, 3, weights=np.ones((3, 5))), r"shape \(3, 2, 5\)"),
        (lambda: asp.adapt(RLS, u, d[:, :2], 3, state=state), "does not fit this RLS"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
