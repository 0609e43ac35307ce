"""The least-squares filters give one answer whatever the units of each column."""

import re

import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest
import scipy.linalg
from catalogue import gaussian
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._filters.numerics.linalg import pivots

ROWS, TRUTH = 200, np.array([1, 2, -1, 0.5])
UNITS = np.array([[1, 1e-4, 1, 1], [1e4, 1, 1, 1], [1e-3, 1e3, 1, 30], [1, 1, 1e8, 1]])


def normal_equations(A, b):
    return asp.wiener(A.conj().T @ A, A.conj().T @ b)


def running(algorithm):
    return lambda A, b: asp.run(algorithm, A, b).weights


SOLVERS = {
    "RLS": running(asp.RLS()),
    "QRRLS": running(asp.QRRLS()),
    "ReducedRankRLS": running(asp.ReducedRankRLS()),
    "wiener": normal_equations,
    "least_squares": asp.least_squares,
}


def regression(rng, dtype="float64", first="plain"):
    A = gaussian(rng, (ROWS, 4), dtype)
    match first:
        case "zeros":
            A[0, 1:] = 0
        case "tiny":
            A[0, 1] = 1e-16
        case "late":
            A[:50, 1] = 0
    return A, (A @ TRUTH + 0.1 * gaussian(rng, ROWS, dtype)).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_columns_in_any_units(rng, name, dtype):
    for first in ("plain", "zeros", "tiny", "late"):
        A, b = regression(rng, dtype, first)
        for units in UNITS:
            found = SOLVERS[name]((A * units).astype(dtype), b) * units
            tolerance = 2e-3 if dtype == "float32" else 1e-4  # the noise leaves 7e-3
            assert_allclose(found, np.linalg.lstsq(A, b)[0], atol=tolerance, err_msg=first)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_trend_over_the_years(name):
    years = np.arange(2000.0, 2025)
    for unit in (1, 1e-3, 1e-8, 3e7):
        found = SOLVERS[name](np.c_[years**0, years * unit], 2 * years - 3990)
        assert_allclose(found * np.array([1, unit]), [-3990, 2], rtol=1e-4)


@pytest.mark.parametrize("name", ["Norris", "Pontius", "Longley"])
def test_default_rls_reaches_the_certified_values_of_nist(data, name):
    path = data / "nist" / f"{name}.dat"
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)", path.read_text(), re.MULTILINE), float)
    y, *x = np.loadtxt(path, skiprows=60).T
    A = np.vander(x[0], len(certified), True) if len(x) == 1 else np.column_stack([y**0, *x])
    assert_allclose(asp.run(asp.RLS(), A, y).weights, certified, rtol=1e-4)


@pytest.mark.parametrize("regularization", [None, 1e-6])
def test_rls_forgets_as_the_textbook_does_in_any_units(rng, regularization):
    A, b = regression(rng, "float32")
    b[150:] *= -1
    root = 0.9 ** (np.arange(ROWS)[::-1] / 2)
    expected = np.linalg.lstsq(A * root[:, None], b * root)[0]
    for units in UNITS[:3]:
        fit = asp.run(asp.RLS(0.9, regularization), np.float32(A * units), b)
        assert_allclose(fit.weights * units, expected, atol=1e-4)


@pytest.mark.slow
def test_rls_drops_its_ridge_across_chunks_gaps_batches_and_gradients(rng):
    (A, b), start = regression(rng), np.array([3.0, -5, 1, 0])
    b[5::3] = np.nan
    present = ~np.isnan(b)

    def fitted(units, b):
        early = asp.run(asp.RLS(), A[:11] * units, b[:11], weights=start / units.max())
        weights = asp.run(asp.RLS(), A[11:] * units, b[11:], state=early.state).weights * units
        return weights[1], weights

    slopes, found = jax.vmap(jax.grad(fitted, 1, has_aux=True), (0, None))(UNITS, b)
    inverse = np.linalg.pinv(A[present])
    assert_allclose(found, np.tile(inverse @ b[present], (4, 1)), atol=1e-8)
    assert_allclose(slopes[:, present], np.tile(inverse[1], (4, 1)), atol=1e-8)


def test_volterra_round_rls_takes_an_input_in_large_units(rng):
    u = 3e4 * rng.normal(size=ROWS)
    fit = asp.adapt(asp.Volterra(asp.RLS()), u, 2e-4 * u - 1e-9 * u**2, 1)
    assert_allclose(fit.weights, [2e-4, -1e-9], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RLS", "ReducedRankRLS", "wiener", "least_squares"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_singular_system_has_the_answer_of_least_norm(rng, name, dtype):
    A, b = regression(rng, dtype)
    A[:, 3] = 4 * A[:, 0]
    expected = np.linalg.pinv(A.astype(complex), rtol=1e-10) @ b
    assert_allclose(SOLVERS[name](A, b), expected, atol=0.05 if name == "RLS" else 1e-4)
    if name != "RLS":  # a faint column beside those that depend on each other
        units = np.float32([1, 1e-5, 1, 1])
        assert_allclose(SOLVERS[name](A * units, b) * units, expected, atol=1e-4)


def test_a_given_rank_or_threshold_cuts_in_the_units_given():
    R, p = np.float32(np.diag([1e8, 1])), np.float32([1e4, 1])
    assert_allclose(asp.wiener(R, p), [1e-4, 1], rtol=1e-5)
    for cut in ({"rank": 1}, {"threshold": 1e-6}):
        assert_allclose(asp.wiener(R, p, **cut), [1e-4, 0], atol=1e-9)


def test_few_rows_empty_columns_and_no_rows():
    A = np.float32([[1e8, 0, 0, 0], [0, 1, 2, 0]])
    assert_allclose(asp.least_squares(A, [1e8, 5]), [1, 1, 2, 0], atol=1e-5)
    assert_allclose(asp.least_squares(0 * A, [1, 1]), 0)
    assert_allclose(asp.least_squares(A[:0], np.float32([])), np.zeros(4))


@pytest.mark.slow
@pytest.mark.parametrize("solve", [asp.least_squares, normal_equations])
def test_gradients_on_a_singular_system(rng, solve):
    left, right, b = (gaussian(rng, shape, complex) for shape in [(6, 2), (2, 3), 6])
    function = jax.jit(lambda left, right: solve(jnp.matmul(left, right), b))
    jax.test_util.check_grads(function, (left, right), 1, eps=1e-6)


@pytest.mark.parametrize(("unit", "click"), [(1e-4, 1), (1e-12, 1), (1, 1e4), (1, 1e10)])
def test_default_rls_in_float32_with_far_apart_columns_or_an_opening_click(rng, unit, click):
    A, units = rng.normal(size=(600, 6)), np.resize([1, unit], 6)
    A[0] *= click
    b = A.sum(axis=1) + 0.01 * rng.normal(size=600)
    fit = asp.run(asp.RLS(), (A * units).astype("float32"), b.astype("float32"))
    assert_allclose(fit.weights * units, np.linalg.lstsq(A, b)[0], atol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_pivots_for_an_accelerator_are_lapacks(rng, dtype):
    graded = gaussian(rng, (7, 5), dtype) * np.logspace(0, -12, 7, dtype="float32")[:, None]
    graded[:, 2] = 0
    assert pivots(graded).tolist() == scipy.linalg.qr(graded, pivoting=True)[2].tolist()
