"""Which form a call takes, the switch, and the caller's JAX settings."""

import logging
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution import builder, switch
from jaxasp._execution.program import Program
from jaxasp._execution.scheduling import threads

PROBLEM = asp.SystemIdentification(4, dtype="float64")
U = np.sin(np.arange(20.0) ** 2)
MODEL = asp.LinearGaussian(0.9, 1, 1, 1, initial_mean=0, initial_cov=1)


def everything():
    study = asp.monte_carlo(asp.NLMS(), PROBLEM, 8, 20)["NLMS"]
    return study.msd, asp.adapt(asp.NLMS(), U, U, 4).error, asp.kalman_filter(MODEL, U).mean


def forms_of(function, *args):
    return {(form.form, form.reason) for form in asp.explain(function, *args)}


def assert_same(function, expected):
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-9, 1e-12), function(), expected)


@pytest.mark.slow
def test_the_switch_turns_every_fast_form_off_and_changes_no_result():
    forms, fast = asp.explain(everything), everything()
    assert forms.fast and str(forms).splitlines() == [
        "drawing SystemIdentification: kernel",
        "filtering with NLMS: kernel",
        "estimating with LinearGaussian: kernel",
    ]
    with asp.fast_forms(False):
        assert forms_of(everything) == {("plain", "fast forms are turned off")}
        assert_same(everything, fast)
    assert asp.explain(everything).fast


def test_the_environment_gives_the_switch_its_first_value(monkeypatch):
    monkeypatch.setattr(switch, "_chosen", None)
    monkeypatch.setenv("JAXASP_FAST_FORMS", "0")
    assert not asp.explain(everything).fast
    asp.fast_forms("force")
    assert asp.explain(everything).fast
    monkeypatch.setattr(switch, "_chosen", None)
    monkeypatch.setenv("JAXASP_FAST_FORMS", "maybe")
    with pytest.raises(ValueError, match="JAXASP_FAST_FORMS must be 0, 1 or force"):
        everything()


def test_a_newer_jax_takes_the_plain_forms_and_says_so_once(monkeypatch, caplog):
    fast = everything()
    monkeypatch.setattr(jax, "__version__", "0.99.0")
    monkeypatch.setattr(switch, "_untested", switch.functools.cache(switch._untested.__wrapped__))
    with asp.fast_forms(True), caplog.at_level(logging.WARNING, "jaxasp"):
        ((form, reason),) = forms_of(everything)
        assert_same(everything, fast)
    assert form == "plain" and "JAX 0.99.0 is newer" in reason
    assert len(caplog.records) == 1 and "JAXASP_FAST_FORMS=force" in caplog.text
    with asp.fast_forms("force"):
        assert asp.explain(everything).fast


def test_a_jax_without_the_unstable_names_still_gives_the_answer(monkeypatch):
    class Fresh(asp.NLMS):
        """A new class, so that nothing comes from a cache."""

    expected = asp.adapt(asp.NLMS(), U, U, 4).error
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    monkeypatch.setitem(sys.modules, "jax.extend.core", None)
    ((form, reason),) = forms_of(asp.adapt, Fresh(), U, U, 4)
    assert form == "plain" and "the fast form failed (ModuleNotFoundError" in reason
    assert_same(lambda: asp.adapt(Fresh(), U, U, 4).error, expected)
    assert_same(jax.jit(lambda: asp.adapt(Fresh(), U, U, 4).error), expected)


def test_refused_compiler_options_cost_one_attempt(monkeypatch):
    monkeypatch.setattr(f"{Program.__module__}.compiler_options", lambda _: {"xla_no_such": ""})
    limits = []

    def double(x, build):
        limits.append(build.limit)
        return 2 * x

    program = Program("doubling", double)
    assert [program(1.0), program(2.0)] == [2, 4] and limits == ["kernel", "plain"]
    assert "the fast form failed" in str(asp.explain(program, 1.0))


def test_a_call_under_a_transformation_says_which_form_it_takes():
    def loss(u):
        return asp.adapt(asp.LMS(), u, u, 4).error.sum()

    assert forms_of(jax.jit(loss), U) == {("kernel", None)}
    assert forms_of(jax.grad(loss), U) == {("plain", "it is being differentiated")}
    assert str(asp.explain(print)) == "no part of this call has a fast form"


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jax.jit(lambda x: lax.cond(x[0] > 0, jnp.sort, jnp.abs, x)), "sort"),
        (lambda x: x.astype(jnp.bfloat16) * 2, "bfloat16 values"),
        (lambda x: x.astype(int) @ x.astype(int), "a product of integers"),
        (lambda x: jnp.dot(x, x, precision="F64_F64_F64"), "a precision of its own"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST), "exp with accuracy"),
        (lambda x: lax.bitcast_convert_type(x, jnp.uint8), "types of different size"),
        (lambda x: jax.debug.print("{}", x), "side effect"),
    ],
)
def test_parameters_types_effects_and_nested_calls_all_count(function, reason):
    build = builder.Builder("kernel")
    jax.eval_shape(build.loop(function), U)
    assert build.form == "plain" and reason in build.reason


def test_a_kernel_survives_arguments_that_the_compiler_finds_unused():
    def outer(xs, unused, captured, empty, build):
        def loop(xs, unused, empty):
            xs = jnp.where(True, xs, unused + captured) + empty.sum()
            return lax.scan(lambda total, x: (total + x, None), 0.0, xs)[0]

        return build.loop(loop)(xs, unused, empty)

    arguments, program = (np.ones(5), np.ones(5), np.ones(1), np.ones(0)), Program("sum", outer)
    assert program(*arguments) == 5 and asp.explain(program, *arguments).fast


def test_a_widening_product_does_not_overflow_in_a_study():
    class Quantised(asp.Filter):
        def gain(self, state, row, error):
            q = (1000 + 0 * row).astype(jnp.int16)
            return row * (jnp.dot(q, q, preferred_element_type=jnp.int32) / 4e7), ()

    study = asp.monte_carlo([Quantised(), asp.LMS(0.1)], PROBLEM, 8, 20)
    assert_allclose(study["Quantised"].mse, study["LMS"].mse, rtol=1e-5)


@pytest.mark.slow
def test_a_print_in_a_gain_comes_once_a_step_and_in_order(capfd):
    class Talkative(asp.LMS):
        def gain(self, state, row, error):
            jax.debug.print("{}", row[0], ordered=True)
            return super().gain(state, row, error)

    asp.monte_carlo(Talkative(), PROBLEM, 3, 5)
    jax.effects_barrier()
    inputs = [asp.replay(PROBLEM, trial, steps=5).input for trial in range(3)]
    assert_allclose(np.array(capfd.readouterr().out.split(), float), np.ravel(inputs), rtol=1e-6)


class Drawn(asp.Problem):
    taps: int = asp.static(default=2)

    def draw(self, key, steps):
        return asp.Trial(*jax.random.normal(key, (2, steps)))


@pytest.mark.slow
@pytest.mark.parametrize("passed_on", [True, False])
def test_a_study_draws_what_replay_draws_under_the_callers_generator(monkeypatch, passed_on):
    usual = asp.monte_carlo(asp.LMS(0), Drawn(), 1, 9)["LMS"].mse
    with jax.threefry_partitionable(False):
        if not passed_on:  # as for a setting that has no public name
            monkeypatch.delattr(threads.jax, "threefry_partitionable")
        mse = asp.monte_carlo(asp.LMS(0), Drawn(), 1, 9)["LMS"].mse
        assert_allclose(mse, asp.replay(Drawn(), 0, steps=9).desired ** 2)
    assert not np.allclose(mse, usual)


@pytest.mark.slow
def test_the_callers_settings_reach_a_gain():
    seen = set()

    class Curious(asp.LMS):
        def gain(self, state, row, error):
            seen.add((jax.config.jax_default_matmul_precision, jax.config.jax_disable_jit))
            return super().gain(state, row, error)

    with jax.default_matmul_precision("highest"):
        asp.monte_carlo(Curious(), Drawn(), 8, 3)
    assert seen == {("highest", False)}
    seen.clear()
    with jax.disable_jit():
        assert forms_of(asp.monte_carlo, Curious(), Drawn(), 8, 3) == {
            ("plain", "jax.disable_jit is on")
        }
    assert seen == {(None, True)}


@pytest.mark.slow
def test_debug_nans_finds_a_nan_in_a_study_and_no_false_one():
    class Normalised(asp.Filter):
        offset: float = 0.0

        def gain(self, state, row, error):
            return row / jnp.sqrt(row @ row + self.offset) ** 2, ()

    with jax.debug_nans():
        asp.monte_carlo(Normalised(), Drawn(1), 11, 8193)  # in two chunks, the second padded
        with pytest.raises(FloatingPointError):
            asp.monte_carlo(Normalised(-1.0), Drawn(1), 8, 3)


ON_TWO_DEVICES = """
import jax, numpy as np, jaxasp as asp
jax.config.update("jax_num_cpu_devices", 2)
from jaxasp._studies.engine import plan

used, advance = set(), plan.ADVANCE.within
def watched(*args, **statics):
    result = advance(*args, **statics)
    used.update(result[0].worst.devices())
    return result
plan.ADVANCE.within = watched
with jax.default_device(jax.devices()[1]):
    asp.monte_carlo(asp.LMS(), asp.SystemIdentification(2), 8, 10)
assert used == {jax.devices()[1]}, used

u = np.sin(np.arange(64, dtype="float32") ** 2)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("time",))
spread = jax.device_put(u, jax.NamedSharding(mesh, jax.P("time")))
assert "several devices" in str(asp.explain(asp.adapt, asp.LMS(), spread, spread, 2))
np.testing.assert_allclose(*(asp.adapt(asp.LMS(), x, x, 2).weights for x in (u, spread)), 1e-4)
"""


def test_the_default_device_and_data_on_several():
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], check=True, timeout=300)
