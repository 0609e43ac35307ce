"""The form that a study takes on a GPU: run on the CPU, and lowered and compiled for CUDA."""

import functools
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from catalogue import FILTERS, each
from jaxasp._execution.accelerator import lanes
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._core.pytree import cast
from jaxasp._execution.builder import Builder
from jaxasp._execution.scheduling import sizing
from jaxasp._studies.engine import batch, filtering
from jaxasp._studies.engine.plan import Request, plan
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.sums.names import RECORDS
from jaxasp._studies.sums.tile import Kept

BENCHMARKS = Path(__file__).parents[3] / "experiments" / "benchmarks"


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(sizing, "accelerator_memory", lambda device: 16 * 2**30)


def assert_matches_the_plain_form(algorithm, problem, steps=21, record=RECORDS):
    def run():
        studies.append(asp.monte_carlo({"x": algorithm}, problem, 5, steps, record=record)["x"])

    studies = []
    forms = asp.explain(run)
    assert all(form.form == "lanes" for form in forms), forms
    with asp.fast_forms(False):
        run()
    for name in record:
        found, expected = (getattr(curves, name) for curves in studies)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("name", each(FILTERS))
def test_every_filter_matches_the_plain_form(as_on_a_gpu, name):
    algorithm = FILTERS[name].algorithm
    if name == "reduced-rank-rls":  # by default the threshold is at the level of rounding
        algorithm = algorithm.replace(threshold=1e-3)
    assert_matches_the_plain_form(algorithm, asp.SystemIdentification(3 + (name == "frost")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "taps", "settings"),
    [
        (asp.RLS(), 3, {"regressors": "independent", "ar": 0.5j}),  # a branch, entry by entry
        (asp.RLS(), 9, {"regressors": "independent"}),  # and on arrays
        (asp.NLMS(), 70, {"ar": [0.5, 0.2], "drift": 1e-4, "switch_at": 9, "impulse_rate": 0.1}),
        (asp.NLMS(), 50, {"plant_taps": 100}),
    ],
)
def test_other_problems_and_sizes_match_the_plain_form(as_on_a_gpu, algorithm, taps, settings):
    assert_matches_the_plain_form(algorithm, asp.SystemIdentification(taps, **settings))


def test_a_wide_batch_skips_a_branch_that_no_trial_takes(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(lanes, "_WORTH_A_BRANCH", 0)
    problem = asp.SystemIdentification(7, regressors="independent")
    assert_matches_the_plain_form(asp.RLS(), problem, steps=30, record=["mse"])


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
def test_a_step_on_an_a100_takes_few_launches_and_bytes():
    rows = json.loads(compiled_for_an_a100("gpu_compile.py", "--json"))
    most = [(2, 80), (3, 344), (4, 408), (8, 17_000)]
    for row, (launches, size) in zip(rows, most, strict=True):
        assert 0 < row["launches_per_step"] <= launches and 0 < row["bytes_per_update"] <= size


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


@pytest.mark.parametrize("name", each(FILTERS))
def test_every_filter_lowers_for_cuda_at_full_precision(name):
    algorithm = cast(FILTERS[name].algorithm, "float32")
    trial = drawn(asp.SystemIdentification(4, drift=1e-6, dtype="float32"))
    measures = Measures(("mse", "excess_mse", "msd", "mean_weights"), gaps=False)
    given = {"setup": filtering.setup_of(trial), "build": Builder("lanes")}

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
        given = {"layout": batch.Layout(8, 8), "build": Builder("lanes")}
        extent = np.int32([0, 1, 1, 8])
        sources = batch.begin(problem, np.uint32(0), extent, indices[None], steps=None, **given)
        return batch.draw(problem, extent, sources, unused=(), **given)

    problem = asp.SystemIdentification(4, dtype="float32", **settings).prepared_for(8)
    assert_fit_for_cuda(draw, problem, np.arange(8, dtype=np.uint32))
