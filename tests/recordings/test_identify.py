import dataclasses
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxasp as asp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PLANT, STEPS = [1, 0.5, -0.25], 400  # the command's tests have these sizes too
U, V, NOISE = np.random.default_rng(0).normal(size=(3, STEPS))
D = signal.lfilter(PLANT, 1, U) + 0.01 * NOISE


def rows(u):
    return np.column_stack([np.pad(u, (lag, 0))[:STEPS] for lag in range(3)])


@pytest.mark.parametrize("demean", [False, True])
def test_weights_and_both_fits_are_those_of_least_squares(demean, capsys):
    u, d = U + 0.5, D + 0.1

    def solved(count, scored):
        A, b = rows(u - demean * u[:count].mean()), d - demean * d[:count].mean()
        x = np.linalg.lstsq(A[:count], b[:count])[0]
        return x, 10 * np.log10(np.sum(b[scored] ** 2) / np.sum((b - A @ x)[scored] ** 2))

    result = asp.identify(u, d, 3, demean=demean, holdout=0.1)
    assert_allclose(result.weights, solved(STEPS, slice(None))[0], atol=1e-5)
    assert_allclose(result.fit_db, solved(STEPS, slice(None))[1], atol=1e-3)
    assert_allclose(result.held_out_db, solved(360, slice(360, None))[1], atol=1e-2)
    assert (result.held_out_samples, result.notes, capsys.readouterr()) == (40, (), ("", ""))


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, np.int16, np.float32, jax.numpy.float32, lambda x: x[:, None]]
)
def test_any_form_of_array_is_fitted_in_double_precision(form):
    u, d = np.round(5000 * U), np.round(5000 * D)
    with jax.enable_x64(False):
        weights = asp.identify(form(u), form(d), 3).weights
        assert not jax.config.jax_enable_x64
    assert type(weights) is np.ndarray
    assert_array_equal(weights, asp.identify(u, d, 3).weights, strict=True)


def test_pandas_gives_names_and_gaps_and_units_do_not_matter():
    pd = pytest.importorskip("pandas")
    d = pd.Series(D + V, name="out", dtype="Float64").mask(np.arange(STEPS) % 10 == 0)
    result = asp.identify(pd.DataFrame({"volts": U, "tiny": 1e-6 * V}), d, 3)
    assert_allclose(result.weights * [1, 1e-6], np.c_[PLANT, [1, 0, 0]], atol=3e-3)
    assert (result.inputs, result.desired, result.missing) == (("volts", "tiny"), "out", 40)
    assert "out from volts, tiny" in str(result) and "40 of 400" in str(result)


def test_the_result_is_frozen_and_shares_nothing_with_the_arguments():
    result = asp.identify(U, D, 3)
    assert not np.shares_memory(result.target, D)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.taps = 4


def test_a_spec_takes_its_other_settings_from_the_signals():
    small, large = (asp.identify(k * U, D, 3, algorithm="lms") for k in (1e-3, 1e3))
    assert_allclose(1e-3 * small.weights, PLANT, atol=0.01)
    assert_allclose(1e3 * large.weights, 1e-3 * small.weights)


def test_a_filter_is_used_as_it_is():
    u, weights = np.c_[U, 0.1 * V], np.zeros(6)
    for row, desired in zip(np.dstack([rows(x) for x in u.T]).reshape(-1, 6), D, strict=True):
        weights += 0.01 * (desired - row @ weights) * row
    with pytest.warns(UserWarning, match="differ in level.*by name"):
        result = asp.identify(u, D, 3, algorithm=asp.LMS(0.01))
    assert_allclose(result.weights.ravel(), weights, atol=1e-12)
    assert result.algorithm == "LMS"


def test_divergence_is_data_and_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning) as caught:
        result = asp.identify(U, D, 3, algorithm="lms", step_size=5)
    assert result.diverged and result.weights is result.fit_db is result.held_out_db is None
    assert result.notes == tuple(f"warning: {warning.message}" for warning in caught)
    assert "is not below" in result.notes[0] and "Lower step_size" in result.notes[1]
    assert {warning.filename for warning in caught} == {__file__}


def test_what_would_mislead_is_a_warning_and_advice_is_a_note():
    with pytest.warns(UserWarning, match="trimmed to the shorter"):
        assert asp.identify(np.r_[U, 1], D, 3).samples == STEPS
    with pytest.warns(UserWarning, match="next to nothing.* and taps"):
        asp.identify(U, NOISE, 3)
    (note,) = asp.identify(U + 2, signal.lfilter(PLANT, 1, U + 2), 3).notes
    assert "demean=True" in note


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"taps": 0}, ValueError, "^taps must be at least 1"),
        ({"taps": 2.5}, TypeError, "^taps"),
        ({"taps": 5000}, ValueError, 'or algorithm="fdaf"'),
        ({"holdout": 1}, ValueError, "^holdout must be at least 0 and below 1"),
        ({"holdout": "half"}, TypeError, "^holdout"),
        ({"rate": 0}, ValueError, "^rate"),
        ({"algorithm": "rsl"}, ValueError, "Did you mean 'rls'"),
        ({"algorithm": asp.RLS}, TypeError, "Call it"),
        ({"algorithm": "lms:step_size=0.1,0.2"}, ValueError, "only asp.monte_carlo"),
        ({"algorithm": asp.LMS([0.1, 0.2])}, ValueError, "must be one number"),
        ({"algorithm": asp.LMS(), "step_size": 0.1}, ValueError, "Set step_size in the filter"),
        ({"algorithm": "lms", "step_size": [0.1, 0.2]}, ValueError, "^step_size must be one"),
        ({"step_size": 0.1}, ValueError, "has the setting step_size"),
        ({"u": None}, TypeError, "^u must be an array"),
        ({"u": "run.csv"}, TypeError, "read_signals"),
        ({"u": []}, ValueError, "^u must have shape"),
        ({"u": np.array([U, V])}, ValueError, "^u .* Transpose"),
        ({"u": np.r_[np.nan, U[1:]]}, ValueError, r"^u\[0\] is nan"),
        ({"u": 0 * U}, ValueError, "silent.* Check u"),
        ({"d": np.c_[D, D]}, ValueError, "^d must have shape"),
        ({"d": np.r_[np.inf, D[1:]]}, ValueError, r"^d\[0\] is inf"),
        ({"d": np.nan * D}, ValueError, "no values.* Check d"),
    ],
)
def test_bad_input_is_named_as_python_names_it(change, error, words):
    with warnings.catch_warnings(action="ignore"), pytest.raises(error, match=words) as caught:
        asp.identify(**{"u": U, "d": D, "taps": 3} | change)
    assert "--" not in str(caught.value)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match=r"traced.*asp\.adapt"):
        jax.jit(lambda u: asp.identify(u, D).weights)(U)


@pytest.mark.parametrize("name", ["rls", "qr-rls"])
def test_a_default_ridge_that_decides_the_weights_is_mentioned(name):
    with pytest.warns(UserWarning, match="does not decide"):
        asp.identify(np.c_[U, U], D, 3, algorithm=name)
    assert not asp.identify(np.c_[U, U], D, 3, algorithm=name, regularization=1).notes
