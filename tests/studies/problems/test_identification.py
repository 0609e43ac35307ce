"""The data of the standard problem has the statistics that it claims."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp


def trials(problem, steps, count=4000):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda key: problem.draw(key, steps)))(keys))


def assert_mean(samples, expected):
    stderr = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 4.5 * stderr)


@pytest.mark.slow
@pytest.mark.parametrize("regressors", ["delay", "independent"])
@pytest.mark.parametrize("ar", [[0.9], [0.5 + 0.6j, -0.3j]])
def test_coloured_input_is_stationary_from_step_zero_at_the_stated_snr(regressors, ar):
    problem = asp.SystemIdentification(snr_db=10, plant=[1, 2j, -1], ar=ar, regressors=regressors)
    data = trials(problem, 2)
    row = data.rows[:, 0] if data.input is None else np.c_[data.input[:, 0], data.past[:, ::-1]]
    response = lfilter([1], np.r_[1, -np.array(ar)], np.eye(1, 500)[0])
    lags = [
        np.vdot(response[: 500 - i], response[i:]) / np.vdot(response, response) for i in range(3)
    ]
    assert_mean(row[:, :1] * row.conj(), lags)
    assert_mean(row**2, 0)  # circular
    assert_mean(np.abs(data.desired - data.noise) ** 2, 10 * problem.noise_var)
    assert_mean(np.abs(data.noise) ** 2, problem.noise_var)


@pytest.mark.parametrize("taps", [2, 6])
def test_desired_is_the_plants_response_whatever_the_filter_length(taps):
    data = asp.replay(asp.SystemIdentification(taps, plant_taps=4), 3, steps=30)
    assert data.past.shape == (taps - 1,)
    assert_allclose(np.linalg.norm(data.plant), 1)
    assert_allclose((data.desired - data.noise)[3:], lfilter(data.plant, 1, data.input)[3:])


def test_sparse_drifting_switching_plant_with_impulses():
    problem = asp.SystemIdentification(
        8, 0, nonzero=2, drift=0.01, switch_at=3, impulse_rate=0.1, impulse_db=10
    )
    data = trials(problem, 5)
    assert ((data.plant[:, [0, 3]] != 0).sum(axis=-1) == 2).all()
    assert_mean(data.plant[:, 0] != 0, 2 / 8)
    assert_mean((data.plant[:, 2] - data.plant[:, 0]) ** 2, 0.02)
    assert_mean(np.sum(data.plant[:, 3] * data.plant[:, 2], axis=-1), 0)
    assert_mean(data.noise**2, 0.9 + 0.1 * 10)


def test_a_recording_gives_whole_segments_from_every_place():
    recording = np.arange(1.0, 13)
    data = trials(asp.SystemIdentification(3, recording=recording), 6, count=200)
    segments = np.hstack([data.past, data.input])
    assert (np.diff(segments) == 1).all()
    assert set(segments[:, 0]) == {1, 2, 3, 4, 5}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"taps": 0}, "taps must be at least 1"),
        ({}, "needs taps"),
        ({"taps": 2, "ar": [1, -0.0, 0.5]}, "unstable"),
        ({"plant": [0, 0]}, "all zeros"),
        ({"plant": [1, np.nan]}, r"plant\[1\] is nan"),
        ({"taps": 2, "nonzero": 3}, "at most 2"),
        ({"taps": 2, "regressors": "independant"}, "Did you mean 'independent'"),
        ({"taps": 2, "recording": np.ones(5)}, "Take fewer steps"),
        ({"taps": 2, "snr_db": [10, 20]}, "one number"),
    ],
)
def test_a_mistake_says_what_to_do(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        asp.replay(asp.SystemIdentification(**settings), 0, steps=10)
