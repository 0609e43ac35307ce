"""The hearing aid and online noise control, with their filters, against loops in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import gaussian
from numpy.testing import assert_allclose
from scipy.signal import freqz, lfilter

import jaxasp as asp


def pushed(value, line):
    return np.r_[value, line[:-1]]


def nlms(weights, row, desired, step_size, regularization):
    gain = step_size * row.conj() / (regularization + np.vdot(row, row).real)
    return weights + gain * (desired - row @ weights)


def test_a_hearing_aid_with_a_prediction_error_filter_is_the_loop_by_hand():
    path, settings = np.array([0, 0.1, -0.05j]), {"delay": 3, "probe_db": -6, "limit": 9}
    problem = asp.AcousticFeedback(4, 14, path=path, source=asp.Input(ar=0.8, power=2), **settings)
    algorithm = asp.PredictionError(asp.NLMS(0.05, 1), 2, asp.NLMS(0.1, 1))
    data = asp.replay(problem, 1, steps=300, algorithm=algorithm)
    unlimited = problem.replace(limit=None, path=1e-30 * path)
    quiet = asp.replay(unlimited, 1, steps=300, algorithm=algorithm.replace(inner=asp.NLMS(0, 1)))
    source, gain = np.array(data.noise), 10 ** (14 / 20)
    probe = np.array(quiet.input) - gain * np.r_[0, 0, 0, source[:-3]]
    assert abs(np.mean(abs(probe / gain) ** 2) / (2 * 10**-0.6) - 1) < 4 / 300**0.5

    weights, c, line = (np.zeros(size, complex) for size in (4, 2, 4))
    rows, heard, errors = np.zeros((2, 4)), np.zeros(2), [0] * 3
    for k in range(300):
        played = gain * errors[k] + probe[k]
        line = pushed(played * min(1, 9 / abs(played)), line)
        desired = source[k] + path @ line[:3]
        errors.append(desired - line @ weights)
        earlier = heard - rows @ weights
        weights = nlms(weights, line - c @ rows, desired - c @ heard, 0.05, 1)
        c, rows, heard = (
            nlms(c, earlier, errors[-1], 0.1, 1),
            [line, rows[0]],
            pushed(desired, heard),
        )
        rows = np.array(rows)
    assert abs(data.input).max() == pytest.approx(9)
    fit = asp.adapt(algorithm, data.input, data.desired, 4)
    assert_allclose(fit.error, errors[3:], atol=1e-10)
    assert_allclose(fit.weights, weights, atol=1e-10)


@pytest.mark.slow
def test_a_coloured_source_biases_nlms_and_not_the_prediction_error_filter():
    """With one pole, the first tap is off by the correlation at the delay, over the gain."""
    problem = asp.AcousticFeedback(4, 6, delay=20, path=[0, 0.1, -0.1], source=asp.Input(ar=0.85))
    filters = [asp.NLMS(0.02, 50), asp.PredictionError(asp.NLMS(0.02, 50), order=1)]
    options = {"record": "mean_weights", "every": 1000}
    study = asp.monte_carlo(filters, problem, 256, 100_001, **options)
    for curves, bias in zip(study.values(), (0.85**20 / 10 ** (6 / 20), 0), strict=True):
        found, stderr = curves.mean_weights[-1], curves.mean_weights_stderr[-1]
        assert (abs(found - [bias, 0.1, -0.1, 0]) < 4 * stderr + 0.1 * bias).all()
        assert 8 * stderr[0] < 0.85**20 / 2


@pytest.mark.parametrize(("taps", "dtype"), [(3, float), (12, complex), (40, float)])
def test_added_stable_gain_is_the_ratio_of_two_peaks(rng, taps, dtype):
    plant, weights = gaussian(rng, 12, dtype), 0.3 * gaussian(rng, taps, dtype)
    step = asp.Step(*[None] * 3, weights, None, jnp.array(weights), jnp.array(plant), *[None] * 3)
    responses = [freqz(x, worN=8192, whole=True)[1] for x in (plant, weights)]
    peaks = [np.max(abs(x) ** 2) for x in (responses[0], responses[0] - responses[1])]
    assert_allclose(asp.metrics.added_stable_gain(step), peaks, rtol=0.045)


def test_with_no_filter_a_hearing_aid_howls_only_above_its_stable_gain():
    problem = asp.AcousticFeedback(delay=40)
    gains = asp.grid(problem, gain_db=problem.stable_gain_db + np.array([-0.1, 2]))
    assert asp.monte_carlo(asp.LMS(0), gains, 4, 9000)["LMS"].diverged.tolist() == [0, 4]


PRIMARY, FIRST, SECOND = [0, 0, 0, 0.9, -0.4], np.array([0, 0, 1, 0.3]), np.array([0, 0.5, 0.8, 0])


@pytest.mark.slow
def test_online_noise_control_is_the_loop_by_hand():
    paths = {"primary_path": PRIMARY, "secondary_path": FIRST, "switch_to": SECOND}
    problem = asp.OnlineNoiseControl(5, np.inf, switch_at=120, input=asp.Input(ar=0.5), **paths)
    algorithm = asp.OnlineFxLMS(asp.NLMS(0.05, 1), asp.NLMS(0.1, 0.01))
    data = asp.replay(problem, 0, steps=200, algorithm=algorithm)
    reference, probe = np.array(data.input).T
    uncontrolled, heard, deviations = lfilter(PRIMARY, 1, reference), [], []
    weights, model, u, v, driven, filtered, played = np.zeros((7, 5))
    for k in range(200):
        u, v = pushed(reference[k], u), pushed(probe[k], v)
        driven, filtered = pushed(weights @ u, driven), pushed(model @ u, filtered)
        played = pushed(driven[0] + v[0], played)
        heard.append(uncontrolled[k] - (FIRST if k < 120 else SECOND) @ played[:4])
        deviations.append(np.sum((np.c_[weights, model].ravel() - data.plant[k]) ** 2))
        weights = nlms(weights, filtered, heard[-1] + model @ (v + driven), 0.05, 1)
        model = nlms(model, v, -heard[-1], 0.1, 0.01)
    curves = asp.monte_carlo(algorithm, problem, 1, 200)["OnlineFxLMS"]
    assert_allclose(data.desired, heard, atol=1e-12)
    assert_allclose([curves.mse, curves.msd], [np.square(heard), deviations], atol=1e-12)

    best, path = np.array(data.plant[-1]).reshape(5, 2).T
    assert_allclose(path[:4], SECOND)
    least = uncontrolled - lfilter(SECOND, 1, lfilter(best, 1, reference) + probe)
    assert_allclose(data.noise[120:], least[120:], atol=1e-12)


def test_the_online_model_follows_a_path_that_a_fixed_one_cannot():
    problem = asp.OnlineNoiseControl(8, switch_at=4000)
    start = np.c_[np.zeros(8), np.pad(problem.secondary_path, (0, 3))]
    filters = asp.grid(asp.OnlineFxLMS(), **{"path_model.step_size": [0, 0.03]})
    problem = problem.replace(initial_weights=start)
    curves = asp.monte_carlo(filters, problem, 16, 30_000, every=10)["OnlineFxLMS"]
    assert curves.diverged.tolist() == [16, 0] and abs(curves.misadjustment[1]) < 0.05


class OnAnyEvenRow(asp.OnlineFxLMS):
    def init_for(self, setup):
        return self.init(setup.weights())


@pytest.mark.slow
def test_online_fxlms_keeps_the_contract():
    report = asp.check_filter(OnAnyEvenRow(), 4)
    assert all(outcome.startswith("passed") for outcome in report.values()), report


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: asp.OnlineNoiseControl(secondary_path=[1, 0.5]), "start with a zero"),
        (lambda: asp.OnlineNoiseControl(switch_to=[0, 1]), "needs switch_at"),
        (lambda: asp.monte_carlo(asp.NLMS(), asp.OnlineNoiseControl()), "OnlineFxLMS"),
        (lambda: asp.monte_carlo(asp.OnlineFxLMS(), asp.AcousticFeedback()), "two input channels"),
        (lambda: asp.AcousticFeedback(source=asp.Input(channels=2)), "channels has no meaning"),
        (lambda: asp.AcousticFeedback(noise="binary"), "needs one level"),
        (lambda: asp.PredictionError(asp.FDAF()), "single rows"),
        (lambda: asp.adapt(asp.PredictionError(asp.KernelLMS(9)), [1], [1], 2), "weight for each"),
    ],
)
def test_what_means_nothing_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_the_default_predictor_does_not_fit_the_start(rng):
    u = rng.normal(size=3000)
    d = 2 * u + np.sin(0.3 * np.arange(3000))
    fit = asp.adapt(asp.PredictionError(asp.RLS(0.999), order=6), u, d, taps=2)
    assert_allclose(fit.weights, [2, 0], atol=0.01)
