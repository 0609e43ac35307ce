"""The identities that the paper states, and agreement with independent implementations."""

import re

import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest
from catalogue import gaussian
from numpy.testing import assert_allclose

import jaxasp as asp


@pytest.fixture(params=["float64", "complex128"])
def system(request, rng):
    return gaussian(rng, (60, 5), request.param), gaussian(rng, 60, request.param)


def correlations(A, b):
    return A.conj().T @ A / len(b), A.conj().T @ b / len(b)


@pytest.mark.slow
def test_steepest_descent_follows_the_gradient_which_vanishes_at_wiener(system, rng):
    A, b = system
    R, p = correlations(A, b)

    def ascent(x):  # for complex x, jax.grad gives the conjugate of the ascent direction
        return jax.grad(lambda x: jnp.mean(jnp.abs(b - A @ x) ** 2) / 2)(x).conj()

    x = gaussian(rng, 5, b.dtype)
    given = asp.run(asp.SteepestDescent(0.1, R=R, p=p), A[:1], b[:1], weights=x)
    assert_allclose(given.weights - x, -0.1 * ascent(x), atol=1e-13)
    *_, before, after = asp.run(asp.SteepestDescent(0.1), A, b, history=True).history
    assert_allclose(after - before, -0.1 * ascent(before), atol=1e-13)
    assert_allclose(ascent(asp.wiener(R, p)), 0, atol=1e-13)
    assert_allclose(ascent(asp.least_squares(A, b)), 0, atol=1e-13)


def test_affine_projection_of_order_one_is_nlms(system):
    ap = asp.run(asp.AffineProjection(1, 0.7, 0.1), *system)
    assert_allclose(ap.output, asp.run(asp.NLMS(0.7, 0.1), *system).output, atol=1e-13)


@pytest.mark.parametrize("order", [4, 12])
def test_affine_projection_over_all_rows_is_the_minimum_norm_solution(system, order):
    A, b = (part[[0, 1, 1, 2]] for part in system)  # one row repeats
    fit = asp.run(asp.AffineProjection(order, 1, 0), A, b)
    assert_allclose(fit.weights, np.linalg.pinv(A) @ b, atol=1e-12)


@pytest.mark.parametrize("kind", [asp.RLS, asp.QRRLS])
@pytest.mark.parametrize("forgetting", [1, 0.9])
def test_rls_is_ridge_regression(system, kind, forgetting):
    A, b = system
    weighted = A.conj().T * forgetting ** np.arange(60)[::-1]
    ridge = np.linalg.solve(weighted @ A + 2 * forgetting**60 * np.eye(5), weighted @ b)
    assert_allclose(asp.run(kind(forgetting, 2), A, b).weights, ridge, atol=1e-12)


def test_default_regularization_follows_the_first_nonzero_row(system):
    A, b = system
    explicit = asp.run(asp.RLS(0.95, 1e-4 * np.vdot(A[0], A[0]).real), A, b)
    default = asp.run(asp.RLS(0.95), np.vstack([0 * A[:3], A]), np.append([0, 0, 0], b))
    assert_allclose(default.output[3:], explicit.output, atol=1e-10)


def test_kalman_without_process_noise_is_rls(system):
    kalman = asp.run(asp.Kalman(0, observation_var=0.5, initial_var=10), *system)
    assert_allclose(kalman.output, asp.run(asp.RLS(1, 0.05), *system).output, atol=1e-11)


def test_kalman_equals_a_plain_loop_across_a_gap(system):
    A, b = system
    b[10:13] = np.nan
    x, P = np.zeros(5), 3 * np.eye(5)
    for a, value in zip(A, b, strict=True):
        if not np.isnan(value):
            gain = P @ a.conj() / (0.5 + a @ P @ a.conj())
            x, P = x + gain * (value - a @ x), P - np.outer(gain, a @ P)
        x, P = 0.9 * x, 0.81 * P + 0.01 * np.eye(5)
    assert_allclose(asp.run(asp.Kalman(0.01, 0.5, 3, 0.9), A, b).weights, x, atol=1e-12)


def test_eq_59_is_the_minimum_norm_solution_at_every_step(system):
    A, b = system
    A = A[:, :3] @ A[:3]  # rank 3
    history = asp.run(asp.ReducedRankRLS(), A, b, history=True).history
    expected = [np.linalg.pinv(A[:k], rtol=1e-10) @ b[:k] for k in range(1, 61)]
    assert_allclose(history, expected, atol=1e-9)


@pytest.mark.slow
def test_reduced_rank_wiener_by_rank_and_by_threshold(system):
    A, b = system
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    expected = Vh[:2].conj().T @ (U[:, :2].conj().T @ b / s[:2])
    for cut in ({"rank": 2}, {"threshold": s[1] * s[2] / s[0] ** 2}):
        assert_allclose(asp.least_squares(A, b, **cut), expected, atol=1e-12)
        assert_allclose(asp.wiener(*correlations(A, b), **cut), expected, atol=1e-12)
    jax.test_util.check_grads(lambda A: asp.least_squares(A, b, 2), (A,), 1, eps=1e-6)


def test_wiener_has_a_gradient_at_repeated_eigenvalues():
    slope = jax.grad(lambda c: asp.wiener(c * jnp.eye(3), jnp.ones(3)).sum())(2.0)
    assert_allclose(slope, -3 / 4)


@pytest.mark.parametrize(
    ("ours", "theirs", "settings"),
    [
        (asp.LMS(0.05), "FilterLMS", {"mu": 0.05}),
        (asp.NLMS(0.5, 0.01), "FilterNLMS", {"mu": 0.5, "eps": 0.01}),
        (asp.AffineProjection(3, 0.5, 0.01), "FilterAP", {"order": 3, "mu": 0.5, "ifc": 0.01}),
        (asp.RLS(0.98, 1e-3), "FilterRLS", {"mu": 0.98, "eps": 1e-3}),
        (asp.QRRLS(0.98, 1e-3), "FilterRLS", {"mu": 0.98, "eps": 1e-3}),
    ],
)
@pytest.mark.peers
def test_agrees_with_padasip(rng, ours, theirs, settings):
    padasip = pytest.importorskip("padasip")
    A, b = rng.normal(size=(400, 6)), rng.normal(size=400)
    A[:3] = A[100:110] = 0  # short silences leave the textbook recursion in force
    peer = getattr(padasip.filters, theirs)(n=6, w="zeros", **settings)
    output, _, history = peer.run(b, A)
    fit = asp.run(ours, A, b, history=True)
    assert_allclose(fit.output, output, atol=1e-10, rtol=0)
    assert_allclose(fit.history[:-1], history[1:], atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("name", "givens_digits"),
    [("Norris", 12.5), ("Pontius", 11.9), ("Longley", 11.4), ("Wampler1", 10.2), ("Wampler3", 9.6)],
)
def test_qr_rls_reaches_the_certified_values_of_nist(data, name, givens_digits):
    path = data / "nist" / f"{name}.dat"
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)", path.read_text(), re.MULTILINE), float)
    y, *x = np.loadtxt(path, skiprows=60).T
    A = np.vander(x[0], len(certified), True) if len(x) == 1 else np.column_stack([y**0, *x])
    error = np.abs(asp.run(asp.QRRLS(1, 0), A, y).weights / certified - 1).max()
    assert -np.log10(error) > givens_digits - 1
