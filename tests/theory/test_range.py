"""``in_range`` means within about 1 dB of a simulation, at every step of every curve."""

import numpy as np
import pytest

import jaxasp as asp
from tests.theory import random_pairs

STEPS, ABOUT_1_DB = 600, 1.25
LEAST_SQUARES = asp.RLS, asp.QRRLS, asp.Kalman


def gaps_db(algorithm, problem, predicted, steps=STEPS):
    """The largest at each point of the grid."""
    [curves] = asp.monte_carlo(algorithm, problem, 1024, steps, record=random_pairs.CURVES).values()
    first = 3 * problem.taps if isinstance(algorithm, LEAST_SQUARES) else 0
    return random_pairs.gaps_db(predicted, curves)[..., first:].max(axis=(0, -1))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2200, 2200 + len(random_pairs.KINDS)))
def test_a_prediction_in_range_is_within_about_1_db(seed):
    algorithm, problem, predicted = random_pairs.pair(seed, STEPS)
    gaps = gaps_db(algorithm, problem, predicted)
    assert np.all(gaps[predicted.in_range] <= ABOUT_1_DB), (algorithm, problem, gaps)


def identification(taps=8, snr_db=20, **settings):
    return asp.SystemIdentification(taps, snr_db, **settings)


EDGES = {  # the first setting is in range, and the second is further off than it may be
    "a switch": (asp.RLS([0.999, 0.95]), identification(ar=0.9, switch_at=600)),
    "prediction": (asp.LMS([0.001, 0.012]), asp.LinearPrediction(8, ar=0.9)),
    "a nonlinear error": (asp.SignError([0.0001, 0.02]), identification(ar=0.9)),
    "divergence": (asp.LMF([0.0003, 0.02]), identification(regressors="independent")),
    "a coloured window": (asp.AffineProjection(3, [0.01, 0.1]), identification(12, 45, ar=0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", EDGES)
def test_the_range_ends_between_a_good_prediction_and_a_poor_one(case):
    predicted = asp.theory.predict(*EDGES[case], 1500)
    good, poor = gaps_db(*EDGES[case], predicted, 1500)
    assert list(predicted.in_range) == [True, False] and good < 1 < poor


@pytest.mark.parametrize(
    "algorithm, problem, words",
    [
        (asp.NLMS(0.04), identification(ar=0.99), "correlation time"),
        (asp.NLMS(0.01), identification(3, ar=0.5), "few taps"),
        (asp.NLMS(0.01), asp.ChannelEqualization(6), "biases"),
        (asp.RLS(0.999), asp.LinearPrediction(8), "biases"),
        (asp.Kalman(1e-3, 1e-3, 1), identification(regressors="independent"), "memory shorter"),
        (asp.Kalman(0, 1e-3), identification(dtype="float32"), "float32"),
        (asp.Kalman(1e-9, 0.01, 1), identification(ar=0.9, drift=1e-1), "lags"),
        (asp.SignError(0.005), identification(), "sizes of the error"),
        (asp.RLS(0.99), identification(ar=0.99, switch_at=600), "correlation time"),
        (asp.RLS(), identification(ar=0.99, switch_at=600), "correlation time"),
        (asp.LMS(0.003), identification(8, 30, plant=np.ones(8), ar=0.8), "falls so far"),
        (asp.LMS(0.05), identification(4, 160, dtype="float32"), "rounding"),
        (asp.RLS(), identification(8, 60, ar=0.99), "default regularization"),
        (asp.RLS(0.99), identification(8, 30, ar=0.9, plant_taps=12), "misses the plant"),
        (asp.SteepestDescent(0.1), identification(), "running averages"),
    ],
)
def test_the_last_assumption_says_why_not(algorithm, problem, words):
    predicted = asp.theory.predict(algorithm, problem, 2000, every=10)
    assert not predicted.in_range and words in predicted.assumptions[-1]


@pytest.mark.parametrize(
    "algorithm",
    [asp.LMS(), asp.NLMS(), asp.AffineProjection(2), asp.RLS(), asp.QRRLS(0.99), asp.MCC()],
)
def test_common_filters_are_in_range_on_white_input(algorithm):
    assert asp.theory.predict(algorithm, identification(), 100).in_range
    assert asp.theory.steady_state(algorithm, identification()).in_range


def test_a_nonlinear_curve_from_a_given_plant_ends_at_its_steady_state():
    problem = identification(3, 25, plant=[1, -1, 1], ar=0.9, regressors="independent")
    end = asp.theory.predict(asp.SignError(0.005), problem, 5000, every=100).msd[-1]
    assert end == pytest.approx(asp.theory.steady_state(asp.SignError(0.005), problem).msd, 0.25)
