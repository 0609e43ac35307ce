"""A problem that reacts to the filter: against a loop by hand, and with every part of a study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._execution.scheduling import sizing

PATH = np.array([0.1, -0.2, 0.05])


class Aid(asp.ClosedLoop):
    """Its state starts as Python numbers, and it uses both the output and the error."""

    taps: int = asp.static(default=3)
    latency: int = asp.static(default=4)
    gain: float = 2.0

    def start(self, key):
        return {"line": jnp.zeros(3), "offset": 0.1 * jax.random.normal(key), "sum": 0}

    def step(self, state, key, output, error):
        source = jax.random.normal(key) + state["offset"]
        played = self.gain * error + 0.01 * output + 1e-3 * state["sum"]
        line = jnp.concatenate([played[None], state["line"][:-1]])
        sample = asp.Sample(source + line @ PATH, played, source, PATH)
        return state | {"line": line, "sum": state["sum"] + source}, sample


def by_hand(loop, source, step_size, block=1):
    """The input, the errors and the deviations of (block) LMS."""
    line, weights, pending = np.zeros((3, 3))
    outputs, errors, inputs, deviations = [0] * loop.latency, [0] * loop.latency, [], []
    for k, sound in enumerate(source):
        inputs.append(loop.gain * errors[k] + 0.01 * outputs[k] + 1e-3 * source[:k].sum())
        line = np.r_[inputs[-1], line[:-1]]
        outputs.append(line @ weights)
        errors.append(sound + line @ PATH - outputs[-1])
        deviations.append(np.sum((weights - PATH) ** 2))
        pending = pending + step_size * errors[-1] * line
        if (k + 1) % block == 0:
            weights, pending = weights + pending, 0 * pending
    return np.array([inputs, errors[loop.latency :], deviations])


@pytest.fixture
def small_tiles(monkeypatch):
    """Several chunks, calls and batches, with padding in each."""
    sizes = sizing.Sizes(width=2, chunk=12, threads=2, groups=2, most_groups=2, tiles=4)
    monkeypatch.setattr(sizing, "choose", lambda *_: sizes)


@pytest.mark.parametrize("latency", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_a_study_and_its_replay_are_the_loop_by_hand(small_tiles, latency):
    loop, filters = Aid(3, latency), {"rows": asp.LMS(0.004), "blocks": asp.BlockLMS(4, 0.004)}
    found, metrics = [], {"input": lambda s: s.row[0] * s.step}
    forms = asp.explain(
        lambda: found.append(asp.monte_carlo(filters, loop, 5, 67, metrics=metrics))
    )
    assert forms.fast
    for (name, curves), block in zip(found[0].items(), (1, 4), strict=True):
        met = [asp.replay(loop, i, steps=67, algorithm=filters[name]) for i in range(5)]
        runs = [by_hand(loop, np.array(data.noise), 0.004, block) for data in met]
        inputs, errors, deviations = np.stack(runs, axis=1)
        assert_allclose([data.input for data in met], inputs, atol=1e-12)
        assert_allclose(curves.mse, np.mean(errors**2, axis=0))
        assert_allclose(curves.msd, deviations.mean(axis=0))
        assert_allclose(curves.metrics["input"].mean, inputs.mean(0) * np.arange(67), atol=1e-10)
        fit = asp.adapt(filters[name], met[0].input, met[0].desired, 3, past=met[0].past)
        assert_allclose(fit.error, errors[0], atol=1e-12)


def test_each_step_and_each_trial_has_its_own_key():
    first, second = (asp.replay(Aid(), i, steps=67, algorithm=asp.LMS(0.004)) for i in range(2))
    assert len({*np.array(first.noise), *np.array(second.noise)}) == 2 * 67


class Unsteady(asp.ClosedLoop):
    """A trial's loop gain is 0.5 or else ``loud``, and its source leaps by 160 dB at step 9."""

    taps: int = asp.static(default=1)
    loud: float = 1.2
    unit: float = 1.0

    def start(self, key):
        return jnp.where(jax.random.bernoulli(key), self.loud, 0.5).astype("float32"), 0

    def step(self, state, key, output, error):
        gain, step = state
        source = jax.random.normal(key, (), "float32") * self.unit * jnp.where(step < 9, 1e-8, 1)
        return (gain, step + 1), asp.Sample(gain * error + source, error, plant=gain[None])


@pytest.mark.slow
def test_a_loop_that_howls_has_diverged_in_that_trial_alone():
    """The second gain overflows, and then gives NaN."""
    loops = asp.grid(Unsteady(), loud=[1.2, 30], unit=[1e-6, 1, 1e4])
    options = {"per_trial": True, "quantiles": True}
    curves = asp.monte_carlo(asp.LMS(0), loops, 40, 200, **options)["LMS"]
    howls = curves.per_trial["msd"][0, 0] > 1
    assert 10 < howls.sum() < 30
    assert_array_equal(curves.per_trial["diverged"], np.broadcast_to(howls, (2, 3, 40)))
    assert_array_equal(curves.diverged, howls.sum())
    steady = curves.per_trial["mse"][:, 1, ~howls]
    assert_allclose(steady[0], steady[1])
    assert abs(steady[0].mean() - 4 / 3) < 4 * steady[0].std() / np.sqrt(len(steady[0]))
    assert np.isinf(curves.mse[1, :, -1]).all() and curves.quantile("mse", 0.1)[1, 1, -1] < 9


class Fading(asp.ClosedLoop):
    """Its source rises from nothing, and it has no feedback."""

    taps: int = asp.static(default=1)
    power: float = 2.0

    def start(self, key):
        return 1

    def step(self, step, key, output, error):
        u = jnp.minimum(step / 1500, 1) ** self.power * jax.random.normal(key)
        return step + 1, asp.Sample(0.5 * u, u)


def test_a_source_that_fades_in_is_no_howl():
    assert not asp.monte_carlo(asp.NLMS(), asp.grid(Fading(), power=[2, 5]), 9, 1600)[
        "NLMS"
    ].diverged.any()


class Control(asp.ClosedLoop):
    """Two complex outputs on rows, with gaps."""

    taps: int = asp.static(default=2)

    def start(self, key):
        return 0

    def step(self, state, key, output, error):
        row = jax.random.normal(key, (2,), complex) + 0.1 * error
        desired = jnp.where((state % 3 == 1) & jnp.array([True, False]), jnp.nan, row * 2)
        return state + 1, asp.Sample(desired, row=row)


@pytest.mark.slow
def test_rows_several_outputs_and_missing_samples():
    met = asp.replay(Control(), 0, steps=20, algorithm=asp.NLMS())
    errors = np.array(asp.run(asp.NLMS(), met.rows, met.desired).error)
    open_rows = asp.replay(Control(), 0, steps=20, algorithm=asp.NLMS(0.0))
    fed_back = np.nan_to_num(errors) - np.nan_to_num(open_rows.desired)
    assert_allclose(met.rows[1:] - open_rows.rows[1:], 0.1 * fed_back[:-1], atol=1e-12)
    curves = asp.monte_carlo(asp.NLMS(), Control(), 1, 20)["NLMS"]
    assert_allclose(curves.mse, np.nanmean(abs(errors) ** 2, axis=1))
    assert not curves.diverged


@pytest.mark.slow
def test_a_checkpoint_goes_on_and_notices_an_edit(small_tiles, tmp_path, monkeypatch):
    def study(trials, **options):
        return asp.monte_carlo(asp.LMS(0.004), Aid(), trials, 67, **options)["LMS"]

    study(3, checkpoint=tmp_path / "loop.npz")
    assert_allclose(study(7, checkpoint=tmp_path / "loop.npz").msd, study(7).msd)
    monkeypatch.setitem(globals(), "PATH", 2 * PATH)
    with pytest.raises(ValueError, match="has changed"):
        study(9, checkpoint=tmp_path / "loop.npz")


@pytest.mark.slow
def test_tune_finds_the_least_error_of_a_loop():
    tuned = asp.tune(asp.LMS(1e-4), Aid(), trials=64, steps=400)
    steps = tuned.algorithm.step_size * np.array([1 / 3, 1, 3])
    curves = asp.monte_carlo(asp.LMS(steps), Aid(), 64, 400)["LMS"]
    assert np.argmin(curves.excess_mse[:, 200:].mean(axis=1)) == 1
    assert_allclose(tuned.mse, curves.mse[1, 200:].mean())


@pytest.mark.parametrize(
    "call",
    [
        lambda *given: asp.monte_carlo(*given),
        lambda *given: asp.tune(*given),
        lambda algorithm, loop: asp.replay(loop, 0, steps=9, algorithm=algorithm),
    ],
)
def test_a_block_longer_than_the_latency_is_refused(call):
    with pytest.raises(ValueError, match=r"block of 8 samples.*latency of 4"):
        call(asp.FDAF(8), Aid())


def loop_with(step, start=lambda self, key: 0.0, **fields):
    members = {"start": start, "step": step, "taps": asp.static(default=2)} | fields
    names = dict.fromkeys(["taps", *fields], int)
    return type("Mine", (asp.ClosedLoop,), members | {"__annotations__": names})()


def drawn(key):
    return asp.Sample(*jax.random.normal(key, (2,)))


@pytest.mark.parametrize(
    ("loop", "words"),
    [
        (loop_with(lambda _, x, key, y, e: drawn(key)), "must return a pair"),
        (loop_with(lambda _, x, key, y, e: (x, asp.Trial(e, e))), "asp.Sample"),
        (loop_with(lambda _, x, key, y, e: (x, asp.Sample(e))), "either input or row"),
        (loop_with(lambda _, x, key, y, e: (x, asp.Sample(e, row=e))), r"row must have shape \(2"),
        (
            loop_with(lambda _, x, key, y, e: (jnp.ones(2), drawn(key))),
            r"as array\[\], but then it is array\[2\]",
        ),
        (loop_with(lambda _, x, key, y, e: (x if e else y, drawn(key))), "jnp.where"),
        (loop_with(lambda _, x, key, y, e: (y[1], drawn(key))), "outputs: int"),
        (loop_with(lambda _, x, key, y, e: (x, asp.Sample(e, np.random.rand()))), "np.random"),
        (loop_with(lambda _, x, key, y, e: (x, drawn(key)), latency=3), r"latency with `= asp.st"),
        (Aid(latency=0), "latency must be at least 1"),
    ],
)
def test_a_faulty_loop_is_told_what_is_wrong(loop, words):
    with pytest.raises((IndexError, TypeError, ValueError), match=words):
        asp.monte_carlo(asp.LMS(), loop, 2, 9)


def test_a_loop_has_no_data_without_a_filter():
    with pytest.raises(TypeError, match="algorithm="):
        asp.replay(Aid(), 0, steps=9)
    with pytest.raises(TypeError, match="algorithm="):
        Aid().draw(jax.random.key(0), 9)
    with pytest.raises(TypeError, match="never be called"):
        type("Louder", (Aid,), {"draw": lambda self, key, steps: None})
