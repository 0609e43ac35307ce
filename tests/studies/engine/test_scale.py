"""Several devices, several hosts, and what can be known of a GPU without one."""

import os
import socket
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution.scheduling import sizing

WORKER = """
import sys, jax, jaxasp as asp
from jaxasp._execution.scheduling import sizing
path, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    address, rank = cluster
    sizing.cores = lambda: 2 + 14 * int(rank)  # so that the hosts want unlike batches
    jax.distributed.initialize(address, 2, int(rank), cluster_detection_method="deactivate",
                               coordinator_bind_address=address, initialization_timeout=120)
problem = asp.SystemIdentification(taps=4, dtype="float32")
more = {"quantiles": True, "per_trial": True}
for trials in (700, 1001):
    study = asp.monte_carlo(asp.LMS([0.05, 50]), problem, trials, 100, checkpoint=path, **more)
jax.config.update("jax_enable_x64", True)  # the sums are made in the precision of the data
model = asp.LinearGaussian(0.9, 1, 1, 1, initial_mean=0, initial_cov=1)
scores = asp.compare_estimators({"KF": asp.kalman_filter}, model, 70, 5)["KF"]
assert len(set(scores.trial_mse)) == 70
assert abs(scores.trial_mse.mean() - (scores.rmse**2).mean()) < 1e-9
print(study.trials)
"""


def single_device():
    problem = asp.SystemIdentification(taps=4, dtype="float32")
    return asp.monte_carlo(asp.LMS([0.05, 50]), problem, 1001, 100, quantiles=True, per_trial=True)[
        "LMS"
    ]


def assert_same(curves, expected):
    assert curves.diverged.tolist() == [0, 1001]
    assert_allclose(curves.per_trial["mse"][0], expected.per_trial["mse"][0], rtol=1e-3)
    assert_allclose(curves.quantile("msd", 0.5)[0], expected.quantile("msd", 0.5)[0], rtol=0.01)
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


@pytest.mark.slow
def test_three_devices_match_one(tmp_path):
    run_workers([tmp_path / "study.npz", 3])
    assert_same(asp.load(tmp_path / "study.npz")["LMS"], single_device())


@pytest.mark.slow
def test_two_unlike_hosts_of_two_devices_match_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_workers(*([tmp_path / "study.npz", 2, address, rank] for rank in range(2)))
    assert_same(asp.load(tmp_path / "study.npz")["LMS"], single_device())


def test_an_accelerators_wide_batches_give_the_same_result(monkeypatch):
    expected = single_device()
    monkeypatch.setattr(sizing, "accelerator_memory", lambda device: 32 * sizing.MIB)
    assert_same(single_device(), expected)
