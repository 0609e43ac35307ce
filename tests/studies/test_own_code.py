"""Users' own problems, and checkpoints of their own code."""

import dataclasses
import enum
import functools
import importlib.util
import pickle
import sys
import types
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._core.user_code.fingerprint import was_edited

FIXTURES = Path(__file__).parent.parent / "fixtures"


def with_draw(draw):
    namespace = {"draw": draw, "__annotations__": {"taps": int}, "taps": asp.static(default=2)}
    return type("Mine", (asp.Problem,), namespace)()


def all_from_numpy(self, key, steps):
    return asp.Trial(*np.random.normal(size=(2, steps)))


def noise_from_numpy(self, key, steps):
    u = jax.random.normal(key, (steps,))
    return asp.Trial(u + jnp.asarray(np.random.default_rng().normal(size=steps)), u)


def from_a_fixed_seed(self, key, steps):
    return asp.Trial(*np.random.default_rng(0).normal(size=(2, steps)))


@pytest.mark.parametrize("draw", [all_from_numpy, noise_from_numpy, from_a_fixed_seed])
def test_a_draw_from_numpy_is_refused(draw):
    with pytest.raises(ValueError, match=r"Mine.draw .*every trial.*jax.random.normal\(key"):
        asp.monte_carlo(asp.LMS(), with_draw(draw), 200, 10)


def test_tuning_and_a_particle_filter_refuse_it_too():
    with pytest.raises(ValueError, match=r"Mine.draw gives other numbers"):
        asp.tune(asp.LMS(), with_draw(noise_from_numpy), trials=8, steps=10)
    model = asp.SampledModel(
        jax.random.normal, lambda key, x: x + np.random.normal(), lambda y, x: -((y - x) ** 2)
    )
    with pytest.raises(ValueError, match="sample_transition gives other numbers"):
        asp.particle_filter(model, [1.0, 2.0], particles=8, key=jax.random.key(0))


def test_a_gain_that_draws_from_numpy_is_refused():
    class Dithered(asp.Filter):
        def gain(self, state, row, error):
            return row * np.random.uniform(), ()

    with pytest.raises(ValueError, match=r"Dithered gives other numbers.*Keep a JAX key"):
        asp.monte_carlo(Dithered(), asp.SystemIdentification(2), 8, 10)
    with pytest.raises(ValueError, match="Dithered gives other numbers"):
        asp.adapt(Dithered(), [1, 2], [1, 2], 2)


def test_fixed_data_is_allowed_with_a_warning_for_several_trials():
    tone = with_draw(lambda self, key, steps: asp.Trial(*jnp.ones((2, steps))))
    with pytest.warns(UserWarning, match="every trial is the same"):
        asp.monte_carlo(asp.LMS(), tone, 8, 10)
    with warnings.catch_warnings(action="error"):
        asp.monte_carlo(asp.LMS(), tone, 1, 10)


@pytest.mark.slow
@pytest.mark.parametrize("base", [asp.SystemIdentification, asp.ChannelEqualization])
def test_a_draw_that_extends_a_built_in_one_is_used(base):
    class Gappy(base):
        def draw(self, key, steps):
            trial = super().draw(key, steps)
            return trial.replace(desired=(2 * trial.desired).at[3].set(jnp.nan))

    mse = asp.monte_carlo(asp.LMS(0), Gappy(2), 1, 10)["LMS"].mse
    doubled = 2 * asp.replay(base(2), 0, steps=10).desired.at[3].set(np.nan)
    assert_allclose(mse, doubled**2)


SCRIPT = '''
import jax, jax.numpy as jnp, numpy as np, jaxasp as asp

LIMIT, TABLE, calls = 2.0, np.ones(2), []

@jax.jit
def soften(error, width=1.0):
    return 1 / (1 + (error / width) ** 2)

class Base(asp.Filter):
    FLOOR = 1e-3

    def energy(self, row):
        return sum([x * x for x in row]) + self.FLOOR

class Mine(Base):
    """My filter."""

    mu: float = 0.1

    def gain(self, state, row, error):
        """The gain."""
        calls.append(1)  # a count
        return self.mu * TABLE * jnp.clip(row, max=LIMIT) * soften(error) / self.energy(row), ()

class Scene(asp.Problem):
    taps: int = asp.static(default=2)

    def draw(self, key, steps):
        u, noise = jax.random.normal(key, (2, steps))
        return asp.Trial(u + 0.1 * noise, u, noise=0.1 * noise)
'''


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Import the script above with one replacement made in it."""
    count = iter(range(99))

    def load(old="", new=""):
        assert old in SCRIPT
        path = tmp_path / f"script_{next(count)}.py"
        path.write_text(SCRIPT.replace(old, new))
        module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("s", path))
        monkeypatch.setitem(sys.modules, "s", module)
        module.__spec__.loader.exec_module(module)
        return module

    return load


def fingerprint(algorithm):
    return asp.monte_carlo({"it": algorithm}, asp.SystemIdentification(2), 1, 2)._code[
        "algorithms.it"
    ]


def on_another_jax(print_):
    return {**print_, "trace": "another", "traced_on": "another"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "edited"),
    [
        ("self.mu * TABLE", "self.mu + TABLE", True),
        ("max=LIMIT", "min=LIMIT", True),
        ("= 2.0,", "= 3.0,", True),
        ("np.ones(2)", "np.arange(2)", True),
        ("** 2", "** 4", True),
        ("soften", "ease", False),
        ("width=1.0", "width=2.0", True),
        ("1e-3", "1e-2", True),
        ("x * x", "abs(x)", True),
        ("# a count", "\n\n        # another comment", False),
        ("The gain.", "Another docstring.", False),
        ("My filter.", "Ours.", False),
        ("0.1 * noise, u", "0.2 * noise, u", False),  # that is the problem's
        ("np.ones(2), []", "np.ones(2), [1, 1]", False),
        ("import jax,", "import os\nimport jax,", False),
    ],
)
def test_what_counts_as_an_edit(script, old, new, edited):
    before, after = fingerprint(script().Mine()), fingerprint(script(old, new).Mine())
    assert was_edited(before, after) is was_edited(on_another_jax(before), after) is edited


@pytest.mark.slow
def test_a_table_and_a_module_that_a_method_imports_count(tmp_path, monkeypatch):
    (tmp_path / "shaping.py").write_text("POWER = 2")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "shaping", raising=False)
    table = pd.DataFrame({"name": ["slow"], "step": [0.1]})

    class Mine(asp.Filter):
        def gain(self, state, row, error):
            from shaping import POWER

            return table["step"][0] * row**POWER, ()

    prints = [fingerprint(Mine()), fingerprint(Mine())]
    table.loc[0, "step"] = 0.2
    prints.append(fingerprint(Mine()))
    sys.modules["shaping"].POWER = 3
    prints.append(fingerprint(Mine()))
    assert [*map(was_edited, prints, prints[1:])] == [False, True, True]


def test_counts_of_calls_are_no_edit():
    calls, table, holder = 0, {"calls": 0}, types.SimpleNamespace(calls=0)

    class Counted(asp.Filter):
        total = 0

        def gain(self, state, row, error):
            nonlocal calls
            calls, table["calls"], holder.calls, Counted.total = [calls + 1] * 4
            return 0.1 * row, ()

    assert was_edited(fingerprint(Counted()), fingerprint(Counted())) is False and calls > 1


@pytest.mark.slow
def test_an_edit_inside_a_wrapper_or_to_an_optimiser_counts(script):
    def differ(first, second):
        return was_edited(fingerprint(first), fingerprint(second))

    assert differ(asp.Wrapper(script().Mine()), asp.Wrapper(script("** 2", "** 4").Mine()))
    adam = [asp.OptaxFilter(functools.partial(optax.adam, b1=b), 0.1) for b in (0.8, 0.8, 0.9)]
    built = [asp.OptaxFilter(optax.chain(optax.clip(c), optax.sgd(0.1))) for c in (1.0, 1.0, 2.0)]
    for first, same, other in (adam, built):
        assert not differ(first, same) and differ(first, other)


def test_a_checkpoint_is_refused_after_an_edit_and_kept(script, tmp_path):
    path, first = tmp_path / "study.npz", script()
    asp.monte_carlo(first.Mine(), first.Scene(), 8, 10, checkpoint=path)
    before = path.read_bytes()
    for part, edit in {"algorithms.Mine": ("** 2", "** 4"), "problem": ("u + ", "u - ")}.items():
        edited = script(*edit)
        with pytest.raises(ValueError, match=f"the code of {part}.* has changed"):
            asp.monte_carlo(edited.Mine(), edited.Scene(), 16, 10, checkpoint=path)
    assert path.read_bytes() == before
    assert asp.monte_carlo(first.Mine(), first.Scene(), 16, 10, checkpoint=path).trials == 16


@pytest.mark.slow
def test_a_study_follows_a_global_that_has_changed(script):
    own = script()
    assert asp.monte_carlo(own.Mine(), own.Scene(), 8, 10)["Mine"].mse[-1] > 0
    own.TABLE = np.zeros(2)
    still = asp.monte_carlo([own.Mine(), asp.LMS(0)], own.Scene(), 8, 10)
    assert_allclose(still["Mine"].mse, still["LMS"].mse)


class Pace(enum.Enum):
    SLOW, FAST = 0.01, 0.1


def by_a_mutable_value(values):
    inner = jax.jit(lambda row: row * values["inner"])

    class Mine(asp.Filter):
        def gain(self, state, row, error):
            size = values["mu"] * values["args"].mu * values["pace"].value * len(values["set"])
            return size * values["shape"](inner(jnp.append(row[1:], row[0]))), ()

    return Mine()


@pytest.mark.slow
@pytest.mark.parametrize("change", ["mu", "args", "pace", "set", "shape", "inner"])
def test_any_value_that_a_gain_reads_changes_the_study_and_bars_its_checkpoint(change, tmp_path):
    def values(*given):
        return dict(zip(["mu", "args", "pace", "set", "shape", "inner"], given, strict=True))

    first = values(1, types.SimpleNamespace(mu=1), Pace.SLOW, {1}, jnp.tanh, 1)
    second = values(2, types.SimpleNamespace(mu=2), Pace.FAST, {1, 2}, jnp.sign, 2)
    algorithm, sizes = by_a_mutable_value(first), (asp.SystemIdentification(2), 8, 10)
    before = asp.monte_carlo(algorithm, *sizes, checkpoint=tmp_path / "study")["Mine"].mse
    first[change] = second[change]
    after = asp.monte_carlo(algorithm, *sizes)["Mine"].mse
    assert_allclose(after, asp.monte_carlo(by_a_mutable_value(first), *sizes)["Mine"].mse)
    assert not np.allclose(after, before)
    with pytest.raises(ValueError, match="has changed"):
        asp.monte_carlo(algorithm, *sizes, checkpoint=tmp_path / "study")


def test_another_metric_under_the_same_name_is_an_edit():
    def study(metric, **options):
        problem = asp.ChannelEqualization(4, symbols="bpsk")
        return asp.monte_carlo(asp.LMS(), problem, 4, 10, metrics={"m": metric}, **options)

    first = pickle.loads(pickle.dumps(study(asp.metrics.residual_isi)._code))
    first = dataclasses.replace(study(asp.metrics.residual_isi), _code=first)
    for code in (first._code, {"metrics": on_another_jax(first._code["metrics"])}):
        stored = dataclasses.replace(first, _code=code)
        assert study(asp.metrics.residual_isi, resume=stored).trials == 4
        with pytest.raises(ValueError, match="the code of metrics"):
            study(asp.metrics.symbol_error_rate, resume=stored)


def test_code_that_has_not_changed_compiles_once(script, caplog):
    own = script()
    asp.monte_carlo(own.Mine(0.1), own.Scene(), 8, 10)
    with jax.log_compiles():
        asp.monte_carlo(own.Mine(0.2), own.Scene(), 8, 10, seed=1)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("version", ["v1-own-code", "v1-fingerprinted", "v3-own-code"])
def test_a_stored_study_of_own_code_resumes_on_any_version(script, version):
    """The first file has no fingerprints, and the second has those of bytecode."""
    stored, own = asp.load(FIXTURES / f"study-{version}.npz"), script()
    with warnings.catch_warnings(record=True, action="always") as caught:
        resumed = asp.monte_carlo(own.Mine(), own.Scene(), 16, 10, resume=stored)["Mine"]
    assert any("go unnoticed" in str(x.message) for x in caught) == ("fingerprinted" in version)
    assert_allclose(resumed.mse, asp.monte_carlo(own.Mine(), own.Scene(), 16, 10)["Mine"].mse)
    if "v3" in version:
        with pytest.raises(ValueError, match="has changed"):
            asp.monte_carlo(script("** 2", "** 4").Mine(), own.Scene(), 16, 10, resume=stored)


def test_a_callback_is_known_by_its_results(tmp_path):
    steps = [0.05]

    class Outside(asp.Filter):
        def gain(self, state, row, error):
            scaled = jax.pure_callback(lambda x: steps[0] * x, row, row, vmap_method="expand_dims")
            return scaled, ()

    pair, path = (Outside(), asp.SystemIdentification(2)), tmp_path / "study.npz"
    for trials in 4, 8:
        asp.monte_carlo(*pair, trials, 10, checkpoint=path)
    steps[0] = 0.01
    with pytest.raises(ValueError, match="has changed since"):
        asp.monte_carlo(*pair, 12, 10, checkpoint=path)
