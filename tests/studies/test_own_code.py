"""Users' own problems, and checkpoints of their own code."""

import dataclasses
import functools
import importlib.util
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
from jaxasp._core.user_code.fingerprint import fingerprint, was_edited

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


def on_another_python(print_):
    return print_ | {"python": "another", "bytecode": "other"}


@pytest.mark.parametrize(
    ("old", "new", "edited"),
    [
        ("self.mu * TABLE", "self.mu / TABLE", True),
        ("max=LIMIT", "min=LIMIT", True),
        ("= 2.0,", "= 3.0,", True),
        ("np.ones(2)", "np.arange(2)", True),
        ("** 2", "** 4", True),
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
    assert was_edited(before, after) is was_edited(on_another_python(before), after) is edited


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

    before = fingerprint(Counted())
    Counted().gain(None, None, None)
    assert calls == 1 and fingerprint(Counted()) == before


def test_an_edit_inside_a_wrapper_or_to_an_optimiser_counts(script):
    def differ(first, second):
        return was_edited(fingerprint(first), fingerprint(second))

    assert differ(asp.Volterra(script().Mine()), asp.Volterra(script("** 2", "** 4").Mine()))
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


def test_code_with_no_source_is_known_by_its_bytecode():
    def typed(text):
        exec(text, namespace := {"__name__": "typed"})
        return fingerprint(namespace["Mine"]())

    assert was_edited(typed(SCRIPT), typed(SCRIPT)) is False
    assert was_edited(typed(SCRIPT), typed(SCRIPT.replace("** 2", "** 4"))) is True
    assert was_edited(on_another_python(typed(SCRIPT)), typed(SCRIPT)) is None


@pytest.mark.parametrize("name", ["study-v1-own-code.npz", "study-v1-fingerprinted.npz"])
def test_a_stored_study_of_own_code_resumes_on_any_version(script, name):
    """The first release wrote the first file. The second has fingerprints from Python 3.11."""
    stored, own = asp.load(FIXTURES / name), script()
    stored = dataclasses.replace(stored, versions={"jax": "0.0.1", "jaxasp": "0.0.1"})
    resumed = asp.monte_carlo(own.Mine(), own.Scene(), 16, 10, resume=stored)["Mine"]
    assert_allclose(resumed.mse, asp.monte_carlo(own.Mine(), own.Scene(), 16, 10)["Mine"].mse)
    if stored._code:
        with pytest.raises(ValueError, match="has changed"):
            asp.monte_carlo(script("** 2", "** 4").Mine(), own.Scene(), 16, 10, resume=stored)
