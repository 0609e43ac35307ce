"""Bad input is refused by name."""

import jax
import numpy as np
import pytest

import jaxasp as asp

EYE, Y, KEY = np.eye(2), np.zeros((5, 2)), jax.random.key(0)
MODEL = asp.LinearGaussian(EYE, EYE, EYE, EYE, [0, 0], EYE)
CURVED = asp.NonlinearGaussian(lambda x: x, lambda x: x[0], EYE, EYE, [0, 0], EYE)


@pytest.mark.parametrize("name", ["process_cov", "observation_cov", "initial_cov"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[1, 0.5], [0, 1]], "must be symmetric"),
        ([[1, 1j], [1j, 1]], "must be symmetric"),
        ([[1, 2], [2, 1]], "must be positive semidefinite, but has the eigenvalue -1"),
        (np.diag([1e10, -1e-3]), "must be positive semidefinite"),
        (np.eye(3), r"must have shape \(2, 2\), got \(3, 3\)"),
        ([1, 1], "np.diag"),
        (np.ones((5, 2, 2)), "must have shape"),
        ([[1, 0], [0, np.nan]], r"\[1, 1\] is nan"),
    ],
)
def test_bad_covariance(name, value, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        MODEL.replace(**{name: value})


def varying(**field):
    return MODEL.replace(**field, time_varying=tuple(field))


def particles(model=MODEL, **options):
    return asp.particle_filter(model, Y, **{"particles": 9, "key": KEY} | options)


MISTAKES = {
    r"time_varying=\('transition',\)": lambda: MODEL.replace(transition=[EYE] * 2),
    "Did you mean 'transition'": lambda: MODEL.replace(time_varying="transitions"),
    r"transition must have shape \(steps, 2, 2\)": lambda: varying(transition=EYE),
    r"process_cov\[1\] must be positive": lambda: varying(process_cov=[EYE, -EYE]),
    "matrices for 3 steps": lambda: asp.kalman_filter(varying(transition=[EYE] * 3), Y),
    "observation must have shape": lambda: MODEL.replace(observation=np.eye(3)),
    "initial_mean must have shape": lambda: MODEL.replace(initial_mean=EYE),
    "feedthrough has 1": lambda: MODEL.replace(control=EYE, feedthrough=[1, 1]),
    "transition must be a function": lambda: CURVED.replace(transition=EYE),
    r"observation must return shape \(2,\)": lambda: asp.extended_kalman_filter(CURVED, Y),
    "order must be 1 or 2": lambda: asp.extended_kalman_filter(CURVED, Y, order=3),
    "Use asp.extended_kalman_filter": lambda: asp.kalman_filter(CURVED, Y),
    "model must be an object": lambda: asp.kalman_filter(Y, MODEL),
    r"y must have shape \(steps, 2\)": lambda: asp.kalman_filter(MODEL, Y.T),
    r"y\[0, 1\] is inf": lambda: asp.kalman_filter(MODEL, [[0, np.inf]]),
    "no control": lambda: asp.kalman_filter(MODEL, Y, inputs=Y),
    "pass inputs=": lambda: asp.kalman_filter(MODEL.replace(control=EYE), Y),
    "inputs must have shape": lambda: asp.kalman_filter(MODEL.replace(control=EYE), Y, inputs=EYE),
    "state must be": lambda: asp.forecast(MODEL, Y, steps=2),
    "state has a mean": lambda: asp.kalman_filter(MODEL, Y[None], state=asp.kalman_init(MODEL)),
    "particles must be at least 1": lambda: particles(particles=0),
    "key must be": lambda: particles(key=0),
    "Did you mean 'stratified'": lambda: particles(resampling="stratify"),
    "resample_below must be": lambda: particles(resample_below=500),
    "observation_cov is singular": lambda: particles(MODEL.replace(observation_cov=0 * EYE)),
    "weights are all zero": lambda: asp.resample([0, 0], key=KEY),
    "weights must be a finite number at least 0": lambda: asp.resample([1, -1], key=KEY),
    "A must have shape": lambda: asp.StackedKalman.init(2).update([1, 2, 3], 1),
    "b must have shape": lambda: asp.StackedKalman.init(2).update(EYE, 1),
    "estimators must be": lambda: asp.compare_estimators([], MODEL, trials=2, steps=2),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
