from fractions import Fraction

import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg as linalg

import jaxasp as asp
from jaxasp import SolverStatus


def read(data, name):
    return scipy.io.mmread(data / "matrices" / f"{name}.mtx", spmatrix=False)


def relative_residual(A, x, b):
    return np.linalg.norm(b - A @ np.asarray(x)) / np.linalg.norm(b)


def scipy_steps(solver, A, b, **options):
    calls = []
    solver(A, b, rtol=1e-8, callback=calls.append, **options)
    return len(calls)


@pytest.mark.slow
def test_cg_on_494_bus(data):
    A = read(data, "494_bus")
    b = A @ np.ones(494)
    sol = asp.solve(asp.CG(), A, b)
    assert sol.converged
    assert relative_residual(A, sol.x, b) <= 1e-8
    assert int(sol.steps) == pytest.approx(scipy_steps(linalg.cg, A, b), rel=0.15)

    beyond = asp.solve(asp.CG(), A, np.cos(np.arange(494)), rtol=1e-14)
    norms = np.asarray(beyond.residual_norms)
    assert beyond.status == SolverStatus.STAGNATED  # though the recurrence's residual gets there
    assert norms.min() < 2e-14 * norms[0] < norms[-1]
    A, x, b = (
        np.vectorize(Fraction)(v)
        for v in (A.toarray(), np.asarray(beyond.x), np.cos(np.arange(494)))
    )
    assert norms[-1] == pytest.approx(np.linalg.norm((b - A @ x).astype(float)), rel=0.01, abs=0)


def test_preconditioned_minres_on_494_bus(data):
    A = read(data, "494_bus")
    b, theirs = A @ np.ones(494), []
    M = scipy.sparse.diags_array(1 / A.diagonal())
    linalg.minres(A, b, M=M, rtol=1e-15, callback=lambda x: theirs.append(b - A @ x))
    theirs = np.linalg.norm(theirs, axis=1)
    sol = asp.solve(asp.MINRES(preconditioner=asp.Jacobi()), A, b)
    assert relative_residual(A, sol.x, b) <= 1e-8
    np.testing.assert_allclose(sol.residual_norms[1:21], theirs[:20], rtol=1e-6)
    assert int(sol.steps) == pytest.approx(np.argmax(theirs <= 1e-8 * np.linalg.norm(b)), rel=0.15)


def test_gmres_on_jpwh_991(data):
    A = read(data, "jpwh_991")
    b = A @ np.ones(991)
    sol = asp.solve(asp.GMRES(30), A, b)
    assert relative_residual(A, sol.x, b) <= 1e-8
    theirs = scipy_steps(linalg.gmres, A, b, restart=30, callback_type="pr_norm")
    assert int(sol.steps) == pytest.approx(theirs, rel=0.15)


@pytest.mark.slow
def test_lsqr_on_well1033(data):
    A, b = read(data, "well1033"), read(data, "well1033_rhs1")
    sol = asp.solve(asp.LSQR(), A, b, rtol=1e-12)
    x = np.asarray(sol.x)
    assert sol.converged
    assert np.linalg.norm(b - A @ x) == pytest.approx(0.7521578692, rel=1e-9)
    assert np.linalg.norm(x) == pytest.approx(10278.82228, rel=1e-9)

    def scipy_meets_our_criterion(steps):
        x = linalg.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=round(steps))[0]
        return relative_residual(A.T @ A, x, A.T @ b[:, 0]) <= 1e-12

    assert not scipy_meets_our_criterion(int(sol.steps) / 1.15)
    assert scipy_meets_our_criterion(int(sol.steps) * 1.15)


def test_cg_with_ssor_follows_scipy(rng):
    A, b = asp.gallery.diffusion(rng.uniform(1, 9, (8, 7))), rng.standard_normal(56)
    lower, pivots = np.tril(A.toarray(), -1), np.diag(A.diagonal() / 1.4)
    M = np.linalg.inv((pivots + lower) @ np.linalg.inv(pivots) @ (pivots + lower.T))
    sol = asp.solve(asp.CG(preconditioner=asp.SSOR(1.4)), A, b)
    assert sol.steps == scipy_steps(linalg.cg, A, b, M=M) < scipy_steps(linalg.cg, A, b) / 2


def test_lsqr_with_scaled_columns_is_still_judged_on_the_normal_equations(rng):
    scales = np.geomspace(1, 1e3, 8) * 1j
    A, b = rng.standard_normal((30, 8)) * scales, rng.standard_normal(30)
    method = asp.LSQR(preconditioner=lambda v: v / scales)
    sol = asp.solve(method, A, b)
    assert sol.steps == 8
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(A, b)[0], atol=1e-10)
    early = linalg.lsqr(A / scales, b + 0j, iter_lim=3)[0] / scales
    np.testing.assert_allclose(sol.residual_norms[3], np.linalg.norm(A.conj().T @ (b - A @ early)))


def test_lsqr_stays_at_the_shortest_solution_of_a_rank_deficient_system(rng):
    A, b = rng.standard_normal((9, 3)) @ rng.standard_normal((3, 7)), rng.standard_normal(9)
    sol = asp.solve(asp.LSQR(), A, b, rtol=0)
    assert sol.status == SolverStatus.STAGNATED
    np.testing.assert_allclose(sol.x, np.linalg.pinv(A) @ b, atol=1e-10)


def test_cg_tells_step_limit_from_breakdown():
    sol = asp.solve(asp.CG(), np.diag([1, 100]), [1, 1], max_steps=1)
    assert (sol.converged, sol.status) == (False, SolverStatus.STEP_LIMIT)
    assert sol.residual_norms[1] / sol.residual_norms[0] == pytest.approx(99 / 101)
    sol = asp.solve(asp.CG(), np.diag([1, -1]), [1, 1], max_steps=1)
    assert (sol.status, sol.x.tolist()) == (SolverStatus.BREAKDOWN, [0, 0])
    assert "MINRES" in sol.message
    assert asp.solve(asp.CG(), -np.eye(2), [1, 1], max_steps=1).converged
    sol = asp.solve(asp.CG(), np.eye(2), [0, 0], x0=[5, 5], max_steps=1)
    assert (sol.converged, sol.steps, sol.x.tolist()) == (True, 0, [0, 0])
    assert asp.solve(asp.CG(), np.eye(2), [1, 1], x0=[1, 1.1], atol=0.2, max_steps=1).steps == 0


def test_gmres_reports_stagnation():
    sol = asp.solve(asp.GMRES(1), [[0, 1], [-1, 0]], [1, 0])
    assert (sol.converged, sol.status) == (False, SolverStatus.STAGNATED)


@pytest.mark.parametrize("method", [asp.GMRES(), asp.MINRES()])
def test_a_singular_system_breaks_down_at_the_least_residual(method):
    assert asp.solve(method, np.diag([1, -2, 3]), [1, 1, 1]).steps == 3
    sol = asp.solve(method, np.diag([1, -2, 0]), [1, 1, 1])
    assert sol.status == SolverStatus.BREAKDOWN
    np.testing.assert_allclose(np.asarray(sol.x)[:2], [1, -0.5])


@pytest.mark.slow
@pytest.mark.parametrize("method", [asp.CG(), asp.MINRES(), asp.GMRES(), asp.LSQR()])
def test_steps_after_an_exact_answer_change_nothing(method):
    sol = asp.solve(method, 2 * np.eye(2), [2, 2j], steps=6)
    assert sol.converged
    np.testing.assert_allclose(sol.x, [1, 1j], atol=1e-15)
    np.testing.assert_allclose(np.asarray(sol.residual_norms)[1:], 0, atol=1e-14)


def test_cg_stops_where_the_curvature_changes_sign():
    assert asp.solve(asp.CG(), np.diag([3.0, -1]), np.ones(2)).status == SolverStatus.BREAKDOWN
