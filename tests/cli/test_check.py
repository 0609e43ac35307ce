"""``jaxasp check``."""

import pytest
from jax import lax

from jaxasp import particle_filter
from jaxasp._execution import compiler
from jaxasp._filters.catalogue import built_in
from jaxasp._filters.gradient.lms import LMS
from jaxasp._testing import device, references


@pytest.fixture(autouse=True)
def _few_trials(monkeypatch):
    monkeypatch.setattr(device, "_TIMED_ON_A_CPU", 1024)


@pytest.fixture
def only(monkeypatch):
    def choose(make):
        monkeypatch.setattr(device, "FAMILIES", {"gradient": (make, references.lms, (0.04,))})

    return choose


@pytest.mark.slow
def test_every_family_passes(command):
    outcome = command("check --json")
    studies = outcome.report["studies"]
    assert outcome.code == 0 and outcome.report["passed"], studies
    folders = {kind.__module__.split(".")[2] for kind in built_in().values()}
    assert {study["family"].replace(" ", "_") for study in studies} == folders
    assert all(study["error"] < 1e-4 and study["updates_per_second"] > 0 for study in studies)
    assert (
        outcome.report["devices"][0]["platform"] == "cpu" and "jaxlib" in outcome.report["versions"]
    )


def test_a_slightly_wrong_result_fails(command, only):
    only(lambda step_size: LMS(step_size * 1.001))
    outcome = command("check")
    assert outcome.code == 1 and "FAIL" in outcome.out and "MSE is off by" in outcome.out


def test_an_error_is_a_failure_with_its_reason(command, only, monkeypatch):
    def broken(*args, **options):
        raise RuntimeError("no kernel image")

    only(LMS)
    monkeypatch.setattr(device, "monte_carlo", broken)
    outcome = command("check --json")
    assert outcome.code == 1 and "no kernel image" in outcome.report["studies"][0]["reason"]


@pytest.mark.slow
def test_a_fast_form_that_is_broken_is_a_failure(command, only, monkeypatch):
    def broken(*_):
        raise RuntimeError("no such instruction")

    only(type("Uncompiled", (LMS,), {}))
    monkeypatch.setattr(compiler, "source_of", broken)
    outcome = command("check")
    assert outcome.code == 1 and "no such instruction" in outcome.out and "right" in outcome.out


def test_a_users_product_in_a_short_format_is_a_failure(command, only, monkeypatch):
    def as_tf32(model, *arguments, **options):
        moved = lambda key, x: lax.reduce_precision(model.sample_transition(key, x), 8, 10)  # noqa: E731
        return particle_filter(model.replace(sample_transition=moved), *arguments, **options)

    only(LMS)
    monkeypatch.setattr(device, "particle_filter", as_tf32)
    outcome = command("check --json")
    assert outcome.code == 1 and "float32's precision" in outcome.report["product"]["reason"]


@pytest.mark.parametrize("has_a_driver", [False, True])
def test_an_unused_gpu_is_pointed_out(command, only, monkeypatch, tmp_path, has_a_driver):
    only(LMS)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(device, "_DRIVER_FILES", [tmp_path / ("" if has_a_driver else "none")])
    outcome = command("check")
    assert outcome.code == 0 and "All passed" in outcome.out
    assert ("NVIDIA driver is present, but JAX is using the CPU" in outcome.out) == has_a_driver
