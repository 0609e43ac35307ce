"""A solve that fails still returns its best iterate."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm

import jaxasp as asp
from jaxasp import SolverStatus


def neumann(side):
    A = asp.gallery.poisson((side, side))
    return scipy.sparse.csr_array(A - scipy.sparse.diags_array(A.sum(axis=1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "side", "dtype"),
    [
        (asp.MINRES(), 24, "float64"),
        (asp.MINRES(), 24, "float32"),
        (asp.CG(), 24, "float64"),
        (asp.CG(), 24, "float32"),
        (asp.GMRES(64), 8, "float64"),
    ],
)
def test_with_no_exact_solution_the_residual_is_the_least(method, side, dtype, rng):
    A = neumann(side).astype(dtype)
    for offset in (0, 0.1, 10):
        b = (rng.standard_normal(side**2) + offset).astype(dtype)
        sol = asp.solve(method, A, b)
        x = np.asarray(sol.x, float)
        assert not sol.converged
        assert norm(b - A @ x) == pytest.approx(abs(b.mean()) * side, rel=1e-2)
        assert sol.residual_norms[-1] == pytest.approx(norm(b - A @ x), rel=1e-2)
        assert norm(x) < 1e4 * norm(b)


@pytest.mark.slow
def test_a_diverging_iteration_returns_its_best_unless_steps_are_fixed():
    A, b = np.diag([1.0, 4]), np.array([1, 1e-6])  # the errors are multiplied by 1/4 and by −2
    k = np.arange(60)
    norms = np.hypot(0.25**k, 1e-6 * 2.0**k)
    for limit, status in [(59, SolverStatus.STEP_LIMIT), (2000, SolverStatus.NON_FINITE)]:
        sol = asp.solve(asp.Richardson(0.75), A, b, max_steps=limit)
        assert sol.status == status
        assert norm(b - A @ sol.x) == pytest.approx(norms.min())
        assert sol.residual_norms[-1] == pytest.approx(norms.min())
    fixed = asp.solve(asp.Richardson(0.75), A, b, steps=59)
    assert fixed.residual_norms[-1] == pytest.approx(norms[-1])


def test_going_back_in_one_system_leaves_the_rest_of_a_batch_alone():
    def solve(step_size):
        return asp.solve(asp.Richardson(step_size), np.diag([1.0, 4]), np.ones(2))

    sol = jax.vmap(solve)(np.array([0.4, 100]))
    assert sol.status.tolist() == [SolverStatus.CONVERGED, SolverStatus.NON_FINITE]
    np.testing.assert_allclose(sol.x, [[1, 0.25], [0, 0]], atol=1e-7)
