"""A stationary method of the user's own, written with public names alone."""

import __future__

import functools
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.scipy.linalg import cho_factor, cho_solve
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, cg

import jaxasp as asp

N = 6
A = asp.gallery.diffusion(np.arange(1.0, N + 1), dtype=float).toarray() + np.eye(N)
B = np.cos(np.arange(N))
PAIRS = A * np.kron(np.eye(N // 2), np.ones((2, 2)))


class BlockJacobi(asp.Stationary):
    size: int = asp.static(default=2)
    damp: jax.Array = 1.0  # one number, or one for each row

    is_hermitian = True

    def check(self, A):
        if A.shape[0] % self.size:
            raise ValueError("size must divide the rows")

    def prepare(self, A):
        rows, columns, values = A.entries()
        inside = rows // self.size == columns // self.size
        blocks = jnp.zeros(A.shape, A.dtype).at[rows, columns].add(values * inside)
        return cho_factor(blocks)  # whose flag must stay a Python bool

    def gain(self, prepared, residual):
        return self.damp * cho_solve(prepared, residual)


class Neumann(asp.Stationary):
    """Needs only products, and no set-up."""

    ndim: float = 0.1  # named as if it were an array's

    def gain(self, A, residual):
        return self.ndim * (2 * residual - self.ndim * (A @ residual))


class Twice(asp.Stationary):
    inner: asp.Stationary

    @property
    def is_hermitian(self):
        return self.inner.is_hermitian

    def prepare(self, A):
        return A, self.inner.prepare(A)

    def gain(self, prepared, residual):
        A, inner = prepared
        first = self.inner.gain(inner, residual)
        return first + self.inner.gain(inner, residual - A @ first)


def by_hand(K, A, b, steps):
    x = np.zeros_like(b)
    for _ in range(steps):
        x = x + K @ (b - A @ x)
    return x


def test_steps_are_those_of_a_numpy_loop():
    method, K = BlockJacobi(damp=np.linspace(0.5, 1, N)), np.linalg.inv(PAIRS)
    columns = np.stack([B, B**2], axis=1)
    expected = by_hand(method.damp[:, None] * K, A, columns, 2)
    assert_allclose(asp.solve(method, A, columns, steps=2).x, expected)
    state = method.step(method.step(method.init(scipy.sparse.csr_array(A), B)))
    assert_allclose(state.x, expected[:, 0])


def test_it_preconditions_cg_as_in_scipy():
    expected, _ = cg(A, B, M=np.linalg.inv(PAIRS), maxiter=2)
    assert_allclose(asp.solve(asp.CG(preconditioner=BlockJacobi()), A, B, steps=2).x, expected)


@pytest.mark.slow
@pytest.mark.parametrize("krylov", [asp.CG, asp.MINRES, asp.GMRES, asp.LSQR])
def test_it_preconditions_every_krylov_method(krylov):
    turn = np.exp(1j * np.arange(N))
    matrix = turn[:, None] * A * turn.conj()
    sol = asp.solve(krylov(preconditioner=BlockJacobi(N)), matrix, B)
    assert sol.steps == 1
    assert_allclose(sol.x, np.linalg.solve(matrix, B))


def test_derivatives_reach_its_fields_and_the_system():
    def loss(method, scale, b):
        return asp.solve(method, lambda x: scale * (A @ x), b, steps=2).x.sum()

    def expected(w, scale, b):
        return by_hand(w * (2 * np.eye(N) - w * scale * A), scale * A, b, 2).sum()

    gradient = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (0, None, None)))
    method, scale, b = gradient(Neumann(np.array([0.05, 0.1])), 1.0, B)
    h = 1e-20j
    assert_allclose(method.ndim[1], expected(0.1 + h, 1, B).imag / h.imag)
    assert_allclose(scale[1], expected(0.1, 1 + h, B).imag / h.imag)
    assert_allclose(b[1].sum(), expected(0.1, 1, B + h).imag / h.imag)


@pytest.mark.slow
@pytest.mark.parametrize("method", [BlockJacobi(), asp.GMRES(preconditioner=Neumann())])
def test_derivatives_of_the_exact_solution(method):
    dA, db = jax.grad(lambda A, b: asp.solve(method, A, b).x.sum(), (0, 1))(A, B)
    y = np.linalg.solve(A.T, np.ones(N))
    assert_allclose(db, y, atol=1e-7)
    assert_allclose(dA, -np.outer(y, np.linalg.solve(A, B)), atol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_fields_take_the_precision_of_the_data(dtype):
    class Seen(asp.Stationary):
        wide: jax.Array
        whole: float
        count: int
        order: jax.Array

        def gain(self, A, residual):
            assert self.wide.dtype == self.whole.dtype == np.float32
            assert self.count.dtype.kind == self.order.dtype.kind == "i"
            return np.ones(N) * residual[self.order]

    solve = functools.partial(asp.solve, Seen(np.ones(N), 1, 3, np.arange(N)), steps=1)
    assert jax.eval_shape(solve, A.astype(dtype), B.astype(dtype)).x.dtype == dtype


SKEW = np.diag(np.arange(2.0, N + 2)) + np.eye(N, k=1) + 3 * np.eye(N, k=-1)
RING = SKEW + np.eye(N, k=N - 1) + 3 * np.eye(N, k=1 - N)
SCATTERED = SKEW[[3, 0, 5, 1, 4, 2]]


@pytest.mark.parametrize(
    ("matrix", "form"),
    [
        (SKEW * (1 + 2j), np.asarray),
        (SKEW, scipy.sparse.dia_array),
        (SCATTERED, scipy.sparse.coo_array),
        (RING, "grid"),
        (SKEW, lambda matrix: lambda x: matrix @ x),
        pytest.param(SKEW, aslinearoperator, marks=pytest.mark.slow),
        pytest.param(SCATTERED, BCOO.fromdense, marks=pytest.mark.slow),
    ],
)
def test_every_form_of_matrix_looks_the_same(matrix, form):
    given, seen = matrix if form == "grid" else form(matrix), {}

    class Looking(asp.Stationary):
        inner: asp.Stationary | None = None

        def check(self, A):
            assert (A.shape, A.dtype) == (matrix.shape, matrix.dtype)
            assert A.known is None if callable(given) else abs(A.known - matrix).max() == 0

        def prepare(self, A):
            found = {"product": A @ np.eye(N, dtype=int), "adjoint": A.adjoint(1j * np.eye(N))}
            if not callable(given):
                rows, columns, values = A.entries()
                found["entries"] = jnp.zeros(A.shape, A.dtype).at[rows, columns].add(values)
                found["diagonal"] = A.diagonal()
            jax.debug.callback(seen.update, found)

    Looking(asp.Multigrid(N) if form == "grid" else None).init(given, B)
    jax.effects_barrier()
    assert_allclose(seen["product"], matrix)
    assert_allclose(seen["adjoint"], 1j * matrix.conj().T)
    if not callable(given):
        assert_array_equal(seen["entries"], matrix)
        assert_array_equal(seen["diagonal"], np.diag(matrix))


@pytest.mark.parametrize(
    ("inner", "matrix"),
    [
        (asp.SSOR(1.2), A),
        pytest.param(
            asp.Multigrid((10, 9)),
            asp.gallery.poisson((10, 9), edges=("periodic", "dirichlet")),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_it_can_be_built_on_one_of_ours(inner, matrix):
    b = np.cos(np.arange(matrix.shape[0]))
    twice = asp.solve(Twice(inner), matrix, b, steps=1).x
    assert_allclose(twice, asp.solve(inner, matrix, b, steps=2).x)


def own(**methods):
    return type("Mine", (asp.Stationary,), methods)()


@pytest.mark.parametrize(
    ("method", "error", "words"),
    [
        (own(), TypeError, "Mine has no gain"),
        (own(gain=lambda self, A, r: None), TypeError, "K r, got NoneType"),
        (own(gain=lambda self, A, r: r[:, None]), ValueError, r"\(6,\); got shape \(6, 1\)"),
        (own(gain=lambda self, A, r: r.sum()), ValueError, r"got shape \(\)"),
        (own(gain=lambda self, A, r: 1j * r), TypeError, "complex, but A and b are real"),
        (own(gain=lambda self, A, r: A @ r[1:]), ValueError, r"array of shape \(5,\)"),
        (own(prepare=lambda self, A: lambda r: r), TypeError, "got a function"),
        (own(prepare=lambda self, A: A.diagonal()), TypeError, "Mine needs the entries"),
        (BlockJacobi(), TypeError, "BlockJacobi needs the entries"),
        (asp.CG(preconditioner=BlockJacobi(4)), ValueError, "size must divide"),
        (Twice(asp.Jacobi(np.ones(2))), ValueError, "relaxation must be one number"),
        (Neumann("small"), TypeError, r"Neumann\.ndim holds a str"),
    ],
)
def test_a_mistake_is_named(method, error, words):
    with pytest.raises(error, match=words):
        asp.solve(method, lambda x: 2 * x, B, steps=1)


def test_cg_needs_to_be_told_that_the_gain_is_hermitian():
    with pytest.raises(ValueError, match="is_hermitian = True"):
        asp.CG(preconditioner=Neumann())
    with pytest.raises(TypeError, match="not a method"):
        asp.MINRES(preconditioner=own(is_hermitian=lambda self: False))


def test_a_subclass_may_have_fields_named_as_the_methods():
    class Labelled(asp.SOR):
        gain: float
        prepare: int
        other: float
        check: str = asp.static(default="daily")

    x = asp.solve(Labelled(1.2, 3.0, 4, 5.0), A, B, steps=1).x
    assert_allclose((np.tril(A, -1) + np.diag(np.diag(A)) / 1.2) @ x, B)


def test_a_copy_of_jacobi_needs_only_public_names():
    source = re.sub(r"from jaxasp\..*", "", inspect.getsource(inspect.getmodule(asp.Jacobi)))
    assert not re.search(r"\b_[a-z]", source, re.IGNORECASE)
    script = f"from jaxasp import *\nfrom jaxasp.parts import *\n{source}"
    exec(compile(script, "copy", "exec", __future__.annotations.compiler_flag), names := {})
    x = asp.solve(names["Jacobi"](0.7), A, B, steps=1).x
    assert_allclose(x, 0.7 * B / np.diag(A))
