"""Kernels inside a user's own transformations, against the plain forms."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxasp as asp

U, D = np.random.default_rng(0).normal(size=(2, 70, 30))
D[:, 7] = np.nan
STEPS = np.array([0.1, 0.5, 9e9])  # the last diverges
KERNEL = "@jaxasp_kernel"


def fit(step_size, u, d):
    result = asp.adapt(asp.NLMS(step_size), u, d, 40)
    return result.error, result.weights, result.diverged_at


def loss(step_size, u, d):
    return jnp.nansum(fit(step_size, u, d)[0] ** 2)


def in_chunks(step_size, u, d):
    def step(state, chunk):
        result = asp.adapt(asp.NLMS(step_size), *chunk, 3, state=state)
        return result.state, result.error

    first = asp.adapt(asp.NLMS(step_size), u[:0], d[:0], 3).state
    return lax.scan(step, first, (u.reshape(3, -1), d.reshape(3, -1)))[1]


def over_signals(function):
    return jax.vmap(function, (None, 0, 0))


ONE = 0.5, U[0], D[0]
CASES = {
    "jit": (fit, ONE),
    "constant arguments": (lambda: fit(*ONE), ()),
    "a scan": (in_chunks, ONE),
    "tiles that overlap": (over_signals(fit), (0.5, U, D)),
    "one tile and some": (jax.vmap(fit, (None, None, 1)), (0.5, U[0], D[:20].T)),
    "a few in turn": (jax.vmap(fit, (0, None, None)), (STEPS, U[0], D[0])),
    "a batch of batches": (jax.vmap(over_signals(fit), (0, None, None)), (STEPS, U[:5], D[:5])),
    "no signals": (over_signals(fit), (0.5, U[:0], D[:0])),
}


def total_loss(factor, u, d):
    return jax.jit(jax.vmap(loss, (0, None, None)))(factor * STEPS[:2], u, d).sum()


DERIVATIVES = {
    "grad of jit": jax.grad(jax.jit(loss), (0, 1)),
    "grad of vmap": jax.grad(total_loss),
    "hessian": jax.hessian(jax.checkpoint(loss)),
}


def assert_plain_result(function, *arguments):
    with asp.fast_forms(False):
        expected = jax.jit(lambda *x: function(*x))(*arguments)
    compiled = jax.jit(lambda *x: function(*x)).lower(*arguments)
    found = compiled.compile()(*arguments)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-8, 1e-12, strict=True), found, expected)
    return compiled.as_text()


@pytest.mark.parametrize("name", CASES)
def test_it_is_a_kernel_with_the_plain_result(name):
    function, arguments = CASES[name]
    assert KERNEL in assert_plain_result(function, *arguments) or name == "no signals"


@pytest.mark.slow
@pytest.mark.parametrize("name", DERIVATIVES)
def test_a_derivative_is_that_of_the_plain_form(name):
    assert_plain_result(DERIVATIVES[name], *ONE)


@pytest.mark.slow
@pytest.mark.parametrize("taps, dtype", [(16, "complex64"), (64, "float32"), (150, "float64")])
def test_large_sums_and_products_stay_in_the_kernel(taps, dtype):
    def weights(u, d):
        return asp.adapt(asp.RLS(0.99, 1.0), u, d, taps).weights

    u, d = U[:13].astype(dtype), D[:13].astype(dtype)
    lowered = jax.jit(jax.vmap(weights)).lower(u, d)
    assert KERNEL in lowered.as_text()
    assert_allclose(lowered.compile()(u, d)[12], weights(u[12], d[12]), atol=1e-4)


@pytest.mark.slow
def test_the_kalman_smoother_under_jit_vmap_and_grad():
    def smooth(pole, y):
        model = asp.LinearGaussian(pole, 1, 1, 1, initial_mean=0, initial_cov=1)
        return asp.kalman_smoother(model, y).mean.sum()

    assert KERNEL in assert_plain_result(smooth, 0.9, D[0])
    assert_plain_result(jax.vmap(jax.grad(jax.jit(smooth)), (None, 0)), 0.9, D[:2])


def test_an_export_holds_no_kernel():
    assert KERNEL not in jax.export.export(jax.jit(fit))(*ONE).mlir_module()


def test_a_mode_that_is_set_inside_the_function_lasts_until_it_compiles():
    def inside():
        with jax.enable_x64(True):
            return jax.vmap(fit, (0, None, None))(STEPS[:1], U[0], D[0])[1]

    with jax.enable_x64(False):
        weights = np.asarray(jax.jit(inside)())
    assert_allclose(weights[0], fit(STEPS[0], U[0], D[0])[1], 1e-12)


@pytest.mark.parametrize(("order", "taps"), [(2, 64), (4, 32)])
def test_affine_projection_under_jit(order, taps):
    def weights(u, d):
        return asp.adapt(asp.AffineProjection(order), u, d, taps).weights

    assert KERNEL in assert_plain_result(weights, U[0], D[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "outputs"),
    [
        (9, 3),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [(1, 1), (7, 7), (8, 2), (17, 5), (32, 1)]
        ),
    ],
)
def test_kalman_filters_of_many_sizes_alone_and_in_a_batch(rng, states, outputs):
    F, H = rng.normal(size=(states, states)) / (2 * states**0.5), rng.normal(size=(outputs, states))
    model = asp.LinearGaussian(
        F, H, np.eye(states), np.eye(outputs), np.ones(states), np.eye(states)
    )
    y = rng.normal(size=(6, 5, outputs))
    y[rng.random(y.shape) < 0.2] = np.nan

    def estimate(y):
        posterior = asp.kalman_filter(model, y)
        return posterior.mean, posterior.cov, posterior.log_likelihood

    assert KERNEL in assert_plain_result(estimate, y[0])
    assert KERNEL in assert_plain_result(jax.vmap(estimate), y)
    assert asp.explain(estimate, y).fast
    assert_allclose(estimate(y)[0][4], estimate(y[4])[0], 1e-9)


def test_a_filter_that_closes_over_a_traced_value_is_a_kernel_too():
    def error(step_size):
        class Closure(asp.Filter):
            def gain(self, state, row, error):
                return step_size * row, ()

        return asp.adapt(Closure(), U[0], D[0], 3).error

    assert asp.explain(jax.jit(error), 0.1).fast
    assert_allclose(jax.jit(error)(0.1), asp.adapt(asp.LMS(0.1), U[0], D[0], 3).error)


ON_TWO_DEVICES = """
import jax, numpy as np, jaxasp as asp
jax.config.update("jax_num_cpu_devices", 2)
u = np.sin(np.arange(640, dtype="float32") ** 2).reshape(32, 20)
weights = jax.vmap(lambda u: asp.adapt(asp.LMS(), u, u, 2).weights)
mesh, split = jax.sharding.Mesh(np.array(jax.devices()), ("signals",)), jax.P("signals")
spread = jax.device_put(u, jax.NamedSharding(mesh, split))
mapped = jax.shard_map(weights, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
for function in (jax.jit(weights), jax.jit(mapped)):
    assert "@jaxasp_kernel" not in function.lower(spread).as_text()
    np.testing.assert_allclose(function(spread), weights(u), 1e-4, 1e-6)
"""


@pytest.mark.slow
def test_a_batch_on_several_devices_is_plain():
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], check=True, timeout=300)
