"""What every method promises."""

import functools

import chex
import jax
import numpy as np
import pytest

import jaxasp as asp
from jaxasp import SolverStatus

N = 8
_real, _imaginary = np.random.default_rng(1).standard_normal((2, N, N + 1))
_noise = (_real + 1j * _imaginary)[:, :N]
A = np.diag(np.linspace(1, 2, N)) + (_noise + _noise.conj().T) / 20
B = (_real + 1j * _imaginary)[:, N]

# Each is a function of the scale of A, which the user's own numbers must follow.
METHODS = {
    "Kaczmarz": lambda scale: asp.Kaczmarz(),
    "Richardson": lambda scale: asp.Richardson(0.5 / scale),
    "Landweber": lambda scale: asp.Landweber(),
    "Jacobi": lambda scale: asp.Jacobi(0.9),
    "GaussSeidel": lambda scale: asp.GaussSeidel(),
    "SOR": lambda scale: asp.SOR(1.1),
    "SSOR": lambda scale: asp.SSOR(1.1),
    "Splitting": lambda scale: asp.Splitting(scale * np.triu(A.real)),
    "Multigrid": lambda scale: asp.Multigrid((2, 2, 2)),
    "CG": lambda scale: asp.CG(),
    "MINRES": lambda scale: asp.MINRES(),
    "GMRES": lambda scale: asp.GMRES(3),
    "LSQR": lambda scale: asp.LSQR(),
}
SCALES = np.array([(1, 1), (1e-25, 1e-30), (1e25, 1e30), (1e15, 1e-15), (1, 0), (1, np.nan)])
QUICK = "Jacobi", "CG"
every_method = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in METHODS]
)


@functools.cache
def batch(name):
    """One compiled batch in complex64, where these scales overflow any square."""

    def solve(A_scale, b_scale):
        system = A_scale * A.astype("complex64"), b_scale * B.astype("complex64")
        return asp.solve(METHODS[name](A_scale), *system)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(*SCALES.astype("float32").T))


@every_method
def test_converged_means_a_small_true_residual(name):
    sol = jax.tree.map(lambda field: field[0], batch(name))
    judge = A.conj().T if name in ("LSQR", "Landweber") else np.eye(N)
    first, last = np.linalg.norm(judge @ B), np.linalg.norm(judge @ (B - A @ sol.x))
    assert sol.converged
    assert sol.x.dtype == np.complex64
    assert last <= 1.05e-5 * first
    np.testing.assert_allclose(sol.residual_norms[0], first, rtol=1e-5)
    np.testing.assert_allclose(sol.residual_norms[sol.steps :], last, atol=5e-7 * first)
    assert (sol.residual_norms[: sol.steps] > 1e-5 * first).all()


@every_method
def test_scale_does_not_matter(name):
    sol = batch(name)
    assert sol.converged[:4].all()
    assert np.ptp(sol.steps[:4]) <= 1
    for x, (A_scale, b_scale) in zip(sol.x[:4], SCALES, strict=False):
        np.testing.assert_allclose(x * A_scale / b_scale, np.linalg.solve(A, B), atol=2e-4)


@every_method
def test_zero_and_non_finite_systems_have_their_own_status(name):
    sol = batch(name)
    assert (sol.converged[4], sol.steps[4], np.abs(sol.x[4]).max()) == (True, 0, 0)
    assert (sol.converged[5], sol.status[5]) == (False, SolverStatus.NON_FINITE)


@every_method
def test_dtype_follows_the_data(name):
    for dtype in ("float32", "float64", "complex128"):
        system = (jax.ShapeDtypeStruct(a.shape, dtype) for a in (A, B))
        method = METHODS[name](np.float64(1))
        sol = jax.eval_shape(functools.partial(asp.solve, method), *system)
        assert (sol.x.dtype, sol.residual_norms.dtype) == (dtype, np.finfo(dtype).dtype)


def test_stepping_by_hand_equals_solve_across_restarts():
    method = asp.GMRES(2)
    state, sol = method.init(A, B), asp.solve(method, A, B, steps=5)
    for _ in range(5):
        state = method.step(state)
    np.testing.assert_allclose(state.x, sol.x, rtol=1e-12)
    np.testing.assert_allclose(state.residual_norm, np.linalg.norm(B - A @ state.x), rtol=1e-9)
    assert (state.steps, sol.steps, sol.status) == (5, 5, SolverStatus.STEP_LIMIT)


def test_a_new_value_does_not_trace_again(monkeypatch):
    monkeypatch.setattr(asp.SOR, "_gain", chex.assert_max_traces(asp.SOR._gain, n=1))
    chex.clear_trace_counter()
    for value, rtol in [(1, 1e-3), (1.2, 0), (np.float32(0.7), np.float64(1e-6))]:
        assert asp.solve(asp.SOR(value), value * A, B, rtol=rtol, max_steps=2).steps == 2


@pytest.mark.slow
def test_a_large_batch_is_tiled_without_changing_any_system(rng):
    count, size = 101, 48  # four tiles, the last one short
    factors = rng.standard_normal((count, size, size))
    shifts = np.geomspace(1, 1e3, count)[:, None, None]
    matrices, b = factors @ factors.mT + shifts * np.eye(size), rng.standard_normal(size)
    solve = functools.partial(asp.solve, asp.CG(), b=b, max_steps=30)
    together = jax.tree.map(np.asarray, jax.vmap(solve)(matrices))
    assert set(together.status) == {SolverStatus.CONVERGED, SolverStatus.STEP_LIMIT}
    assert f"{together.converged.sum()} of 101: Converged" in together.message
    for index in (60, 75, 76, 100):
        alone = solve(matrices[index])
        assert (alone.steps, alone.status) == (together.steps[index], together.status[index])
        np.testing.assert_allclose(together.x[index], alone.x, atol=1e-10)
        np.testing.assert_allclose(together.residual_norms[index], alone.residual_norms, atol=1e-7)
