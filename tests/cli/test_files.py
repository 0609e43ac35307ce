"""What the commands make of columns of times, and how they treat the files that they write."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy import signal

soundfile = pytest.importorskip("soundfile")

PLANT, N = [1, 0.5, -0.25], np.arange(400)
U = np.random.default_rng(0).normal(size=400)
D = signal.lfilter(PLANT, 1, U)
FIT = "--taps 3 --json"


def write(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def test_two_signals_beside_the_time_need_no_option(command):
    write("a.csv", "Time (ms),u,d", N / 2, U, D)
    report = command(f"identify a.csv {FIT}").report
    assert_allclose(report["weights"], PLANT, atol=1e-5)
    assert report["rate"] == 2000
    given = command(f"identify a.csv --rate 100 {FIT}")
    assert given.report["rate"] == 100 and "the rate is 2000 Hz" in given.err
    assert "counts time" in command(f"identify a.csv --input 1 --desired d {FIT}").err


def test_one_signal_beside_the_time_needs_a_second_file(command):
    write("u.csv", "time,u", N / 50, U)
    write("d.csv", "time,d", N / 50, D)
    assert command("identify u.csv").refused("Give a second file")
    result = command(f"identify u.csv d.csv {FIT}")
    assert_allclose(result.report["weights"], PLANT, atol=1e-5)
    assert result.report["rate"] == 50 and "as seconds" in result.err


def test_files_that_start_apart_get_a_warning(command):
    write("u.csv", "time,u", N / 50, U)
    write("d.csv", "time,d", N / 50 + 0.2, D)
    assert "starts 0.2 s after the input" in command(f"identify u.csv d.csv {FIT}").err


def test_dropped_rows_are_missing_samples_once_resampled(command):
    write("a.csv", "t,u,d", *(np.delete(x, 50) for x in (N / 100, U, D)))
    assert "1 row was dropped" in command(f"identify a.csv {FIT}").err
    report = command(f"identify a.csv --resample {FIT}").report
    assert (report["samples"], report["missing"]) == (400, 1)


def test_the_rate_of_a_scope_calls_for_no_echo_canceller(command):
    write("a.csv", "t,u,d", N * 1e-9, U, D)
    report = command("cancel a.csv -o out.csv --json").report
    assert (report["algorithm"], report["taps"], report["rate"]) == ("rls", 16, 1e9)
    assert command("cancel a.csv --rate 5e9 -a rls --taps 2 -o out.wav").refused("up to 2 GHz")


def test_two_rates_in_one_file(command):
    u = signal.resample_poly(U, 2, 1)
    scipy.io.savemat("a.mat", {"a": {"x": u, "fs": 200}, "b": {"x": u[::2] / 2, "fs": 100}})
    result = command(f"identify a.mat {FIT}")
    assert "resampling a.x from 200 Hz to the 100 Hz of b.x" in result.err
    assert_allclose(result.report["weights"], [0.5, 0, 0], atol=0.02)


def test_one_of_two_files_may_be_raw(command):
    U.astype(">f4").tofile("u.bin")
    np.save("d.npy", D)
    report = command(f"identify u.bin d.npy --dtype >f4 {FIT}").report
    assert_allclose(report["weights"], PLANT, atol=1e-5)


@pytest.mark.skipif(os.name != "posix", reason="needs the modes and limits of POSIX")
@pytest.mark.parametrize("name", ["out.csv", "out.npy", "out.wav", "out.flac"])
def test_an_old_output_keeps_its_mode_and_outlasts_a_failure(command, name):
    import resource

    soundfile.write("a.wav", np.tile(np.c_[U, D[::-1]], (20, 1)) / 8, 1000)
    line, old = f"cancel a.wav -o {name}", Path(name)
    old.write_text("old")
    old.chmod(0o444)
    assert command(line).refused(f"{name}: it is read-only")
    old.chmod(0o640)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))  # fails as a full disk does
    try:
        result = command(line)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.refused(f"{name}: File too large") and old.read_text() == "old"
    assert command(line).code == 0 and old.stat().st_size > 4000
    assert stat.S_IMODE(old.stat().st_mode) == 0o640 and len(os.listdir()) == 2
