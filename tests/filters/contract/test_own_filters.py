"""Users' own filters: the fields and memory that they bring, and the mistakes that they make."""

import inspect
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

PROBLEM, STEPS = asp.SystemIdentification(3, dtype="float32"), 12
LAYERS = [np.ones((5, 3)) / 9, np.ones((3, 5)) / 9]


class Seeded(asp.Filter):
    seed: int = 0

    def init_memory(self, weights):
        return jax.random.key(self.seed)

    def gain(self, state, row, error):
        key, used = jax.random.split(state.memory)
        return 0.1 * row * jax.random.bernoulli(used, shape=row.shape), key


class Keyed(Seeded):
    key: jax.Array = None

    def init_memory(self, weights):
        return self.key


class Masked(asp.Filter):
    mask: jax.Array
    taken: jax.Array = asp.vector(default=(2, 1, 0))

    def gain(self, state, row, error):
        return jnp.where(~self.mask, 0, 0.1 * row[self.taken][::-1]), ()


class Network(asp.Filter):
    layers: list

    def gain(self, state, row, error):
        hidden = row
        for layer in self.layers:
            hidden = jnp.tanh(layer @ hidden)
        return 0.1 * row * (1 + hidden), None


class FixedNetwork(Network):
    layers: list = asp.static()


class Counting(asp.Filter):
    def init_memory(self, weights):
        return 0.0, 0, 0

    def gain(self, state, row, error):
        mean, count, total = state.memory
        step = np.float64(0.1) / (1 + count % 2 + abs(mean) + total)
        return step * row.conj(), (0.5 * mean + error, count + 1, total + abs(error))


def by_hand(algorithm, rows, desired):
    weights, errors = np.zeros(3, desired.dtype), []
    memory = algorithm.init_memory(weights)
    for row, wanted in zip(rows, desired, strict=True):
        errors.append(wanted - row @ weights)
        gain, memory = algorithm.gain(asp.FilterState(weights, memory), row, errors[-1])
        weights = weights + np.asarray(gain) * errors[-1]
    return np.array(errors)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        Seeded(2**24 + 1),  # which float32 cannot hold
        Keyed(key=jax.random.key(3)),
        Keyed(key=jax.random.PRNGKey(3)),
        Masked(np.array([True, False, True])),
        Network(LAYERS),
        Network([np.eye(3), np.eye(3)]),
        FixedNetwork(LAYERS),
        Counting(),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_it_streams_saves_and_runs_in_a_study(algorithm, tmp_path):
    data = asp.replay(PROBLEM, 0, steps=STEPS)
    rows = np.asarray(asp.delay_rows(np.r_[data.past, data.input], 3)[2:])
    desired = np.asarray(data.desired)
    expected = by_hand(algorithm, rows, desired)
    asp.save(tmp_path / "state.npz", asp.run(algorithm, rows[:6], desired[:6]).state)
    rest = asp.run(algorithm, rows[6:], desired[6:], state=asp.load(tmp_path / "state.npz"))
    assert rest.weights.dtype == "float32"
    assert_allclose(rest.error, expected[6:], atol=1e-5)
    study = asp.monte_carlo({"x": algorithm}, PROBLEM, 1, STEPS, checkpoint=tmp_path / "study.npz")
    in_trial = asp.run(asp.as_in_trial(algorithm, 0), rows, desired).error
    assert_allclose(study["x"].mse, in_trial**2, atol=1e-4)


def test_memory_that_starts_real_may_become_complex(rng):
    rows, desired = rng.normal(size=(5, 3)) + 0j, np.exp(1j * np.arange(5))
    assert_allclose(asp.run(Counting(), rows, desired).error, by_hand(Counting(), rows, desired))


def test_static_arrays_are_compared_by_value(rng):
    rows, desired = rng.normal(size=(5, 3)), rng.normal(size=5)
    for layers in (LAYERS, [2 * layer for layer in LAYERS]):
        fit = asp.run(FixedNetwork(layers), rows, desired)
        assert_allclose(fit.error, by_hand(Network(layers), rows, desired))


def test_seeds_can_be_swept_and_are_not_tuned():
    curves = asp.monte_carlo(Seeded([1, 2**24 + 1]), PROBLEM, 1, STEPS)["Seeded"]
    assert_allclose(
        curves.mse[1], asp.monte_carlo(Seeded(2**24 + 1), PROBLEM, 1, STEPS)["Seeded"].mse
    )
    with pytest.raises(ValueError, match="no setting that is a real number"):
        asp.tune(Seeded(3), PROBLEM)


def test_a_subclass_may_change_a_default_with_no_annotation():
    class Quick(asp.LMS):
        step_size = 0.5

    assert asp.adapt(Quick(), [1], [2], 1).weights == 1 and Quick(0.25).step_size == 0.25


SENDER = """
import sys, cloudpickle, jaxasp as asp
class Mine(asp.Filter):
    mu: float = 0.1
    def gain(self, state, row, error):
        return self.mu * row, state.memory
sys.stdout.buffer.write(cloudpickle.dumps([Mine(0.2), Mine(0.3)]))
"""


@pytest.mark.slow
def test_a_class_that_is_sent_to_a_worker_keeps_its_fields():
    cloudpickle = pytest.importorskip("cloudpickle")
    sent = subprocess.run([sys.executable, "-c", SENDER], capture_output=True, timeout=120).stdout
    weights = [asp.adapt(f, [1, 2], [1, 2], 1).weights[0] for f in cloudpickle.loads(sent)]
    assert_allclose(weights, [0.84, 1.14])


def with_gain(gain, **methods):
    return type("Mine", (asp.Filter,), {"gain": lambda _, *args: gain(*args), **methods})()


MISTAKES = {
    r"gain of shape \(\), but it must be a vector": with_gain(lambda s, a, e: (0.1, ())),
    r"gain of shape \(2, 1\)": with_gain(lambda s, a, e: (a[:, None], ())),
    "must return a pair.*return gain, state.memory": with_gain(lambda s, a, e: 0.1 * a),
    "uses state.memory, which is empty. Define init_memory": with_gain(
        lambda s, a, e: (a, 0.9 * s.memory + e)
    ),
    "returns a memory, number, but starts with none": with_gain(lambda s, a, e: (a, e)),
    r"starts as number, but after a step it is array\[2\]": with_gain(
        lambda s, a, e: (a, a), init_memory=lambda _, weights: 0.0
    ),
    r"starts as array\[2\], but after a step it is \(\)": with_gain(
        lambda s, a, e: (a, ()), init_memory=lambda _, weights: weights
    ),
    "made the weights complex": with_gain(lambda s, a, e: (1j * a, ())),
    "update must return a pair": with_gain(None, update=lambda _, s, a, b: s),
    "(?s)use jax.numpy and jnp.where": with_gain(lambda s, a, e: (a if e > 0 else -a, ())),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_in_every_driver(message):
    algorithm = MISTAKES[message]
    with pytest.raises((TypeError, ValueError), match=message):
        asp.adapt(algorithm, [1, 2], [1, 2], 2)
    with pytest.raises((TypeError, ValueError), match=message):
        asp.monte_carlo(algorithm, asp.SystemIdentification(2), 8, 10)


def test_a_word_must_be_declared_static():
    class Mine(asp.LMS):
        mode: str = "sign"

    with pytest.raises(TypeError, match=r"Mine.mode holds a str.*asp.static\(\)"):
        Mine()


def test_with_one_tap_a_scalar_gain_is_right():
    assert asp.adapt(with_gain(lambda s, a, e: (0.5, ())), [1], [2], 1).weights == 1


def test_nlms_can_be_copied_into_a_script(rng):
    text = inspect.getsource(sys.modules[asp.NLMS.__module__])
    assert "jaxasp._" not in text
    exec(text, script := {"__name__": __name__})
    u, d = rng.normal(size=(2, 50))
    copy, ours = (asp.adapt(x(0.3, leakage=0.1), u, d, 3) for x in (script["NLMS"], asp.NLMS))
    assert script["NLMS"] is not asp.NLMS
    assert_allclose(copy.output, ours.output)


def test_a_setting_that_hides_a_method_is_named():
    class Hiding(asp.Filter):
        step: float = 0.1

    with pytest.warns(UserWarning, match="hides Filter.step"):
        Hiding()
