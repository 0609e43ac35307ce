"""Which form a call takes, the switch, and the caller's JAX settings."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution import Builder, compiler, primitive, switch
from jaxasp._execution.program import Program
from jaxasp._execution.scheduling import threads
from jaxasp._execution.targets import handler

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


@pytest.mark.slow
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


def fresh():
    """A filter of a new class, so that nothing comes from a cache."""
    return type("Fresh", (asp.NLMS,), {})()


def test_a_newer_jax_keeps_its_kernels(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.99.0")
    assert asp.explain(asp.adapt, fresh(), U, U, 4).fast


def refuse(*_, **__):
    raise OSError("not allowed here")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "name"),
    [
        (primitive, "_operation"),
        (compiler, "generate"),
        (handler, "_compiled"),
        (handler, "as_operand"),
    ],
)
def test_a_failure_at_any_stage_costs_only_speed(monkeypatch, module, name):
    expected = asp.adapt(asp.NLMS(), U, U, 4).error
    monkeypatch.setattr(module, name, refuse)
    for call in asp.adapt, jax.jit(lambda *x: asp.adapt(*x), static_argnums=3):
        reason = "the fast form failed (OSError: not allowed here)"
        assert forms_of(call, fresh(), U, U, 4) == {("plain", reason)}
        assert_same(lambda call=call: call(fresh(), U, U, 4).error, expected)


WITHOUT_LLVMLITE = """
import sys
sys.modules["llvmlite"] = None
import jaxasp as asp
forms = asp.explain(asp.monte_carlo, asp.NLMS(), asp.SystemIdentification(4), 70, 300)
assert len(forms) == 2 and all(x.form == "plain" and "llvmlite" in x.reason for x in forms), forms
assert asp.adapt(asp.NLMS(1, 0), [1], [2], taps=1).weights == 2
"""


@pytest.mark.slow
def test_without_llvmlite_every_call_is_plain():
    subprocess.run([sys.executable, "-c", WITHOUT_LLVMLITE], check=True, timeout=300)


def test_a_call_under_a_transformation_says_which_form_it_takes():
    def loss(u):
        return asp.adapt(asp.LMS(), u, u, 4).error.sum()

    assert forms_of(jax.jit(loss), U) == {("kernel", None)}
    assert forms_of(jax.grad(loss), U) == {("kernel", None)}
    assert str(asp.explain(print)) == "no part of this call has a fast form"


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jax.jit(lambda x: lax.cond(x[0] > 0, lambda: jnp.fft.fft(x).real, lambda: x)), "uses fft"),
        (lambda x: x.astype(jnp.bfloat16) * 2, "bfloat16 values"),
        (lambda x: jnp.dot(x, x, precision="F64_F64_F64"), "a precision of its own"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST), "exp with accuracy"),
        (lambda x: lax.bitcast_convert_type(x, jnp.uint8), "types of different size"),
        (lambda x: jnp.sort(jnp.tile(x, 20)), "sorts more than 256"),
        (lambda x: jnp.linalg.inv(jnp.diag(jnp.tile(x, 3))), "lu on over 48"),
        (lambda x: jax.random.normal(jax.random.key(0, impl="rbg")), "key<rbg> values"),
        (lambda x: x.at[0].apply(jnp.sin), ".at[].apply"),
        (lambda x: jax.debug.print("{}", x), "side effect"),
    ],
)
def test_parameters_types_effects_and_nested_calls_all_count(function, reason):
    build = Builder("kernel")
    traced = jax.make_jaxpr(lambda x: build.loop(function, function, x))(U)
    (form,) = build.forms("work", object, None)
    assert traced.eqns and form.form == "plain" and reason in form.reason


@pytest.mark.slow
def test_what_researchers_filters_use_stays_in_a_kernel():
    class Busy(asp.Filter):
        def init_memory(self, weights):
            return jax.random.key(0)

        def gain(self, state, row, error):
            key, coin = jax.random.split(state.memory)
            kept = jnp.zeros_like(row).at[jnp.argsort(-abs(row))[:2]].set(1).at[row.argmax()].add(1)
            solved = jnp.linalg.solve(
                9 * jnp.eye(4) + jnp.outer(row, row.cumsum()) / 99, row * kept
            )
            return solved * jax.random.bernoulli(coin), key

    def both():
        return asp.adapt(Busy(), U, U, 4).error, asp.monte_carlo(Busy(), PROBLEM, 8, 20)["Busy"].mse

    assert asp.explain(both).fast
    with asp.fast_forms(False):
        expected = both()
    assert_same(both, expected)


def test_a_kernel_takes_unused_and_empty_arguments():
    def total(xs, unused, empty, build):
        def loop(xs, unused, empty):
            return lax.scan(lambda total, x: (total + x, None), empty.sum(), xs)[0], empty

        return build.loop(loop, loop, xs, unused, empty)

    arguments, program = (np.ones(5), np.ones(5), np.ones(0)), Program("sum", total)
    assert program(*arguments)[0] == 5 and asp.explain(program, *arguments).fast


def test_subnormal_numbers_are_zero_as_in_xla():
    tiny = np.full(3, 1e-20, "float32")
    assert not asp.adapt(asp.LMS(1), tiny, tiny, 1).weights.any()
    assert tiny[0] * tiny[0] > 0  # and the thread's own mode is as it was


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

    with jax.default_matmul_precision("high"):
        asp.monte_carlo(Curious(), Drawn(), 8, 3)
    assert seen == {("high", False)}
    seen.clear()
    with jax.disable_jit(), jax.default_matmul_precision("high"):
        assert forms_of(asp.monte_carlo, Curious(), Drawn(), 8, 3) == {
            ("plain", "jax.disable_jit is on")
        }
    assert seen == {("high", True)}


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
from jaxasp._studies.engine import batch

used, advance = set(), batch.ADVANCE.within
def watched(*args, **statics):
    result = advance(*args, **statics)
    used.update(result[1].diverged.devices())
    return result
batch.ADVANCE.within = watched
with jax.default_device(jax.devices()[1]):
    asp.monte_carlo(asp.LMS(), asp.SystemIdentification(2), 8, 10)
assert used == {jax.devices()[1]}, used

from jaxasp._execution.targets import handler
texts, compiled = [], handler._compiled
handler._compiled = lambda *x: texts.append(x[0]) or compiled(*x)
asp.monte_carlo(asp.NLMS(), asp.SystemIdentification(2), 70, 10)
assert any("fdiv" in text and "xor" not in text for text in texts)  # the filter, on each device

u = np.sin(np.arange(64, dtype="float32") ** 2)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("time",))
spread = jax.device_put(u, jax.NamedSharding(mesh, jax.P("time")))
assert "several devices" in str(asp.explain(asp.adapt, asp.LMS(), spread, spread, 2))
np.testing.assert_allclose(*(asp.adapt(asp.LMS(), x, x, 2).weights for x in (u, spread)), 1e-4)
"""


@pytest.mark.slow
def test_the_default_device_and_data_on_several():
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], check=True, timeout=300)
