from itertools import permutations

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxasp as asp
from jaxasp import SolverStatus


@pytest.fixture
def uneven(rng):
    """A complex sparse system with one full row and column."""
    A = (rng.standard_normal((12, 12)) + 1j * rng.standard_normal((12, 12))) / 2
    A[1:, 1:] *= rng.random((11, 11)) < 0.3
    return scipy.sparse.csr_array(A + 4 * np.eye(12)), rng.standard_normal(12) + 0j


def pyamg_ssor(relaxation, A, x, b):
    for sweep in ("forward", "backward"):
        relaxation.sor(A, x, b, 1.3, sweep=sweep)


@pytest.mark.parametrize(
    ("method", "sweep"),
    [
        (asp.Jacobi(0.7), lambda peer, *system: peer.jacobi(*system, omega=0.7)),
        (asp.GaussSeidel(), lambda peer, *system: peer.gauss_seidel(*system)),
        (asp.SOR(1.3), lambda peer, *system: peer.sor(*system, 1.3)),
        (asp.SSOR(1.3), pyamg_ssor),
        (asp.Kaczmarz(1.3), lambda peer, *system: peer.gauss_seidel_ne(*system, omega=1.3)),
    ],
)
@pytest.mark.peers
def test_sweeps_match_pyamg(method, sweep, uneven):
    relaxation = pytest.importorskip("pyamg.relaxation.relaxation")
    A, b = uneven
    x = np.arange(12) * 1j
    ours = asp.solve(method, A, b, x0=x.copy(), steps=2).x
    for _ in range(2):
        sweep(relaxation, A, x, b)
    np.testing.assert_allclose(ours, x, rtol=1e-12)


@pytest.mark.slow
def test_textbook_rates_on_poisson():
    A, angle = asp.gallery.poisson((9, 9)), np.pi / 10
    best = 2 / (1 + np.sin(angle))

    def ratio(method, first, last):
        norms = np.asarray(asp.solve(method, A, np.ones(81), max_steps=100, rtol=0).residual_norms)
        return norms[last] / norms[first]

    assert ratio(asp.Jacobi(), 80, 100) ** (1 / 20) == pytest.approx(np.cos(angle), rel=1e-6)
    assert ratio(asp.SOR(1), 80, 100) ** (1 / 20) == pytest.approx(np.cos(angle) ** 2, rel=1e-6)
    # At the optimum the leading eigenvalue is defective, so the residual goes as k ρᵏ.
    assert (ratio(asp.SOR(best), 20, 40) / 2) ** (1 / 20) == pytest.approx(best - 1, rel=0.02)


def test_richardson_builds_the_krylov_polynomials_of_eq_73_and_74(rng):
    A, b = rng.standard_normal((4, 4)), rng.standard_normal(4)
    method = asp.Richardson()
    state = method.step(method.init(A, b, x0=b))
    np.testing.assert_allclose(state.x, 2 * b - A @ b)
    np.testing.assert_allclose(method.step(state).x, 3 * b - 3 * A @ b + A @ A @ b)


def test_landweber_is_eq_66(rng):
    A, b, x = rng.standard_normal((6, 3)), rng.standard_normal(6), rng.standard_normal(3)
    sol = asp.solve(asp.Landweber(0.1), A, b, x0=x, steps=1)
    np.testing.assert_allclose(sol.x, x + 0.1 * A.T @ (b - A @ x))


def test_a_sparse_splitting_is_eq_72(uneven):
    A, b = uneven
    P = A.toarray()[::-1] * (np.abs(A.toarray()[::-1]) > 0.4)  # it needs pivoting
    x = asp.solve(asp.Splitting(scipy.sparse.coo_matrix(P)), A, b, x0=b, steps=1).x
    np.testing.assert_allclose(P @ np.asarray(x), (P - A) @ b + b, atol=1e-12)


def test_one_kaczmarz_sweep_is_nlms_at_step_one(uneven):
    A, b = uneven[0].toarray()[:, :5], uneven[1]
    fit = asp.run(asp.NLMS(step_size=1, regularization=0), A, b)
    np.testing.assert_allclose(asp.solve(asp.Kaczmarz(), A, b, steps=1).x, fit.weights, rtol=1e-12)


def test_kaczmarz_finds_the_shortest_solution_and_skips_a_zero_row(uneven):
    A, b = uneven[0].toarray()[:5], uneven[1][:5].copy()
    A[2] = b[2] = 0
    sol = asp.solve(asp.Kaczmarz(), scipy.sparse.csr_array(A), b)
    assert sol.converged
    np.testing.assert_allclose(sol.x, np.linalg.pinv(A) @ b, atol=1e-7)


def test_kaczmarz_conjugates_and_admits_an_inconsistent_row():
    for target, status in [(0, SolverStatus.CONVERGED), (1, SolverStatus.STAGNATED)]:
        sol = asp.solve(asp.Kaczmarz(), [[0], [1j]], [target, 1])
        assert (sol.x.item(), sol.status) == (-1j, status)


def test_a_shuffled_sweep_takes_every_row_once_in_a_new_order():
    A, b = np.array([[1, 2, 0], [3, 1, 2], [1, 0, -1]]), np.ones(3)

    def sweep(x, order):
        for i in order:
            x = x + 0.3 * A[i] * (b[i] - A[i] @ x) / (A[i] @ A[i])
        return x

    method, orders = asp.Kaczmarz(0.3, key=jax.random.key(0, impl="rbg")), set()
    state = method.init(scipy.sparse.csr_array(A), b)
    for _ in range(8):
        x, state = np.asarray(state.x), method.step(state)
        errors = {
            p: np.abs(sweep(x, p) - np.asarray(state.x)).max() for p in permutations(range(3))
        }
        assert min(errors.values()) < 1e-14
        orders.add(min(errors, key=errors.get))
    assert len(orders) > 2


def test_divergence_stagnation_and_slowness_are_told_apart(rng):
    A, b = asp.gallery.poisson((9, 9)), rng.standard_normal(81)

    def status(method, A):
        return asp.solve(method, A, b, max_steps=100, rtol=0).status

    shift = scipy.sparse.eye_array(81)
    assert status(asp.SOR(1.99), A) == SolverStatus.STEP_LIMIT  # its residual rises at first
    assert status(asp.SOR(1.1), A + 4 * shift) == SolverStatus.STAGNATED
    assert status(asp.Jacobi(), A - 3.999 * shift) == SolverStatus.NON_FINITE


@pytest.mark.parametrize("method", [asp.SSOR(), asp.Kaczmarz()])
def test_no_array_outgrows_the_nonzeros(method):
    n = 5000  # one full row and column: padding every row to the longest would take n² entries
    A = scipy.sparse.eye_array(n, format="lil") * n
    A[0, 1:] = A[1:, 0] = 1
    gradient = jax.grad(lambda b: asp.solve(method, A, b, steps=1).x.sum())

    def largest(jaxpr):
        inner = (j for eqn in jaxpr.eqns for j in jax.extend.core.jaxprs_in_params(eqn.params))
        sizes = (v.aval.size for eqn in jaxpr.eqns for v in eqn.outvars)
        return max([0, *sizes, *map(largest, inner)])

    assert A.nnz <= largest(jax.make_jaxpr(gradient)(np.ones(n)).jaxpr) <= 2 * A.nnz
