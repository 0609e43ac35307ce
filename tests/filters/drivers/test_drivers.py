import jax
import numpy as np
import pandas as pd
import pytest
from catalogue import recording
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp

LMS = asp.LMS(0.1)
U, D = [1, 2, 3, 4], [1, 2.5, 4, 5.5]


@pytest.mark.parametrize("split", range(5))
def test_a_split_anywhere_gives_the_same_weights(split):
    state = asp.adapt(LMS, U[:split], D[:split], taps=2).state
    assert_allclose(asp.adapt(LMS, U[split:], D[split:], 2, state=state).weights, [0.8068, 0.3686])


def test_divergence_is_reported_at_its_first_step_however_the_data_is_split():
    loud = np.full(100, 1000.0)
    whole = asp.adapt(LMS, loud, loud, taps=1)
    first = asp.adapt(LMS, loud[:1], loud[:1], taps=1)
    rest = asp.adapt(LMS, loud[1:], loud[1:], taps=1, state=first.state)
    assert whole.diverged and not first.diverged
    assert whole.diverged_at == rest.diverged_at == 2  # the outputs are 0, 1e8, −1e13


def test_divergence_is_per_trial():
    sweep = jax.vmap(lambda step: asp.adapt(asp.LMS(step), np.ones(99), np.ones(99), 1).diverged)
    assert sweep(np.array([0.1, 3])).tolist() == [False, True]


def test_large_initial_weights_are_not_divergence():
    assert not asp.adapt(LMS, [1, 1], [1e-9, 1e-9], taps=1, weights=[1]).diverged


def test_real_input_keeps_the_imaginary_part_of_desired():
    fit = asp.adapt(asp.LMS(0.5), [1, 1, 1], [1j, 1j, 1j], taps=1, history=True)
    assert_allclose(fit.history[:, 0], [0.5j, 0.75j, 0.875j])


def test_each_channel_gets_its_own_impulse_response(rng):
    u, plants = rng.normal(size=(200, 2)), np.array([[1, 0.5, 0], [0, -2, 3]])
    d = lfilter(plants[0], 1, u[:, 0]) + lfilter(plants[1], 1, u[:, 1])
    fit = asp.adapt(asp.QRRLS(), u, d, taps=3, history=True)
    assert fit.history.shape == (200, 3, 2)
    assert_allclose(fit.weights, plants.T, atol=1e-12)
    assert_allclose(asp.adapt(LMS, u, d, taps=3, weights=fit.weights).error, 0, atol=1e-11)


def test_past_fills_the_delay_line(rng):
    u, d, plant = recording(rng, 30, 4, noise=0)
    assert_allclose(asp.adapt(LMS, u[9:], d[9:], 4, weights=plant, past=u[:9]).error, 0, atol=1e-14)


def test_a_missing_sample_is_a_deleted_row(rng):
    A, b = rng.normal(size=(30, 3)), rng.normal(size=30)
    b[[0, 7, 8]] = np.nan
    kept, rls = ~np.isnan(b), asp.RLS(0.9)
    assert_allclose(asp.run(rls, A, b).weights, asp.run(rls, A[kept], b[kept]).weights)
    assert_allclose(asp.least_squares(A, b), np.linalg.lstsq(A[kept], b[kept])[0])


def test_stepping_by_hand_equals_run(rng):
    A, b = rng.normal(size=(3, 2)).astype("f4"), np.array([1, np.nan, 2], "f4")
    rls = asp.RLS(np.float64(0.9), 1)
    state = rls.init(np.zeros(2, "f4"))
    for row, desired in zip(A, b, strict=True):
        state, _ = rls.step(state, row, desired)
    assert state.weights.dtype == "f4"
    assert_allclose(state.weights, asp.run(rls, A, b).weights, rtol=1e-5)


@pytest.mark.parametrize("wrap", [tuple, pd.Series, pd.DataFrame, lambda x: np.c_[x]])
def test_takes_the_containers_that_people_have(wrap):
    assert_allclose(asp.adapt(LMS, wrap(U), wrap(D), taps=2).weights.ravel(), [0.8068, 0.3686])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: asp.adapt(LMS, U, D[:3], 2), "4 samples .* d has 3. Trim"),
        (lambda: asp.adapt(LMS, [U], D, 2), "Transpose u"),
        (lambda: asp.adapt(U, D, LMS, 2), "algorithm must be an object such as"),
        (lambda: asp.adapt(asp.LMS, U, D, 2), "is the class LMS. Call it"),
        (lambda: asp.adapt(LMS, U, D, 0), "taps must be at least 1, got 0"),
        (lambda: asp.adapt(LMS, U, D, 2.0), "taps must be a Python integer"),
        (lambda: asp.adapt(LMS, [1, np.nan], [1, 2], 2), r"u\[1\] is nan"),
        (lambda: asp.adapt(LMS, [1, 2], [np.inf, 2], 2), r"d\[0\] is inf"),
        (lambda: asp.adapt(LMS, ["a"], [1], 2), "u must hold numbers"),
        (lambda: asp.adapt(LMS, U, D, 2, weights=[1]), r"weights must have shape \(2,\)"),
        (lambda: asp.adapt(LMS, U, D, 2, state=asp.adapt(LMS, U, D, 3).state), "does not fit"),
        (lambda: asp.adapt(LMS, U, D, 2, state=asp.adapt(LMS, U, D, 2)), "fit.state"),
        (lambda: asp.adapt(asp.LMS([0.1, 0.2]), U, D, 2), "must be one number"),
        (lambda: asp.run(LMS, U, D), "use adapt"),
        (lambda: asp.run(LMS, D, np.ones((4, 2))), r"A must have shape \(T, n\)"),
        (lambda: asp.LMS(-0.1), "step_size must be a finite number at least 0, got -0.1"),
        (lambda: asp.RLS(1.5), "forgetting must be .* at most 1"),
        (lambda: asp.wiener([[1, 2], [0, 1]], [1, 1]), "Hermitian"),
    ],
)
def test_a_mistake_says_what_to_do(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
