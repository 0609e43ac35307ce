import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxasp as asp


def draw(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (asp.GMRES(preconditioner=asp.GaussSeidel()), (5, 5)),
        (asp.LSQR(), (7, 4)),
        (asp.Kaczmarz(), (3, 6)),
    ],
)
def test_implicit_gradients_are_those_of_the_exact_solution(method, shape, rng):
    def system():
        return draw(rng, *shape), draw(rng, shape[0]), draw(rng, shape[1])

    (A, b, x0), change, weights = system(), system(), draw(rng, shape[1])
    A += 4 * np.eye(*shape)

    def loss(A, b, x0):
        return (weights @ asp.solve(method, A, b, x0=x0, rtol=1e-12).x).real

    def exact(t):
        M, v, x = (value + t * d for value, d in zip((A, b, x0), change, strict=True))
        return (weights @ (x + np.linalg.pinv(M) @ (v - M @ x))).real

    gradients = jax.jit(jax.grad(loss, (0, 1, 2)))(A, b, x0)
    found = sum(np.sum(np.asarray(g) * d).real for g, d in zip(gradients, change, strict=True))
    assert found == pytest.approx(slope(exact), rel=1e-7)


@pytest.mark.slow
def test_a_second_derivative_reaches_what_a_function_closes_over():
    d = np.arange(1.0, 5)

    def total(shift):
        method = asp.CG(preconditioner=lambda r: r / (1 + shift))
        return asp.solve(method, lambda x: (d + shift) * x, np.ones(4)).x.sum()

    assert jax.jit(jax.jacfwd(jax.grad(total)))(0.5) == pytest.approx(np.sum(2 / (d + 0.5) ** 3))


@pytest.mark.slow
def test_gradients_of_a_batch_reach_sparse_entries(rng):
    A = scipy.sparse.coo_array(asp.gallery.convection_diffusion(6, [2]))
    indices, b = np.stack(A.coords, axis=1)[::-1], rng.standard_normal((2, 6))

    def loss(values, b):
        return asp.solve(asp.SOR(1.1), BCOO((values, indices), shape=(6, 6)), b, rtol=1e-11).x[0]

    found = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(A.data[::-1], b)
    inverse = np.linalg.inv(A.toarray())
    expected = -inverse[0, indices[:, 0]] * (b @ inverse.T)[:, indices[:, 1]]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
def test_a_derivative_that_does_not_exist_is_nan():
    def solved(b):
        return asp.solve(asp.CG(), np.diag([1.0, 0]), b).x

    x, derivative = jax.jvp(solved, (np.array([1.0, 0]),), (np.array([0.0, 1]),))
    assert x.tolist() == [1, 0]
    assert np.isnan(derivative).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        lambda value: asp.Kaczmarz(value),
        lambda value: asp.CG(preconditioner=asp.SSOR(value)),
        lambda value: asp.Multigrid(66, smoother="jacobi", relaxation=value / 2),
    ],
)
def test_gradients_pass_through_a_fixed_number_of_steps(method, rng):
    A, b = asp.gallery.diffusion(rng.uniform(1, 3, 66)), rng.standard_normal(66)

    @jax.jit
    @jax.value_and_grad
    def loss(value):
        return jnp.log(asp.solve(method(value), A, b, steps=2).residual_norms[-1])

    assert loss(1.2)[1] == pytest.approx(slope(lambda t: float(loss(1.2 + t)[0])), rel=1e-5)
