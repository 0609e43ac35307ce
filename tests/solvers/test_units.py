"""In any units, either the answer is right or the status says that it is not."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg as linalg
from numpy.linalg import norm

import jaxasp as asp
from jaxasp import SolverStatus

N, DRAWS = 10, 6
KINDS = ["tiny", "huge", "rows", "columns", "both", "beyond"]
DEFAULT_RTOL = {"float32": 1e-5, "float64": 1e-8}
# A method, and the kinds that it must solve. It may give up on the others.
METHODS = {
    "Kaczmarz": (lambda A: asp.Kaczmarz(), "tiny huge rows"),
    "Richardson": (lambda A: asp.Richardson(0.5 / A.max()), "tiny huge"),
    "Landweber": (lambda A: asp.Landweber(), "tiny huge"),
    "Jacobi": (lambda A: asp.Jacobi(), "tiny huge rows columns both"),
    "SSOR": (lambda A: asp.SSOR(1.1), "tiny huge rows columns both"),
    "Splitting": (lambda A: asp.Splitting(jax.numpy.tril(A)), "tiny huge columns"),
    "Multigrid": (lambda A: asp.Multigrid(N), "tiny huge rows columns both"),
    "CG": (lambda A: asp.CG(), "tiny huge"),
    "Jacobi CG": (lambda A: asp.CG(preconditioner=asp.Jacobi()), "tiny huge both"),
    "MINRES": (lambda A: asp.MINRES(), "tiny huge"),
    "GMRES": (lambda A: asp.GMRES(), "tiny huge"),
    "LSQR": (lambda A: asp.LSQR(), "tiny huge"),
}
CASES = [(name, "float32") for name in METHODS]
CASES += [(name, "float64") for name in ("Jacobi", "CG", "GMRES", "LSQR")]


def exact_norm(A, x, b, normal_equations=False):
    """Of the residual of a real system, in rational arithmetic, relative to its value at 0."""
    A, x, b = (np.vectorize(Fraction)(np.asarray(v, float)) for v in (A, x, b))
    r = b - A @ x
    r, b = (A.T @ r, A.T @ b) if normal_equations else (r, b)
    return float(r @ r / (b @ b)) ** 0.5


@functools.cache
def systems(dtype):
    """Well-conditioned systems in other units, each with its tolerance, x and column units."""
    rng, extreme, drawn = np.random.default_rng(0), 1e30 if dtype == "float32" else 1e280, []
    for kind in np.repeat(KINDS, DRAWS):
        side, x = np.diag(rng.uniform(-0.3, 0.3, N - 1), 1), rng.standard_normal(N)
        A, one, powers = np.eye(N) + side + side.T, np.ones(N), 10.0 ** rng.integers(-3, 4, N)
        rows, columns = {
            "tiny": (one / extreme, one),
            "huge": (one * extreme, one),
            "rows": (powers, one),
            "columns": (one, powers),
            "both": (powers, powers),
            "beyond": (one, one),
        }[kind]
        rtol = np.finfo(dtype).eps / 1000 if kind == "beyond" else DEFAULT_RTOL[dtype]
        drawn.append((rows[:, None] * A * columns, rows * (A @ x), rtol, x, columns))
    return [np.array(field, dtype) for field in zip(*drawn, strict=True)]


@functools.cache
def solved(name, dtype):
    def solve(A, b, rtol):
        return asp.solve(METHODS[name][0](A), A, b, rtol=rtol)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(*systems(dtype)[:3]))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_converged_means_right_in_any_units(name, dtype):
    sol, kinds, (*_, x, columns) = solved(name, dtype), np.repeat(KINDS, DRAWS), systems(dtype)
    assert sol.converged[np.isin(kinds, METHODS[name][1].split())].all()
    assert not sol.converged[kinds == "beyond"].any()
    errors = norm(columns * sol.x - x, axis=1) / norm(x, axis=1)
    assert errors[kinds == "beyond"].max() < DEFAULT_RTOL[dtype]
    # Rows may be 100 times apart before they are weighted, and the condition number is below 4.
    assert errors[sol.converged & (kinds != "both")].max() < 400 * DEFAULT_RTOL[dtype]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_the_reported_residual_is_true_and_near_the_best(name, dtype):
    sol, (A, b, rtol, *_) = solved(name, dtype), systems(dtype)
    least_squares, floor = name in ("LSQR", "Landweber"), float(np.finfo(dtype).eps) / 100
    for k in range(2 * DRAWS, len(A)):  # the first norms are out of range for least squares
        true, norms = exact_norm(A[k], sol.x[k], b[k], least_squares), sol.residual_norms[k]
        assert norms[-1] / norms[0] == pytest.approx(true, rel=0.05, abs=floor)
        assert not sol.converged[k] or true <= 1.02 * rtol[k]
        if not least_squares and sol.status[k] != SolverStatus.STAGNATED:
            assert true <= 20 * max(np.nanmin(norms) / norms[0], rtol[k])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["banded", "sparse", "function"])
def test_no_form_of_matrix_claims_what_complex64_cannot_show(form, rng):
    A = (asp.gallery.diffusion(rng.uniform(1, 2, 6)) * (1 + 0.5j)).astype("complex64")
    if form == "sparse":
        order = [3, 0, 4, 1, 5, 2]
        A = A[order][:, [0, 2, 4, 1, 3, 5]]
    dense, b = A.toarray(), (rng.standard_normal((20, 6)) * (1 - 2j)).astype("complex64")
    given = (lambda x: dense @ x) if form == "function" else A
    rtol = np.geomspace(1e-10, 1e-4, 20, dtype="float32")
    sol = jax.vmap(lambda b, rtol: asp.solve(asp.GMRES(), given, b, rtol=rtol))(b, rtol)
    true, converged = (
        norm(b - np.asarray(sol.x, complex) @ dense.T, axis=1),
        np.array(sol.converged),
    )
    assert converged[-3:].all()
    assert (true <= 1.5 * rtol * norm(b, axis=1))[converged].all()
    if form != "function":
        np.testing.assert_allclose(sol.residual_norms[:, -1], true, rtol=0.05)


def test_a_residual_that_rounds_to_zero_is_not_zero():
    A, b = np.float32([[3]]), np.float32([1])
    for options in ({}, {"steps": 3}):
        sol = asp.solve(asp.Jacobi(), A, b, rtol=1e-10, **options)
        assert not sol.converged
        assert sol.residual_norms[-1] == pytest.approx(abs(1 - 3 * float(sol.x[0])), rel=1e-2)
    assert asp.solve(asp.Jacobi(), A, 3 * b, rtol=0).converged


def test_a_line_through_years_in_float32(rng):
    year = np.arange(2000, 2021, dtype="float32")
    A, line = np.stack([year**0, year], axis=1), 3 + 0.5 * (year - 2000)
    for b in (line, 2 * year - 3990, line + rng.standard_normal(21, "float32")):
        x = asp.solve(asp.LSQR(), A, b).x
        np.testing.assert_allclose(x, np.linalg.lstsq(A.astype(float), b)[0], rtol=1e-3)
    assert asp.solve(asp.LSQR(), A, line).converged
    assert not asp.solve(asp.Landweber(), A, line).converged


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_regressions_are_as_good_as_scipys_and_stay_shortest(dtype, rng):
    A = rng.standard_normal((40, 30, 6))
    A[20:, :, 3:] = A[20:, :, :3] @ rng.standard_normal((20, 3, 3))  # half have rank 3
    b = A.sum(axis=2) + np.resize([0, 1e-3, 1], 40)[:, None] * rng.standard_normal((40, 30))
    units = np.vstack([10.0 ** rng.integers(-2, 3, (20, 6)), np.ones((20, 6))])
    best = np.array([np.linalg.lstsq(M, v, rcond=1e-6)[0] for M, v in zip(A, b, strict=True)])
    A, b = (A * units[:, None]).astype(dtype), b.astype(dtype)
    sol = jax.vmap(functools.partial(asp.solve, asp.LSQR()))(A, b)
    theirs = np.array([linalg.lsqr(M, v)[0] for M, v in zip(A, b, strict=True)])
    ours, theirs = (norm(x * units - best, axis=1) / norm(best, axis=1) for x in (sol.x, theirs))
    assert sol.converged.all()
    assert (ours <= np.maximum(theirs, 20 * DEFAULT_RTOL[dtype])).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "degree"), [("Pontius", 2), ("Longley", 1), ("Wampler1", 5)])
def test_lsqr_on_certified_regressions(name, degree, data):
    path = data / "nist" / f"{name}.dat"
    rows = [line.split() for line in path.read_text().splitlines()[:60]]
    certified = [float(row[1]) for row in rows if len(row) == 3 and row[0][1:].isdigit()]
    b, *inputs = np.loadtxt(path, skiprows=60).T
    A = np.stack([b**0] + [u**k for u in inputs for k in range(1, degree + 1)], axis=1)
    sol, sizes = asp.solve(asp.LSQR(), A, b), norm(A, axis=0)
    assert sol.converged
    assert norm(sizes * (np.asarray(sol.x) - certified)) < 1e-5 * norm(sizes * certified)


def test_a_real_matrix_with_its_rows_in_other_units(data, rng):
    A = scipy.io.mmread(data / "matrices" / "jpwh_991.mtx", spmatrix=False)
    for spread in (1, 4):
        scaled = scipy.sparse.diags_array(10.0 ** rng.integers(-spread, spread + 1, 991)) @ A
        sol = asp.solve(asp.GMRES(preconditioner=asp.Jacobi()), scaled, scaled @ np.ones(991))
        assert sol.converged or spread > 1
        assert not sol.converged or np.abs(sol.x - 1).max() < 1e-3
