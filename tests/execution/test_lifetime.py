"""What is compiled again, and what is freed."""

import collections
import gc
import os
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution import Program, program
from jaxasp._execution.scheduling import sizing
from jaxasp._execution.targets import cpu, handler
from jaxasp._studies.engine import batch


@pytest.fixture
def compiled(monkeypatch):
    """The text of each kernel that is made from now on."""
    texts, original = [], handler._compiled
    monkeypatch.setattr(handler, "_compiled", lambda *x: texts.append(x[0]) or original(*x))
    return texts


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [asp.NLMS(), asp.NLMS([0.1, 0.2])])
def test_other_counts_of_trials_and_steps_compile_nothing(compiled, algorithm, monkeypatch):
    monkeypatch.setattr(sizing, "cores", lambda: 2)
    problem = asp.SystemIdentification(6, ar=0.5)
    short = asp.monte_carlo(algorithm, problem, 100, 20)["NLMS"].mse
    compiled.clear()
    asp.monte_carlo(algorithm, problem, 3001, 77)
    long = asp.monte_carlo(algorithm, problem, 100, 40_000)["NLMS"].mse
    assert not compiled
    assert_allclose(long[..., :20], short, rtol=1e-12)


@pytest.mark.slow
def test_a_networks_kernels_do_not_grow_with_its_nodes(compiled):
    def lines(nodes):
        compiled.clear()
        algorithm = asp.Diffusion(asp.LMS(0.01), np.full((nodes, nodes), 1 / nodes))
        asp.monte_carlo(algorithm, asp.SensorNetwork(asp.SystemIdentification(4), nodes), 32, 10)
        return sum(text.count("\n") for text in compiled)

    assert 0 < lines(100) < 2 * lines(10)


def test_a_program_outlives_the_linked_copy_of_its_kernel(monkeypatch):
    u = np.sin(np.arange(30.0) ** 2)
    fit = jax.jit(lambda u: asp.adapt(asp.NLMS(0.3), u, 2 * u, 3).weights)
    expected, libraries, link = fit(u).block_until_ready(), [], cpu.link

    def linked(*arguments):
        libraries.append(weakref.ref(library := link(*arguments)))
        return library

    monkeypatch.setattr(cpu, "link", linked)
    code = cpu.compile_text("define void @kernel(ptr %x) { ret void }", handler.host())
    for i in range(2 * handler.LINKED):
        handler.as_operand(code + i.to_bytes(8))
    gc.collect()
    assert sum(library() is not None for library in libraries) == handler.LINKED

    with monkeypatch.context() as broken, pytest.raises(Exception, match="could not link"):
        broken.setattr(cpu, "link", None)
        fit(u).block_until_ready()
    assert_allclose(fit(u), expected, rtol=0)


def test_a_program_keeps_few_kinds_and_any_that_is_held():
    doubling = Program("doubling", lambda x, build: x)
    held, dropped = doubling.jit_for({"held": 0}), weakref.ref(doubling.jit_for({"dropped": 0}))
    for i in range(program.KEPT):
        doubling.jit_for({i: 0})
    gc.collect()
    assert doubling.jit_for({"held": 0}) is held and dropped() is None


NEW_METRICS = """
import jaxasp as asp
def usage():
    status = dict(line.split(":") for line in open("/proc/self/status"))
    return int(status["VmRSS"].split()[0]) / 1000, len(open("/proc/self/maps").readlines())
for i in range(320):  # JAX's own caches are full after about 250
    metrics = {"power": lambda s, i=i: i * s.error**2}
    asp.monte_carlo(asp.LMS(), asp.SystemIdentification(2), 4, 10, metrics=metrics)
    first = usage() if i == 269 else first if i > 269 else None
megabytes, mappings = (after - before for after, before in zip(usage(), first))
assert megabytes < 15 and mappings < 30, (megabytes, mappings)
"""


@pytest.mark.slow
def test_the_programs_of_old_metrics_are_freed(monkeypatch):
    monkeypatch.setattr(batch.ADVANCE, "_latest", collections.deque(maxlen=1))
    counts = []
    for i in range(5):
        metrics = {"power": lambda s, i=i: i * s.error**2}
        asp.monte_carlo(asp.LMS(), asp.SystemIdentification(2), 4, 10, metrics=metrics)
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert counts[-1] <= counts[1]


@pytest.mark.slow
@pytest.mark.skipif("JAXASP_TEST_SEEDS" not in os.environ, reason="it is part of the wider search")
@pytest.mark.skipif(sys.platform != "linux", reason="it reads what Linux reports of the process")
def test_memory_levels_off_under_ever_new_metrics():
    subprocess.run([sys.executable, "-c", NEW_METRICS], check=True, timeout=600)


def test_a_grid_of_more_kinds_than_are_kept_compiles_each_once(compiled, monkeypatch):
    for each in batch.BEGIN, batch.ADVANCE:
        monkeypatch.setattr(each, "_latest", collections.deque(maxlen=1))
    sizes = sizing.Sizes(width=4, chunk=8, threads=1, tiles=2)
    monkeypatch.setattr(sizing, "choose", lambda *_: sizes)
    asp.monte_carlo(asp.LMS(), asp.grid(asp.SystemIdentification(2), taps=[11, 12, 13]), 12, 9)
    assert len(compiled) == len(set(compiled)) > 3
