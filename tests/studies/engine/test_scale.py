"""Several devices, several hosts, and what can be known of a GPU without one."""

import functools
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from catalogue import FILTERS, each
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._core.pytree import cast
from jaxasp._execution import sizing
from jaxasp._execution.builder import Builder
from jaxasp._studies.engine import batch

WORKER = """
import sys, jax, jaxasp as asp
path, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    address, rank = cluster
    jax.distributed.initialize(address, 2, int(rank), cluster_detection_method="deactivate",
                               coordinator_bind_address=address, initialization_timeout=120)
problem = asp.SystemIdentification(taps=4, dtype="float32")
for trials in (700, 1001):
    study = asp.monte_carlo(asp.LMS([0.05, 50]), problem, trials, 100, checkpoint=path)
print(study.trials)
"""


def single_device():
    problem = asp.SystemIdentification(taps=4, dtype="float32")
    return asp.monte_carlo(asp.LMS([0.05, 50]), problem, 1001, 100)["LMS"]


def assert_same(curves, expected):
    assert curves.diverged.tolist() == [0, 1001]
    assert_allclose(curves.mse[0], expected.mse[0], rtol=1e-4)
    assert_allclose(curves.msd_stderr[0, 1:], expected.msd_stderr[0, 1:], rtol=1e-4)


def run_workers(*argument_lists):
    direct = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    commands = [[sys.executable, "-c", WORKER, *map(str, extra)] for extra in argument_lists]
    workers = [subprocess.Popen(c, stdout=subprocess.PIPE, env=direct) for c in commands]
    try:
        for worker in workers:
            assert worker.communicate(timeout=300)[0].split()[-1] == b"1001"
    finally:
        for worker in workers:
            worker.kill()


def test_three_devices_match_one(tmp_path):
    run_workers([tmp_path / "study.npz", 3])
    assert_same(asp.load(tmp_path / "study.npz")["LMS"], single_device())


def test_two_hosts_of_two_devices_match_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_workers(*([tmp_path / "study.npz", 2, address, rank] for rank in range(2)))
    assert_same(asp.load(tmp_path / "study.npz")["LMS"], single_device())


def test_an_accelerators_wide_batches_give_the_same_result(monkeypatch):
    expected = single_device()
    monkeypatch.setattr(sizing, "accelerator_memory", lambda device: 32 * sizing.MIB)
    assert_same(single_device(), expected)


@pytest.mark.parametrize("taps", [5, 32, 1024])
def test_an_accelerators_batch_is_wide_and_fits_its_memory(monkeypatch, taps):
    memory = 16 * 2**30
    monkeypatch.setattr(sizing, "accelerator_memory", lambda device: memory)
    footprint = sizing.Footprint(hot=4 * taps**2, held=4 * taps**2, per_step=24)
    width, chunk, *_ = sizing.choose(footprint, 10**9, 1000, 1, [None])
    assert memory / 64 < width * (footprint.held + chunk * footprint.per_step) <= memory / 8


def assert_fit_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "xla_cpu" not in text
    for product in re.findall(r"stablehlo\.(?:dot|convolution).*", text):
        assert product.count("HIGHEST") == 2, product


@functools.cache
def drawn(problem):
    return asp.replay(problem, 0, steps=240)


@pytest.mark.parametrize("name", each(FILTERS))
def test_every_filter_lowers_for_cuda_at_full_precision(name):
    algorithm = cast(FILTERS[name].algorithm, "float32")
    trial = drawn(asp.SystemIdentification(4, drift=1e-6, dtype="float32"))
    layout = batch.Layout(8, 240, 1, ("mse", "excess_mse", "msd", "mean_weights"), gaps=False)

    def study_and_stream(algorithm, trial):
        lanes = jax.vmap(lambda: (batch.initial(algorithm, trial), trial), 0, -1, axis_size=8)()
        study = batch.advance(
            algorithm, 0, 240, *lanes, np.ones(8, bool), layout=layout, build=Builder("lanes")
        )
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
        layout = batch.Layout(8, 8, 1, ("excess_mse", "msd"), gaps=False)
        carry = batch.begin(
            problem, np.uint32(0), indices, steps=8, layout=layout, build=Builder("lanes")
        )
        return batch.draw(problem, np.int32(0), carry, layout=layout, build=Builder("lanes"))

    problem = asp.SystemIdentification(4, dtype="float32", **settings)._for_steps(8)
    assert_fit_for_cuda(draw, problem, np.arange(8, dtype=np.uint32))
