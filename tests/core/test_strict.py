"""The library runs in a program that forbids JAX's promotions of dtype and of rank."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import DISTINCT, FILTERS, each
from numpy.testing import assert_allclose

import jaxasp as asp

U = np.random.default_rng(0).normal(size=24)
PROBLEM, KEY = asp.SystemIdentification(4), jax.random.key(0)


def strictly(function):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return function()


def model(variance=1.0):
    return asp.LinearGaussian(np.eye(2), [1, 2], variance * np.eye(2), 1, [0, 0], np.eye(2))


@pytest.mark.parametrize("name", each(DISTINCT))
def test_every_filter_is_traced_with_its_derivatives(name):
    def loss(algorithm, u):
        return jnp.abs(asp.adapt(algorithm, u, u[::-1], 4).output).sum()

    entry = FILTERS[name]
    u = jnp.asarray(U * (1j if entry.complex else 1))
    batched = jax.vmap(jax.jit(loss), (None, 0))
    slope = jax.grad(lambda u: batched(entry.algorithm, u[None]).sum())
    assert strictly(lambda: jax.eval_shape(slope, u)).dtype == u.dtype


def by_hand(algorithm):
    row = jnp.asarray(U[:4] * 1j)
    return algorithm.step(algorithm.init(0 * row), row, row[0])[0].weights


CALLS = {
    "by hand": lambda: by_hand(asp.RLS()),
    "kalman_filter": lambda: asp.kalman_filter(model(), U).mean,
    "its gradient": lambda: jax.grad(
        jax.jit(lambda x: asp.kalman_smoother(model(x), U).mean.sum())
    )(1.0),
    "particle_filter": lambda: asp.particle_filter(model(), U, particles=9, key=KEY).mean,
    "solve": lambda: jax.grad(lambda b: asp.solve(asp.CG(), np.diag(U**2), b).x.sum())(U),
    "study_loss": lambda: jax.grad(lambda x: asp.study_loss(asp.RLS(x), PROBLEM, KEY, 2, 99))(0.9),
    "train": lambda: asp.train(asp.NLMS(), PROBLEM, optax.sgd(0.1), 2, 2, 9).loss,
    "theory": lambda: asp.theory.steady_state(asp.NLMS(), PROBLEM).mse,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_other_calls_give_what_they_always_do(name):
    assert_allclose(strictly(CALLS[name]), CALLS[name]())
