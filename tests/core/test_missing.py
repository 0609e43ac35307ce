"""Every way to write a missing value means NaN where gaps are allowed, and is refused elsewhere."""

from collections import deque

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._core.arrays import as_floats

TABLE = np.array([[2, np.nan], [np.nan, np.nan], [4, 1], [3, 5]])
COLUMN, ROWS = TABLE[:, 0], np.ones((4, 1))
MODEL = asp.LinearGaussian(np.eye(2), np.eye(2), np.zeros((2, 2)), np.eye(2), [0, 0], np.eye(2))


def masked(values, dtype=float):
    return np.ma.array(np.nan_to_num(values, nan=99).astype(dtype), mask=np.isnan(values))


def marked(values, mark):
    if values.ndim > 1:
        return [marked(row, mark) for row in values]
    return [mark if np.isnan(value) else value for value in values]


def nullable(values, dtype):
    return (pd.DataFrame if values.ndim > 1 else pd.Series)(values).astype(dtype)


FORMS = {
    "masked array": masked,
    "masked integers": lambda values: masked(values, int),
    "masked rows": lambda values: list(masked(values)),
    "deque of masked rows": lambda values: deque(masked(values)),
    "masked entries": lambda values: marked(values, np.ma.masked),
    "None": lambda values: marked(values, None),
    "None for a row": lambda values: [None if np.isnan(row).all() else row for row in values],
    "pd.NA": lambda values: tuple(marked(values, pd.NA)),
    "objects": lambda values: np.array(marked(values, None), object),
    "Float64": lambda values: nullable(values, "Float64"),
    "Int64": lambda values: nullable(values, "Int64"),
    "a frame's values": lambda values: nullable(values, "Float64").to_numpy(),
    "a frame's rows": lambda values: [nullable(values, "Float64").iloc[t] for t in range(4)],
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.slow
@every_form
def test_estimators_skip_gaps(form):
    assert_array_equal(as_floats(y=form(TABLE))[0], TABLE)
    assert_array_equal(as_floats(y=[form(TABLE), form(TABLE)])[0], [TABLE, TABLE])
    assert_allclose(asp.kalman_filter(MODEL, form(TABLE)).mean[-1], [9 / 4, 6 / 3])
    assert_allclose(asp.StackedKalman.init(1).update(ROWS, form(COLUMN)).mean, 3)
    noise = asp.LinearGaussian(1, 0, 0, 1, 0, 0)
    fit = asp.maximum_likelihood(noise, form(COLUMN), fields="observation_cov")
    assert_allclose(fit.model.observation_cov, 29 / 3, rtol=1e-3)
    found, wanted = (
        asp.particle_filter(MODEL, y, particles=8, key=jax.random.key(0)).mean
        for y in (form(TABLE), TABLE)
    )
    assert_allclose(found, wanted)


@every_form
def test_filters_skip_gaps(form):
    assert_allclose(asp.adapt(asp.LMS(0.5), ROWS[:, 0], form(COLUMN), 1).weights, 2.75)
    assert_allclose(asp.run(asp.LMS(0.5), ROWS, form(COLUMN)).weights, 2.75)
    assert_allclose(asp.least_squares(ROWS, form(COLUMN)), 3)


@every_form
def test_gaps_are_refused_elsewhere(form):
    gappy, full = form(COLUMN), np.ones(4)
    driven = MODEL.replace(control=[1, 1])
    for name, call in {
        "u": lambda: asp.adapt(asp.LMS(), gappy, full, 1),
        "inputs": lambda: asp.kalman_filter(driven, TABLE, inputs=gappy),
        "initial_mean": lambda: MODEL.replace(initial_mean=gappy),
        "step_size": lambda: asp.grid(asp.LMS(), step_size=gappy),
    }.items():
        with pytest.raises(ValueError, match=rf"{name}(\[1\] is (missing|nan)|.*got nan)"):
            call()


@pytest.mark.parametrize("gap", [None, np.ma.masked, pd.NA], ids=repr)
def test_a_lone_gap_skips_a_step_and_keeps_the_precision(gap):
    state = asp.kalman_init(MODEL, dtype=np.float32)
    state, estimate = asp.kalman_step(MODEL, state, gap)
    assert_allclose(estimate.cov, np.eye(2))
    assert state.mean.dtype == np.float32 and np.isnan(estimate.innovation).all()


def test_precision_follows_the_values_and_not_the_gaps():
    for values in TABLE, COLUMN:
        for narrow in masked(values, np.float32), nullable(values, "Float32"):
            assert as_floats(y=narrow)[0].dtype == np.float32
    assert as_floats(A=np.float32(ROWS), b=np.ma.masked)[1].dtype == np.float32
    assert_array_equal(as_floats(y=[1j, None])[0], [1j, np.nan])
    mixed = pd.DataFrame({"a": pd.array([1, None], "Int8"), "b": [0.1, 2], "c": [True, None]})
    assert_array_equal(as_floats(y=mixed)[0], [[1, 0.1, 1], [np.nan, 2, np.nan]])


def test_gaps_beside_traced_values():
    found = jax.jit(lambda x: as_floats(y=[[x, None], None, masked(TABLE[0])])[0])(7.0)
    assert_array_equal(found, [[7, np.nan], TABLE[1], TABLE[0]])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "y must be an array"),
        (["1", None], "y must hold numbers"),
        ([{}, None], "y must hold numbers"),
        (pd.DataFrame({"a": pd.array([1, None], "Float64"), "b": ["1", "2"]}), "must hold numbers"),
        ([[1, None], [1]], "y is ragged"),
    ],
)
def test_what_is_not_a_gap_is_still_an_error(y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        asp.kalman_filter(MODEL, y)
