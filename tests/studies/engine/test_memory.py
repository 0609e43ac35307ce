"""A study fits its batches to the memory, gives way when it runs out, and refuses the absurd."""

import ctypes
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution.program import Program
from jaxasp._execution.scheduling import memory, sizing
from jaxasp._studies.engine import memory_fit
from jaxasp._studies.engine.plan import Request, plan
from jaxasp._studies.engine.runner import Runner
from jaxasp._studies.grid import Points
from jaxasp._studies.sums.tile import Kept

PROBLEM = asp.SystemIdentification(4)


def planned(algorithm, trials, steps, every=1):
    request = Request(trials, steps, kept=Kept(every))
    return plan([*Points(algorithm).kinds()], PROBLEM, request, tuple(jax.devices()))


def runner(algorithm, **sizes):
    return Runner([planned(algorithm, **sizes)], Points(algorithm), seed=0)


class Wasteful(asp.Filter):
    """Its step sorts an array of 128 kB, which no state shows."""

    def gain(self, state, row, error):
        spread = jnp.sort(jnp.outer(row, jnp.linspace(-1, 1, 4096)).ravel())
        return 0.1 * row / (1 + spread[-1]), ()


def test_temporaries_count_towards_a_batch(monkeypatch):
    monkeypatch.setattr(sizing, "accelerator_memory", lambda device: 32 * sizing.MIB)
    first = planned(Wasteful(), trials=10**4, steps=8)
    analysis = memory_fit.compiled(memory_fit.fitted(first))[-1][0].memory_analysis()
    assert first.layout.width * 128_000 > 32 * sizing.MIB
    assert 4 * sizing.MIB < analysis.temp_size_in_bytes < 16 * sizing.MIB


def test_sizing_a_batch_compiles_nothing_twice(monkeypatch, caplog):
    monkeypatch.setattr(sizing, "accelerator_memory", lambda device: 2**30)
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(width=7, chunk=8, threads=1))
    with jax.log_compiles():
        asp.monte_carlo(asp.LMS(), PROBLEM, 9, 19)
    for program in ("begin", "start", "advance"):
        assert caplog.text.count(f"Finished XLA compilation of jit({program})") == 1


@pytest.fixture
def runs_out(monkeypatch):
    """Makes a filter's call fail wherever a test of its layout and first step holds."""

    def inject(when):
        def run(self, limit, reason, args, statics):
            if self._work == "filtering with" and when(statics["layout"], args[1][0]):
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")
            return original(self, limit, reason, args, statics)

        monkeypatch.setattr(Program, "_run", run)

    original = Program._run
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(width=5, chunk=8, threads=2))
    return inject


@pytest.mark.parametrize(
    "when",
    [
        lambda layout, start: layout.width > 2 and start > 0,
        pytest.param(lambda layout, start: layout.chunk > 4, marks=pytest.mark.slow),
    ],
)
def test_a_study_that_runs_out_goes_on_with_the_same_result(runs_out, when, caplog):
    def study():
        return asp.monte_carlo(asp.LMS([0.05, 50]), PROBLEM, 23, 19, every=3)["LMS"]

    expected, found = study(), []
    runs_out(when)
    forms = asp.explain(lambda: found.append(study()))
    assert "The memory ran out" in caplog.text and forms.fast
    assert found[0].diverged.tolist() == [0, 23]
    assert_allclose(found[0].mse, expected.mse, rtol=1e-10)
    assert_allclose(found[0].msd_stderr, expected.msd_stderr, rtol=1e-8, atol=1e-14)


def test_progress_counts_each_trial_once_although_a_batch_is_run_again(runs_out):
    runs_out(lambda layout, start: layout.width > 2 and start > 8)  # when a chunk has been counted
    work = []
    list(runner(asp.LMS(), trials=23, steps=19, every=3).rounds(0, work.append))
    assert min(work) < 0 and sum(work) == pytest.approx(23)


@pytest.mark.slow
def test_a_study_that_always_runs_out_says_so(runs_out):
    runs_out(lambda *_: True)
    with pytest.raises(MemoryError, match="one trial at a time"):
        asp.monte_carlo(asp.LMS(), PROBLEM, 23, 19, every=3)


def test_an_interrupt_waits_for_no_batch(monkeypatch):
    monkeypatch.setattr(sizing, "choose", lambda *_: sizing.Sizes(width=5, chunk=8, threads=1))
    study, work = runner(asp.LMS([0.1] * 9), trials=5, steps=10**6, every=3), []

    def report(done):
        work.append(done)
        study.cancelled.set()

    assert [*study.rounds(0, report)] == [(5, [])] and len(work) == 1


class Whole(asp.Problem):
    taps: int = asp.static(default=2)

    def draw(self, key, steps):
        u = jax.random.normal(key, (steps,))
        return asp.Trial(desired=u, input=u)


AXIS = np.linspace(0.1, 1, 10**4)


@pytest.mark.parametrize(
    ("algorithm", "problem", "options", "words"),
    [
        (asp.LMS(), PROBLEM, {"steps": 10**9}, r"1 × 3 × 1,000,000,000.* GB.*every=1000.$"),
        (
            asp.LMS(),
            asp.SystemIdentification(10**5),
            {"record": "mean_weights"},
            "100,001.*record=",
        ),
        (asp.grid(asp.NLMS(), step_size=AXIS, regularization=AXIS), PROBLEM, {}, "TB.*grid points"),
        (asp.RLS(), asp.SystemIdentification(10**5), {}, "100,000 taps.* GB.*no matrix"),
        (asp.LMS(), asp.SystemIdentification(10**12, ar=0.9), {}, "TB.*fewer taps"),
        (asp.LMS(), Whole(), {"steps": 10**9, "every": 10**6}, "One trial.*fewer steps"),
    ],
)
def test_what_cannot_fit_is_refused(monkeypatch, algorithm, problem, options, words):
    monkeypatch.setattr(memory, "of_host", lambda: 2**32)
    with pytest.raises(MemoryError, match=words) as refusal:
        asp.monte_carlo(algorithm, problem, **options)
    assert isinstance(refusal.value, ValueError)


@pytest.mark.parametrize(
    "make",
    [
        lambda: asp.SystemIdentification(10**7, ar=0.9, regressors="independent"),
        lambda: asp.ChannelEqualization(10**7),
        lambda: asp.LinearPrediction(10**14),
        lambda: asp.NoiseCancellation(10**14),
    ],
)
def test_a_problem_that_cannot_fit_is_refused(make):
    with pytest.raises(MemoryError, match=r"taps needs about .* PB.*fewer taps"):
        make()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads what Linux reports of the process")
def test_a_cap_on_the_address_space_counts():
    script = """
import resource
from jaxasp._execution.scheduling import memory
resource.setrlimit(resource.RLIMIT_AS, (2**50, 2**50))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**8,) * 2)
assert 0.9e8 < memory.of_host() <= 1.1e8
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize(
    ("entry", "place"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_any_cgroup_above_the_process_counts(tmp_path, monkeypatch, entry, place):
    (tmp_path / "own").write_text(entry + "\n")
    (tmp_path / place).parent.mkdir(parents=True)
    (tmp_path / place).write_text("12345678\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.of_host() == 12345678


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(reference):
        status = reference._obj
        status[1] = 23456789
        return status[0] == ctypes.sizeof(status)

    monkeypatch.delattr(os, "sysconf", raising=False)
    system = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", system, raising=False)
    assert memory.of_host() == 23456789


@pytest.mark.parametrize(
    "algorithm", [asp.KernelRLS(capacity=10**5), asp.SlidingRLS(10**9), asp.Volterra(asp.RLS())]
)
def test_one_stream_is_refused_a_state_that_cannot_fit(monkeypatch, algorithm):
    monkeypatch.setattr(memory, "of_host", lambda: 2**32)
    with pytest.raises(MemoryError, match=f"{type(algorithm).__name__} needs about .* 4.29 GB"):
        asp.adapt(algorithm, [1.0, 2.0], [1.0, 2.0], taps=256)


def test_one_stream_is_refused_a_history_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "of_host", lambda: 2**32)
    with pytest.raises(MemoryError, match="Keep no history"):
        asp.adapt(asp.NLMS(), np.ones(10**6), np.ones(10**6), 4096, history=True)
