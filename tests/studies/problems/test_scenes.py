"""Random switches, bursts, stereo echo and a plant for each node; and options in every problem."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp
from jaxasp._execution.scheduling import sizing

PATHS = np.array([[1, 0.2], [0.5, 1], [-0.3, 0.4]])
BURSTS = asp.Noise(burst_rate=0.01, burst_length=25, burst_db=20)


def assert_mean(values, expected):
    """To four standard errors, over independent values."""
    values = np.asarray(values)
    stderr = values.std(axis=0) / np.sqrt(len(values))
    assert (abs(values.mean(axis=0) - expected) <= 4 * stderr + 1e-12).all()


def trials(problem, count, steps):
    draw = jax.jit(jax.vmap(lambda key: problem.draw(key, steps)))
    return jax.device_get(draw(jax.random.split(jax.random.key(0), count)))


@pytest.mark.parametrize("response", [None, [1, 2, 3]])
def test_a_plant_switches_at_its_rate(response):
    problem = asp.SystemIdentification(3, plant=asp.Plant(response, switch_rate=0.05))
    data = trials(problem, 50, 200)
    switches = (np.diff(data.plant, axis=1) != 0).any(axis=2)
    assert_mean(switches.ravel(), 0.05)
    assert_mean(switches[:, 1:][switches[:, :-1]], 0.05)
    before, after = data.plant[:, :-1][switches], data.plant[:, 1:][switches]
    assert_mean(np.sum(before * after, axis=1), -14 if response else 0)
    assert_allclose(np.sum(after**2, axis=1), 14 if response else 1)
    rows = asp.delay_rows(np.r_[data.past[0], data.input[0]], 3)[2:]
    assert_allclose(np.sum(rows * data.plant[0], axis=1) + data.noise[0], data.desired[0])


def test_bursts_have_their_rate_length_and_level_from_the_first_step():
    problem = asp.SystemIdentification(1, noise=BURSTS.replace(distribution="binary", variance=4))
    sizes = abs(trials(problem, 400, 100).noise)
    assert_allclose(np.unique(sizes.round(9)), [2, 20])
    loud = sizes > 3
    assert_mean(loud[:, [0, -1]], 0.2)
    assert_mean(loud[:, 1:][~loud[:, :-1]], 0.01)
    assert_mean(~loud[:, 1:][loud[:, :-1]], 1 / 25)
    assert problem.noise_var == 4
    assert problem.data_facts().noise_power == pytest.approx(4 * (0.8 + 0.2 * 100))


def test_stereo_channels_are_one_source_through_two_paths():
    plant = [[1, -1], [0.5, 2]]
    problem = asp.SystemIdentification(
        plant=plant, input=asp.Input(ar=0.6, power=2, source_paths=PATHS)
    )
    data = trials(problem, 2000, 9)
    left, right = np.concatenate([data.past, data.input], axis=1).transpose(2, 0, 1)
    assert_allclose(lfilter(PATHS[:, 1], 1, left)[:, 2:], lfilter(PATHS[:, 0], 1, right)[:, 2:])
    assert_mean((left**2 + right**2)[:, [0, -1]] / 2, 2)
    assert_mean((data.desired - data.noise)[:, 0] ** 2, 1000 * problem.noise_var)


def test_random_source_paths_leave_the_plant_undecided_until_a_rectifier_parts_the_channels():
    source = asp.Input(channels=2, source_taps=3)
    plain, parted = (
        trials(asp.SystemIdentification(4, input=x), 200, 60).input
        for x in (source, source.replace(rectifier=0.5))
    )
    assert_mean(plain[:, 0] ** 2, 1)
    assert_allclose(parted, plain + 0.25 * (plain + abs(plain) * [1, -1]))
    assert [np.linalg.matrix_rank(asp.delay_rows(x[0], 4)[3:]) for x in (plain, parted)] == [6, 8]


def test_nodes_share_a_plant_within_a_cluster_or_take_the_one_given():
    each = asp.SystemIdentification(2, np.inf, drift=1e-3)
    plants = asp.replay(asp.SensorNetwork(each, 3, clusters=[7, 1, 7]), 0, steps=9).plant
    first, second, third = np.reshape(plants, (9, 2, 3)).T
    assert_allclose(first, third)
    assert (first != second).all() and (np.diff(first) != np.diff(second)).all()

    given = asp.SensorNetwork(each.replace(drift=None), 3, plants=PATHS)
    data = asp.replay(given, 0, steps=9)
    fit = asp.adapt(
        asp.Diffusion(asp.RLS(1, 1e-9), np.eye(3)), data.input, data.desired, 2, past=data.past
    )
    assert_allclose([fit.weights, data.plant.reshape(2, 3)], [PATHS.T] * 2, atol=1e-7)


@pytest.mark.slow
def test_scenes_do_not_depend_on_the_chunks(monkeypatch):
    source = asp.Input(ar=0.5, channels=2, source_taps=3, rectifier=0.3)
    problem = asp.SystemIdentification(
        2, plant=asp.Plant(switch_rate=0.1), input=source, noise=BURSTS
    )
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(4, chunk=7, threads=1, tiles=2))
    found = []
    assert asp.explain(lambda: found.append(asp.monte_carlo(asp.LMS(0), problem, 4, 60))).fast
    wanted = [asp.replay(problem, i, steps=60).desired ** 2 for i in range(4)]
    assert_allclose(found[0]["LMS"].mse, np.mean(wanted, axis=0))


INPUT = asp.Input("uniform", ar=0.7, ma=[1, 0.4j], power=3, noise_var=0.2)
NOISE = asp.Noise("laplacian", ar=-0.5, variance=0.1, burst_rate=0.1, burst_length=3, burst_db=9)
WIENER = {
    "cancellation": asp.NoiseCancellation(3, input=INPUT, noise=NOISE),
    "prediction": asp.LinearPrediction(3, horizon=2, input=INPUT, noise=NOISE),
    "equalization": asp.ChannelEqualization(3, noise=NOISE),
    "array": asp.Beamforming(3, inr_db=3, pilot=True, input="binary", noise=NOISE),
    "control": asp.NoiseControl(3, input=INPUT, noise=NOISE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WIENER)
def test_the_optimum_is_the_wiener_filter_under_an_input_and_a_noise(name):
    problem = WIENER[name]
    data = trials(problem, 4000, 12)
    errors, paths = data.noise[:, -1], getattr(problem, "secondary_path", np.ones((1, 1, 1)))
    assert_mean(np.mean(abs(errors.reshape(4000, -1)) ** 2, axis=1), problem.minimum_mse)
    if data.rows is None:  # the last row, through each path
        heard = np.array([[lfilter(x, 1, data.input) for x in path] for path in paths.T])
        rows = heard[..., :-4:-1].transpose(2, 0, 3, 1).reshape(4000, paths.shape[2], -1)
    else:
        rows = data.rows[:, -1:]
    errors = errors.reshape(4000, -1)
    assert_allclose(data.desired[:, -1].reshape(4000, -1) - rows @ problem.optimum.ravel(), errors)
    assert_mean(np.sum(rows.conj() * errors[..., None], axis=1), 0)


def test_an_iir_plant_and_a_series_take_them_too():
    problem = asp.IIRIdentification(
        snr_db=10, input=asp.Input(ar=0.7, ma=[1, 0.4], power=3), noise="binary"
    )
    data = trials(problem, 2000, 150)
    clean = lfilter(problem.numerator, problem.denominator, data.input)
    assert_allclose(data.desired - data.noise, clean, atol=1e-12)
    assert_allclose(data.noise**2, problem.minimum_mse)
    assert_mean(clean[:, -1] ** 2, 10 * problem.minimum_mse)
    series = asp.SeriesPrediction(2, series=np.zeros(20), noise="binary", noise_var=4)
    assert_allclose(abs(asp.replay(series, 0, steps=9).desired), 2)


@pytest.mark.parametrize(
    "problem",
    [
        asp.SystemIdentification(4, noise=BURSTS),
        asp.SystemIdentification(4, plant=asp.Plant(switch_rate=0.01)),
        asp.SystemIdentification(4, input=asp.Input(rectifier=0.5)),
        asp.ChannelEqualization(noise=BURSTS),
        asp.LinearPrediction(input="binary"),
        asp.NoiseCancellation(input=asp.Input(ar=0.9)),
    ],
)
def test_the_theory_refuses_what_it_does_not_know(problem):
    with pytest.raises(asp.theory.NoTheory):
        asp.theory.predict(asp.LMS(), problem)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: asp.Noise(burst_rate=0.1), "both settings"),
        (lambda: asp.Input(source_taps=4), "Give channels"),
        (lambda: asp.Input(channels=3, source_paths=PATHS), r"\(length, 3\)"),
        (
            lambda: asp.SystemIdentification(2, plant=asp.Plant(switch_rate=0.1), switch_at=5),
            "Drop",
        ),
        (lambda: asp.SensorNetwork(asp.SystemIdentification(2), 3, clusters=[0, 1]), "3 whole"),
        (lambda: asp.SensorNetwork(asp.SystemIdentification(3), 3, plants=PATHS), r"\(3, 3\)"),
        (lambda: asp.NoiseCancellation(noise="binary"), "state its level"),
        (lambda: asp.Beamforming(input=asp.Input(power=2)), "power has no meaning"),
        (lambda: asp.LinearPrediction(ar=0.5, input=asp.Input(ar=0.9)), "given twice"),
    ],
)
def test_what_means_nothing_is_refused(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
