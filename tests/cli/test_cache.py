"""The commands' cache of compiled programs."""

import os
import subprocess
import sys

import numpy as np
import pytest

from jaxasp._cli import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv(cache.VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxasp" / "programs"


def names(folder):
    return {path.name for path in folder.glob("*-cache")}


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_damage_does_no_harm(folder, tmp_path):
    u = np.random.default_rng(0).normal(size=50)
    np.savetxt(tmp_path / "run.txt", np.c_[u, 2 * u + np.sin(np.arange(50))])

    def run(*flags):
        choices = "--taps=2", "--input=1", "--desired=2"
        command = [sys.executable, "-m", "jaxasp", "identify", tmp_path / "run.txt", "--json"]
        done = subprocess.run([*command, *choices, *flags], capture_output=True, timeout=200)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout

    expected = run("--no-cache")
    assert not folder.exists()
    assert run() == expected and names(folder)
    written = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert run() == expected
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == written
    for path in folder.glob("*-cache"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run() == expected and all(map(cache._is_intact, folder.glob("*-cache")))


def test_only_entries_whose_checksums_hold_are_kept(folder):
    assert cache._ready_folder() == folder
    for name in ("sound", "flipped"):
        (folder / f"{name}-cache").write_bytes(b"code")
    cache._seal(folder)
    (folder / "flipped-cache").write_bytes(b"cade")
    (folder / "unfinished-cache").write_bytes(b"co")
    cache._ready_folder()
    assert names(folder) == {"sound-cache"}


def test_the_oldest_entries_go_when_it_is_full(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    cache._ready_folder()
    for age in range(4):
        (path := folder / f"{age}-cache").write_bytes(bytes(10))
        os.utime(path, (100 - age, 100 - age))
    cache._seal(folder)
    assert names(folder) == {"0-cache", "1-cache"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_reach_is_not_used(folder):
    assert cache._ready_folder().stat().st_mode & 0o777 == 0o700
    folder.chmod(0o770)
    assert cache._ready_folder() is None


def test_it_is_off_where_it_is_turned_off_or_cannot_be_made(folder, monkeypatch, tmp_path):
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert cache._ready_folder() is None and not folder.exists()
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "file"))
    assert cache._ready_folder() is None
