"""Studies and batches on a GPU. With none, its threads run on the CPU, one after another."""

import functools
import json
import re
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import gpu_threads
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import COMPILED, DISTINCT, FILTERS, each
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._core.pytree import cast
from jaxasp._execution import program, report
from jaxasp._execution.builder import Builder
from jaxasp._execution.gpu import kernel, launch, rehearsal
from jaxasp._execution.scheduling import sizing
from jaxasp._studies.engine import batch, filtering, runner
from jaxasp._studies.engine.plan import Request, plan
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.sums.names import RECORDS
from jaxasp._studies.sums.tile import Kept

BENCHMARKS = Path(__file__).parents[3] / "experiments" / "benchmarks"


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    if jax.default_backend() == "cpu":
        monkeypatch.setattr(sizing, "accelerator_memory", lambda device: 16 * 2**30)
        monkeypatch.setattr(program, "on_cpu", lambda: False)


@pytest.fixture
def assembling(as_on_a_gpu, monkeypatch):
    """Where ptxas is installed, each kernel that is made must assemble for an A100 and an H100."""
    made, original = set(), kernel.launch

    def noted(platform, text, threads, operands, results):
        made.add((text, len(operands) + len(results)))
        return original(platform, text, threads, operands, results)

    monkeypatch.setattr(kernel, "launch", noted)
    yield
    for arguments in made if gpu_threads.tool("ptxas") else ():
        ptx = launch.ptx_of(*arguments)
        assert all(gpu_threads.assembled(ptx, gpu).registers for gpu in gpu_threads.GPUS)


def both_forms(algorithm, problem, trials=5, steps=21, **options):
    """The forms that a study took, its curves, and those of plain JAX on the CPU."""

    def run():
        studies.append(asp.monte_carlo({"x": algorithm}, problem, trials, steps, **options)["x"])

    studies = []
    forms = asp.explain(run)
    with pytest.MonkeyPatch.context() as patch, asp.fast_forms(False), jax.default_device("cpu"):
        patch.setattr(sizing, "accelerator_memory", lambda device: None)
        run()
    return forms, *studies


def assert_matches_the_plain_form(algorithm, problem, steps=21, record=RECORDS, fast=True):
    forms, found, expected = both_forms(algorithm, problem, steps=steps, record=record)
    assert (forms[-1].form == "kernel") == fast and "failed" not in str(forms), forms
    for name in record:
        pair = (getattr(curves, name) for curves in (found, expected))
        assert_allclose(*pair, rtol=1e-6, atol=1e-12, err_msg=name)
    assert_array_equal(found.diverged, expected.diverged)


@pytest.mark.parametrize("name", each(COMPILED))
def test_every_filter_matches_the_plain_form(assembling, name):
    algorithm, problem = FILTERS[name].algorithm, asp.SystemIdentification(3 + (name == "frost"))
    assert_matches_the_plain_form(algorithm, problem, fast=name != "fdaf")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "problem"),
    [
        (asp.RLS(), asp.SystemIdentification(3, regressors="independent", ar=0.5j)),
        (asp.RLS(0.98), asp.SystemIdentification(20)),  # its matrix is in memory
        (asp.NLMS([0.5, 1]), asp.SystemIdentification(80, ar=0.5, drift=1e-4, switch_at=9)),
        (
            asp.LMS([0.1, 9]),
            asp.SystemIdentification(4, noise=asp.Noise("student-t", dof=3), impulse_rate=0.1),
        ),
        (asp.BlockLMS(3, 0.01), asp.AcousticFeedback(4, 0, delay=5)),
        (asp.NLMS([0.5, 1]), asp.LinearPrediction()),  # which is drawn whole
    ],
)
def test_other_problems_and_sizes_match_the_plain_form(assembling, algorithm, problem):
    assert_matches_the_plain_form(algorithm, problem, steps=150, record=["mse", "msd"])


@pytest.mark.slow
def test_a_grid_shares_its_launches_and_the_host_waits_only_at_the_end(as_on_a_gpu, monkeypatch):
    events, fetch, within = [], runner.fetch, batch.ADVANCE.within
    monkeypatch.setattr(runner, "fetch", lambda *x: events.append("wait") or fetch(*x))
    monkeypatch.setattr(
        batch.ADVANCE, "within", lambda *x, **y: events.append(y["points"]) or within(*x, **y)
    )
    filters, problem = asp.NLMS([0.1, 0.5, 1]), asp.SystemIdentification(2, dtype="float64")
    options = {"record": "mse", "quantiles": True, "per_trial": True, "every": 7}
    forms, found, expected = both_forms(filters, problem, 70, 2100, **options)
    assert forms.fast and events[:12] == [3] * 3 + ["wait"] * 9
    assert_allclose(found.mse, expected.mse)
    assert_allclose(found.quantile("mse", 0.9), expected.quantile("mse", 0.9))
    assert_allclose(found.per_trial["mse"], expected.per_trial["mse"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [asp.NLMS(), pytest.param(asp.BlockLMS(3), marks=pytest.mark.slow)]
)
def test_a_vmap_of_adapt_is_a_kernel_and_has_derivatives(assembling, rng, algorithm):
    def errors(step_size, u):
        return asp.adapt(algorithm.replace(step_size=step_size), u, jnp.roll(u, 1), 3).error

    sizes, signals = np.array([0.01, 0.1]), rng.normal(size=(5, 40))
    batched, found = jax.vmap(jax.vmap(errors, (None, 0)), (0, None)), []
    slope = jax.grad(lambda x: jnp.sum(jax.jit(batched)(x, signals) ** 2))
    assert asp.explain(lambda: found.append(jax.jit(batched)(sizes, signals))).fast
    found.append(slope(sizes))
    assert "only a batch" in str(asp.explain(errors, 0.1, signals[0]))
    jax.clear_caches()
    with asp.fast_forms(False):
        assert_allclose(found[0], batched(sizes, signals), atol=1e-12)
        assert_allclose(found[1], slope(sizes))


def unloadable(*_):
    raise RuntimeError("no kernel image")


def slightly_wrong(platform, text, *rest):
    return launch.launch(platform, text.replace("fsub", "fadd", 1), *rest)


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "words"), [(unloadable, "image"), (slightly_wrong, "differs")])
def test_a_faulty_kernel_warns_once_and_costs_only_speed(as_on_a_gpu, monkeypatch, fault, words):
    class Fresh(asp.Filter):
        def gain(self, state, row, error):
            return row / (9 + len(words)), ()

    monkeypatch.setattr(kernel, "launch", fault)
    monkeypatch.setattr(report, "_unwarned", threading.Lock())
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        problems = asp.grid(asp.SystemIdentification(2), taps=[2, 3])
        forms, found, expected = both_forms(Fresh(), problems, record="mse")
    assert forms[-1].form == "plain" and words in forms[-1].reason
    assert [words in str(warning.message) for warning in heard] == [True]
    assert_allclose(found.mse, expected.mse)


@pytest.mark.slow
@pytest.mark.parametrize("most", [None, 99])
def test_a_loop_that_made_up_settings_would_never_end_is_not_rehearsed(as_on_a_gpu, most):
    class Shrinking(asp.Filter):
        factor: float = 1.9  # a rehearsal makes it less than 1

        def gain(self, state, row, error):
            def too_long(carry):
                is_long = carry[0] * (row @ row) > 0.1
                return is_long if most is None else is_long & (carry[1] < most)

            first = jnp.ones((), row.dtype), 0
            step = jax.lax.while_loop(too_long, lambda x: (x[0] / self.factor, x[1] + 1), first)[0]
            return step * row, ()

    forms, found, expected = both_forms(Shrinking(), asp.SystemIdentification(2), record="mse")
    assert forms.fast if most else "while_loop" in forms[-1].reason, forms
    assert_allclose(found.mse, expected.mse)


def test_named_filters_of_ones_own_share_a_launch_and_a_checkpoint(as_on_a_gpu, tmp_path):
    class Mine(asp.Filter):
        step_size: float

        def gain(self, state, row, error):
            return self.step_size * row, ()

    problem, path = asp.SystemIdentification(2), tmp_path / "study.npz"
    study = asp.monte_carlo({"a": Mine(0.1), "b": Mine(0.2)}, problem, 4, 9, checkpoint=path)
    assert_allclose(study["b"].mse, asp.monte_carlo(asp.LMS(0.2), problem, 4, 9)["LMS"].mse)


def test_a_few_large_trials_are_left_to_xla(as_on_a_gpu):
    def turn(trials):
        problem, devices = asp.SystemIdentification(100), tuple(jax.devices())
        return plan([(asp.RLS(), 1)], problem, Request(trials, 9), devices).layout.turn

    assert not turn(100) and turn(10_000)


@pytest.mark.parametrize(
    ("algorithm", "taps"), [(asp.NLMS(), 5), (asp.RLS(), 32), (asp.RLS(), 999)]
)
@pytest.mark.parametrize("steps", [1000, 10**5])
def test_a_batch_fills_the_device_and_ends_in_seconds(as_on_a_gpu, algorithm, taps, steps):
    problem, devices = asp.SystemIdentification(taps, dtype="float32"), tuple(jax.devices())
    width, chunk, *_ = plan([(algorithm, 1)], problem, Request(10**9, steps), devices).layout
    state = 4 * taps ** (2 if isinstance(algorithm, asp.RLS) else 1)
    seconds_a_step = 4 * width * state / 1e12  # four passes over the states, at 1 TB a second
    assert width * state > 10**6
    assert chunk * seconds_a_step < 1 and steps * seconds_a_step < 10


def compiled_for_an_a100(script, *arguments):
    command = [sys.executable, BENCHMARKS / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    if "Skipped" in done.stderr:
        pytest.skip(done.stderr.partition("Skipped: ")[2])
    return done.stdout


@pytest.mark.slow
def test_a_step_takes_few_launches_bytes_and_instructions():
    rows = json.loads(compiled_for_an_a100("gpu_compile.py", "--json"))
    most = [(32, 300), (32, 500), (32, 600), (13_000, np.inf)]
    for row, (size, instructions) in zip(rows, most, strict=True):
        assert 0 < row["launches_per_step"] <= 0.1 and 0 < row["all_bytes_per_update"] <= size
        assert 100 < row["instructions_per_update"] <= instructions


@pytest.mark.slow
def test_the_script_for_a_gpu_is_rehearsed(tmp_path):
    command = [sys.executable, BENCHMARKS / "gpu_trial_run.py", "--quick", "--output", tmp_path]
    subprocess.run(command, check=True, timeout=600)
    (row,) = json.loads((tmp_path / "gpu.json").read_text())["studies"]
    assert row["jaxasp"] > 0 and row["vmap(scan)"] > 0 and row.get("difference", 0) < 1e-3


@pytest.mark.slow
def test_a_study_a_stream_and_a_solver_compile_for_an_a100():
    assert compiled_for_an_a100("gpu_everything.py", "--quick").count(" ok\n") == 3


def assert_fit_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "@jaxasp_kernel" not in text
    for product in re.findall(r"stablehlo\.(?:dot|convolution).*", text):
        assert product.count("HIGHEST") == 2, product


@functools.cache
def drawn(problem):
    return asp.replay(problem, 0, steps=240)


@pytest.mark.parametrize("name", each(DISTINCT))
def test_every_filter_lowers_for_cuda_at_full_precision(name):
    algorithm = cast(FILTERS[name].algorithm, "float32")
    trial = drawn(asp.SystemIdentification(4, drift=1e-6, dtype="float32"))
    measures = Measures(("mse", "excess_mse", "msd", "mean_weights"), gaps=False)
    given = {"setup": filtering.setup_of(trial), "build": Builder("threads"), "points": None}

    def study_and_stream(algorithm, trial):
        indices, extent = np.zeros((1, 8), np.uint32), np.int32([0, 1, 1, 240])
        carries = batch.start(algorithm, None, np.uint32(0), indices, gaps=False, **given)
        data = jax.vmap(lambda: trial, 0, -1, axis_size=8)()
        own = carries, jax.tree.map(lambda x: x[None], data), np.ones((1, 8), bool)
        sizes = {"kept": Kept(), "layout": batch.Layout(8, 240)}
        study = batch.advance(algorithm, extent, None, measures, *own, **sizes, **given)
        return study, asp.adapt(algorithm, trial.input, trial.desired, 4)

    assert_fit_for_cuda(study_and_stream, algorithm, trial)


@pytest.mark.parametrize(
    "settings",
    [
        {"ar": [0.5, 0.2], "nonzero": 2, "drift": 1e-6, "switch_at": 3, "impulse_rate": 0.1},
        {"ar": 0.5j, "regressors": "independent"},
        {"recording": np.ones(99)},
    ],
)
def test_drawing_lowers_for_cuda_at_full_precision(settings):
    def draw(problem, indices):
        given = {"layout": batch.Layout(8, 8), "build": Builder("threads")}
        extent = np.int32([0, 1, 1, 8])
        sources = batch.begin(
            problem, np.uint32(0), extent, indices[None], steps=None, points=None, **given
        )
        return batch.draw(problem, extent, sources, unused=(), **given)

    problem = asp.SystemIdentification(4, dtype="float32", **settings).prepared_for(8)
    assert_fit_for_cuda(draw, problem, np.arange(8, dtype=np.uint32))


MODELS = {
    "extended": lambda model, y: asp.extended_kalman_smoother(model, y),
    "unscented": lambda model, y: asp.unscented_kalman_filter(model, y),
    "particle": lambda model, y: asp.particle_smoother(
        model, y, particles=9, key=jax.random.key(0)
    ),
    "simulate": lambda model, y: asp.simulate(model, steps=3, key=jax.random.key(0)),
    "solve": lambda model, y: asp.solve(asp.CG(), model.transition, y[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_users_own_products_are_at_full_precision(name):
    def call(F, y):
        noise = [np.eye(2, dtype="float32")] * 2
        model = asp.NonlinearGaussian(lambda x: F @ x, lambda x: F @ x, *noise, F[0], noise[0])
        return jax.tree.leaves(MODELS[name](model, y))[0]

    assert_fit_for_cuda(call, np.eye(2, dtype="float32"), np.ones((3, 2), "float32"))


def test_a_precision_that_the_user_set_stays():
    class Mixing(asp.Filter):
        def gain(self, state, row, error):
            return jnp.outer(row, row) @ row, ()

    def fit(u):
        return asp.adapt(Mixing(), u, u, 2).weights

    assert_fit_for_cuda(fit, np.ones(3))
    with jax.default_matmul_precision("bfloat16"), pytest.raises(AssertionError, match="dot"):
        assert_fit_for_cuda(fit, np.ones(3))


def test_a_rehearsal_allows_rounding_and_no_more():
    expected = np.float32([1, 2])
    assert rehearsal._agree(expected + 1e-6, expected, expected)
    assert not rehearsal._agree(expected + 1e-2, expected, expected)
