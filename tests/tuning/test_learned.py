"""Filters and models that hold networks: running, differentiating, saving and exporting them."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import FILTERS, recording
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp

FIXTURES = Path(__file__).parents[1] / "fixtures"
slow = pytest.mark.slow


def from_equinox(seed=0, width=3):
    eqx = pytest.importorskip("equinox")
    return eqx.nn.MLP(2, 2, width, 1, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(seed))


def from_flax(seed=0):
    nnx = pytest.importorskip("flax.nnx")
    return nnx.Sequential(nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(seed)), nnx.sigmoid)


NETWORKS = [from_equinox, pytest.param(from_flax, marks=pytest.mark.peers)]


class Learned(asp.Filter):
    network: object

    def gain(self, state, row, error):
        return 0.2 * self.network(row) * row, ()


def by_hand(steps_for, u, d, taps):
    weights, errors = np.zeros(taps), []
    for row, desired in zip(np.asarray(asp.delay_rows(u, taps)), d, strict=True):
        errors.append(desired - row @ weights)
        weights = weights + steps_for(row, errors[-1]) * row * errors[-1]
    return np.array(errors)


def assert_gradient_reaches_its_arrays(loss, holder):
    slopes = jax.tree.leaves(jax.grad(loss)(holder))
    up, down = (loss(jax.tree.map(lambda x, h=h: x + h * x, holder)) for h in (1e-6, -1e-6))
    along = sum(map(np.vdot, slopes, jax.tree.leaves(holder)))
    assert_allclose(along, (up - down) / 2e-6, rtol=1e-5)
    assert np.all(slopes[0] != 0)


@slow
@pytest.mark.parametrize("make", NETWORKS)
def test_a_field_holds_a_network_as_it_comes(rng, make):
    (u, d, _), network = recording(rng, 30, 2), make()
    expected = by_hand(lambda row, _: 0.2 * np.asarray(network(row)), u, d, 2)
    assert_allclose(asp.adapt(Learned(network), u, d, 2).error, expected)
    assert asp.explain(asp.adapt, Learned(network), u, d, 2).fast
    assert_gradient_reaches_its_arrays(
        lambda f: asp.adapt(f, u, d, 2).error.var(), Learned(network)
    )


@slow
@pytest.mark.parametrize("make", NETWORKS)
def test_a_network_keeps_the_contract_and_trains(make):
    asp.check_filter(Learned(make()), 2, only=["float32", "storage", "study", "new_values"])
    problem = asp.SystemIdentification(2, 10)
    trained = asp.train(Learned(make()), problem, optax.adam(0.1), 30, 8, 300)
    assert trained.loss < trained.initial_loss


@slow
@pytest.mark.parametrize("make", NETWORKS)
@pytest.mark.parametrize("run", [asp.extended_kalman_filter, asp.unscented_kalman_filter])
def test_so_does_a_model(rng, make, run):
    def model(transition):
        return asp.NonlinearGaussian(transition, jnp.sum, np.eye(2), 1.0, np.ones(2), np.eye(2))

    y, network = rng.normal(size=9), make()
    assert_allclose(run(model(network), y).mean, run(model(lambda x: network(x)), y).mean)
    assert_gradient_reaches_its_arrays(lambda x: run(x, y).log_likelihood, model(network))


def test_equinox_differentiates_the_settings_once_they_are_arrays(rng):
    eqx, (u, d, _) = pytest.importorskip("equinox"), recording(rng, 30, 2)

    def loss(algorithm):
        return asp.adapt(algorithm, u, d, 2).error.var()

    found = eqx.filter_grad(loss)(jax.tree.map(jnp.asarray, asp.NLMS(0.5)))
    assert_allclose(found.step_size, jax.grad(loss)(asp.NLMS(0.5)).step_size)


def constant(value):
    return lambda memory, cues: (value, memory)


def test_a_control_sets_a_step_for_each_tap(rng):
    def control(count, cues):
        return jnp.array([0.1, 0.02, 0.2]) / (1 + cues.error**2), count + 1

    u, d, _ = recording(rng, 50, 3)
    expected = by_hand(lambda _, error: np.array([0.1, 0.02, 0.2]) / (1 + error**2), u, d, 3)
    fit = asp.adapt(asp.Controlled(asp.LMS(), control, 0), u, d, 3)
    assert_allclose(fit.error, expected)
    assert fit.state.memory[1] == 50


@pytest.mark.parametrize(
    "inner, setting, value",
    [
        (asp.RLS(), "forgetting", 0.9),
        pytest.param(asp.AffineProjection(2), "step_size", np.full(6, 0.3), marks=slow),
        pytest.param(asp.FDAF(4), "step_size", np.full(5, 0.3), marks=slow),
        pytest.param(asp.FDKalman(4), "transition", 0.9, marks=slow),
    ],
)
def test_a_constant_control_is_that_setting(rng, inner, setting, value):
    u, d, _ = recording(rng, 200, 6, noise=0.1)
    d[::17] = np.nan
    found = asp.adapt(asp.Controlled(inner, constant(value), setting=setting), u, d, 6)
    expected = asp.adapt(inner.replace(**{setting: np.max(value)}), u, d, 6)
    assert_allclose(found.output, expected.output, atol=1e-9)


@slow
def test_a_bin_with_no_step_learns_nothing(rng):
    u = rng.normal(size=32 * 12)
    d = np.r_[np.zeros(16), u[:-16]]
    low = asp.Controlled(asp.FDAF(32), constant(0.5 * (np.arange(33) < 16)))
    gains = abs(np.fft.rfft(asp.adapt(low, u, d, 32).weights, 64))
    assert gains[:10].min() > 0.7 and gains[22:].max() < 0.3


@pytest.mark.parametrize(
    "control, words",
    [
        (lambda *_: 0.5, "pair"),
        (constant(np.ones(2)), "3: one for each"),
        (constant(1j), "complex"),
    ],
)
def test_a_wrong_control_is_told_why(control, words):
    with pytest.raises((TypeError, ValueError), match=words):
        asp.adapt(asp.Controlled(asp.NLMS(), control), np.ones(4), np.ones(4), 3)


def test_a_step_for_each_tap_is_refused_where_it_would_not_reach_the_weights():
    inner = asp.Combination(asp.NLMS(), asp.NLMS(0.1))
    outer = asp.Controlled(inner, constant(np.full(3, 0.1)), setting="first.step_size")
    with pytest.raises(ValueError, match="round the filter that has it"):
        asp.adapt(outer, np.ones(4), np.ones(4), 3)


@slow
def test_training_keeps_a_modules_keys_floats_and_kinds_of_leaf():
    class Step(pytest.importorskip("equinox").Module):
        level: jax.Array
        key: jax.Array
        most: float = 0.9

        def __call__(self, memory, cues):
            return self.most * jax.nn.sigmoid(self.level), memory

    given = asp.Controlled(asp.NLMS(), Step(jnp.array(0.0), jax.random.key(1)))
    arguments = given, asp.SystemIdentification(2), optax.adam(0.1), 3, 2, 20
    control = asp.train(*arguments, settings="control").algorithm.control
    assert isinstance(control.level, jax.Array) and control.level != 0
    assert control.most == 0.9 and control.key == given.control.key
    with pytest.warns(UserWarning, match="Nothing was learnt.*unroll=1"):
        asp.train(*arguments, unroll=1)


@pytest.mark.parametrize("make", NETWORKS)
def test_a_saved_filter_comes_back_in_one_like_it(tmp_path, rng, make):
    (u, d, _), path = recording(rng, 30, 2), tmp_path / "filter.npz"
    fit = asp.adapt(Learned(make(1)), u, d, 2)
    asp.save(path, Learned(make(1)))
    assert_array_equal(asp.adapt(asp.load(path, like=Learned(make(2))), u, d, 2).error, fit.error)
    with pytest.raises(ValueError, match="like="):
        asp.load(path)
    asp.save(path, fit.state)
    state = asp.load(path, like=Learned(make(2)))
    found, expected = (asp.adapt(x.algorithm, u, d, 2, state=x).error for x in (state, fit.state))
    assert_array_equal(found, expected)


def test_a_filter_that_is_not_alike_is_refused(tmp_path):
    asp.save(path := tmp_path / "filter.npz", Learned(from_equinox()))
    with pytest.raises(ValueError, match=r"layers.0.weight is of shape \(3, 2\).*\(4, 2\) in like"):
        asp.load(path, like=Learned(from_equinox(width=4)))
    with pytest.raises(ValueError, match="holds a Learned, but like is a NLMS"):
        asp.load(path, like=asp.NLMS())
    asp.save(path, asp.Controlled(asp.AffineProjection(2), constant(0.1)))
    with pytest.warns(UserWarning, match="inner.order is 2 there and 3 here"):
        asp.load(path, like=asp.Controlled(asp.AffineProjection(3), constant(0.1)))


def test_a_stored_filter_opens():
    expected = asp.Combination(asp.NLMS(0.25, leakage=0.01), asp.AffineProjection(3), 0.125)
    like = asp.Combination(asp.NLMS(leakage=0.5), asp.AffineProjection(3))
    assert (
        asp.load(FIXTURES / "filter-v1.npz")
        == asp.load(FIXTURES / "filter-v1.npz", like)
        == expected
    )


@pytest.mark.parametrize("name", ["nlms", *(pytest.param(x, marks=slow) for x in ("rls", "fdaf"))])
def test_an_export_streams_as_adapt_does(rng, name):
    (u, d, _), algorithm = recording(rng, 70, 4), FILTERS[name].algorithm
    d[5] = np.nan
    step = jax.export.deserialize(asp.export(algorithm, 4, 7, dtype="float64").serialize())
    state, outputs = [np.zeros(x.shape, x.dtype) for x in step.in_avals[2:]], []
    for chunk in zip(u.reshape(-1, 7), d.reshape(-1, 7), strict=True):
        output, _, weights, state = step.call(*chunk, state)
        outputs.append(output)
    whole = asp.adapt(algorithm, u, d, 4)
    assert_allclose(np.concatenate(outputs), whole.output, atol=1e-9)
    assert_allclose(weights, whole.weights, atol=1e-9)


@slow
def test_an_export_needs_neither_jaxasp_nor_equinox(tmp_path):
    algorithm, u = Learned(from_equinox()), np.arange(3, dtype="float32")
    with jax.enable_x64(False):
        (tmp_path / "step").write_bytes(asp.export(algorithm, 2, 3).serialize())
    program = """if True:
        import sys, jax, numpy as np
        sys.modules.update(jaxasp=None, equinox=None, llvmlite=None)
        step, u = jax.export.deserialize(open("step", "rb").read()), np.arange(3, dtype="float32")
        print(*step.call(u, u, [np.zeros(x.shape, x.dtype) for x in step.in_avals[2:]])[2])"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert_allclose(np.array(printed.split(), float), asp.adapt(algorithm, u, u, 2).weights, 1e-5)


@pytest.mark.parametrize("name", ["nlms", pytest.param("combination", marks=slow)])
def test_a_users_own_step_serialises_with_our_states(rng, name):
    def step(state, u, d):
        return asp.adapt(state.algorithm, u, d, 4, state=state)

    u, d, _ = recording(rng, 9, 4)
    state = asp.adapt(FILTERS[name].algorithm, u, d, 4).state
    stored = jax.export.export(jax.jit(step))(state, u, d).serialize()
    assert_allclose(jax.export.deserialize(stored).call(state, u, d).error, step(state, u, d).error)
