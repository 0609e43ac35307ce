"""Derivatives as kernels, against JAX's own derivatives of the plain form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

slow = pytest.mark.slow
U, D = np.random.default_rng(0).normal(size=(2, 211))  # a prime, so that a last chunk is short
D[[7, 100]] = np.nan


def filtering(algorithm, weights, u, d):
    fit = asp.adapt(algorithm, u, d, len(weights), weights=weights)
    return jnp.sum(jnp.abs(fit.output - 1) ** 2) + jnp.sum(fit.weights).real


def smoothing(variance, transition, y):
    model = asp.LinearGaussian(transition, [1, 2], variance * np.eye(2), 1, [0, 0], np.eye(2))
    posterior = asp.kalman_smoother(model, y)
    return posterior.log_likelihood + posterior.mean.sum()


def batch(algorithm, weights, u):
    return jax.vmap(filtering, (None, None, 0, None))(algorithm, weights, u, D).sum()


CASES = [
    pytest.param(filtering, (asp.NLMS(), np.ones(3), U, D), id="nlms"),
    pytest.param(lambda *x: filtering(*x, U, D), (asp.NLMS(), np.ones(40)), id="a fixed signal"),
    pytest.param(filtering, (asp.RLS(0.9), np.ones(3) * 1j, U + 1j, D), id="rls", marks=slow),
    pytest.param(filtering, (asp.BlockLMS(3), np.ones(4), U, D), id="blocks", marks=slow),
    pytest.param(batch, (asp.LMS(), np.ones(2), np.stack([U, -U, U / 2])), id="vmap", marks=slow),
    pytest.param(smoothing, (0.5, 0.8 * np.eye(2), D), id="kalman", marks=slow),
]


@slow
@pytest.mark.parametrize("function, arguments", CASES)
def test_both_modes_are_kernels_with_the_plain_result(function, arguments):
    def derivatives(*arguments):
        directions = jax.tree.map(lambda x: jnp.cos(jnp.nan_to_num(x)), arguments)
        slope = jax.jvp(function, arguments, directions)
        return slope, jax.grad(function, range(len(arguments)))(*arguments)

    lowered = jax.jit(derivatives).lower(*arguments)
    assert "stablehlo.while" not in lowered.as_text()
    with asp.fast_forms(False):
        expected = jax.jit(lambda *x: derivatives(*x))(*arguments)
    found = lowered.compile()(*arguments)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7, 1e-9, strict=True), found, expected)


@slow
@pytest.mark.parametrize("algorithm", [asp.RLS(), asp.FDAF(2)], ids=["a kernel", "plain"])
def test_a_gradient_keeps_far_fewer_states_than_steps(algorithm):
    steps, taps = 40_000, 32 if isinstance(algorithm, asp.RLS) else 1024
    u = jax.ShapeDtypeStruct((steps,), float)
    program = jax.jit(jax.grad(filtering)).lower(algorithm, np.ones(taps), u, u).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * 1024 * steps / 10
