"""A command and its function give the same numbers, names and notes."""

import argparse
import importlib
import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxasp as asp
from jaxasp._recordings.cancellation import streaming

soundfile = pytest.importorskip("soundfile")

ABOUT_FILES = {"file", "second", "input", "desired", "output", "weights", "float", "json", "help"}
ABOUT_FILES |= {
    "delimiter",
    "decimal",
    "encoding",
    "skip_rows",
    "resample",
    "sheet",
    "dtype",
    "channels",
}


def flags(keywords):
    words = (f"--{key.replace('_', '-')} {value}" for key, value in keywords.items())
    return " ".join(words).replace(" True", "")


def assert_same(outcome, result):
    for key, printed in outcome.report.items():
        value = getattr(result, key)
        if isinstance(value, float | np.ndarray):
            assert_allclose(value, printed, rtol=1e-12, err_msg=key)
        else:
            assert value == (tuple(printed) if key == "inputs" else printed), key
    said = [line.removeprefix("jaxasp: ") for line in outcome.err.splitlines()]
    assert list(result.notes) == [line for line in said if not line.startswith("saved")]


@pytest.mark.parametrize("name", ["identify", "cancel"])
def test_every_option_has_a_keyword(name):
    importlib.import_module(f"jaxasp._cli.{name}").configure(parser := argparse.ArgumentParser())
    options = {action.dest for action in parser._actions} - ABOUT_FILES
    assert options == set(list(inspect.signature(getattr(asp, name)).parameters)[2:])


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"taps": 3, "demean": True, "holdout": 0.5, "rate": 50.0},
        {"taps": 3, "forgetting": 0.99, "regularization": 2},
        {"taps": 3, "algorithm": "lms:leakage=0.01", "step_size": 0.05},
    ],
    ids=flags,
)
def test_identify(command, rng, keywords):
    u, noise = rng.normal(size=(2, 400))
    d = np.where(np.arange(400) % 10, signal.lfilter([1, 0.5], 1, u) + 0.1 * noise, np.nan)
    np.savez("a.npz", u=u, d=d)
    outcome = command(f"identify a.npz --input u --desired d --json {flags(keywords)}")
    assert_same(outcome, asp.identify(u, d, **keywords))


@pytest.mark.parametrize(
    "keywords", [{"taps": 2}, {"taps": 2, "delay": -1, "forgetting": 0.9}], ids=flags
)
def test_cancel_on_a_table(command, rng, keywords):
    u, noise = rng.normal(size=(2, 1000))
    np.savez("a.npz", u=u, d=(d := u + 0.1 * noise))
    outcome = command(f"cancel a.npz --input u --desired d -o out.npy --json {flags(keywords)}")
    assert_same(outcome, result := asp.cancel(u, d, **keywords))
    assert_array_equal(result.cleaned, np.load("out.npy"))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_cancel_on_audio(command, rng, monkeypatch, dtype):
    monkeypatch.setattr(streaming, "CHUNK", 8192)
    far = rng.normal(0, 0.1, 20_000)
    soundfile.write("far.wav", far, 16_000)
    soundfile.write("near.wav", np.pad(far, (900, 0))[:20_100] / 2, 16_000)
    outcome = command("cancel far.wav near.wav -o out.npy --taps 512 --json")
    arrays = (soundfile.read(name, dtype=dtype)[0] for name in ("far.wav", "near.wav"))
    assert_same(outcome, result := asp.cancel(*arrays, 512, rate=16_000))
    assert_array_equal(result.cleaned, np.load("out.npy"))
