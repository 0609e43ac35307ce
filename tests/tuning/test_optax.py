import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import FILTERS, gaussian, recording
from numpy.testing import assert_allclose

import jaxasp as asp


def test_sgd_equals_lms_in_a_complex_study_with_a_sweep():
    filters = {"sgd": asp.OptaxFilter(optax.sgd, [0.02, 0.1]), "LMS": asp.LMS([0.02, 0.1])}
    problem = asp.SystemIdentification(3, dtype="complex128")
    study = asp.monte_carlo(filters, problem, trials=8, steps=50, record="mse")
    assert_allclose(study["sgd"].mse, study["LMS"].mse)


def test_adam_follows_its_recursion(rng):
    u, d, _ = recording(rng, 50, 3)
    weights, first, second = np.zeros((3, 3))
    for t, (row, desired) in enumerate(zip(np.array(asp.delay_rows(u, 3)), d, strict=True), 1):
        gradient = row * (row @ weights - desired)
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        weights = weights - 0.05 * first / (1 - 0.9**t) / (np.sqrt(second / (1 - 0.999**t)) + 1e-8)
    assert_allclose(asp.adapt(asp.OptaxFilter(optax.adam, 0.05), u, d, 3).weights, weights)


def test_adam_has_a_gradient_though_the_delay_line_starts_empty(rng):
    u, d, _ = recording(rng, 50, 3, "float32")

    @jax.jit
    @jax.value_and_grad
    def loss(step_size):
        return jnp.sum(asp.adapt(asp.OptaxFilter(optax.adam, step_size), u, d, 3).error ** 2)

    assert_allclose(loss(0.05)[1], (loss(0.0501)[0] - loss(0.0499)[0]) / 2e-4, rtol=0.01)


def test_a_finished_optimiser_gets_the_loss_so_polyak_steps_are_nlms(rng):
    u, d, _ = recording(rng, 50, 3, "float32", noise=0.1)
    fit = asp.adapt(asp.OptaxFilter(optax.polyak_sgd(max_learning_rate=1e9)), u, d, 3)
    assert fit.weights.dtype == "float32"
    assert_allclose(fit.weights, asp.adapt(asp.NLMS(0.5, 0), u, d, 3).weights, rtol=1e-3)


def train(optimizer, predict, params, inputs, targets):
    def step(carry, example):
        params, state = carry
        loss, grads = jax.value_and_grad(
            lambda p: jnp.abs(example[1] - predict(p, example[0])) ** 2 / 2
        )(params)
        updates, state = optimizer.update(jax.tree.map(jnp.conj, grads), state, params, value=loss)
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), (inputs, targets)))(params)[
        0
    ][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nlms", "ap", "rls"])
def test_on_a_linear_model_the_transformation_is_the_filter(rng, name):
    algorithm, A, b = FILTERS[name].algorithm, *(gaussian(rng, s, complex) for s in ((30, 3), 30))
    b[7] = np.nan
    found = train(asp.as_optax(algorithm), lambda w, a: a @ w, np.zeros(3, complex), A, b)
    assert_allclose(found, asp.run(algorithm, A, b).weights)


def test_rls_in_a_chain_fits_a_nonlinear_model(rng):
    def predict(p, x):
        return p["gain"] * jnp.tanh(x @ p["weights"])

    x, start = rng.normal(size=(1000, 2)), {"gain": 1.0, "weights": np.array([0.1, 0.1])}
    optimizer = optax.chain(asp.as_optax(asp.RLS(0.95, 1)), optax.clip(0.1))
    found = train(optimizer, predict, start, x, 2 * np.tanh(x @ [0.5, -1]))
    assert_allclose([found["gain"], *found["weights"]], [2, 0.5, -1], atol=1e-6)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: asp.OptaxFilter(optax.adam), "Give step_size"),
        (lambda: asp.OptaxFilter(optax.adam(0.1), 0.1), "already built"),
        (lambda: asp.OptaxFilter("adam", 0.1), "such as optax.adam"),
        (lambda: asp.OptaxFilter(optax.adam, -1), "step_size must be"),
        (lambda: asp.adapt(asp.OptaxFilter(abs, 1), [1], [1], 1), "must return an optax"),
        (lambda: asp.as_optax(asp.LMS), "Call it"),
        (lambda: asp.as_optax(asp.LMS()).update(1.0, None, 1.0), "value=loss"),
        (lambda: asp.as_optax(asp.LMS()).update(1.0, None, 1.0, value=np.ones(2)), "one example"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
