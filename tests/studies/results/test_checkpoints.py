import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._core.describe import difference
from jaxasp._studies.results import storage

PROBLEM = asp.SystemIdentification(taps=4, dtype="float32")
LONG_STUDY = """
import signal, sys, jaxasp as asp
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    asp.monte_carlo(asp.NLMS([0.1, 0.5]), asp.SystemIdentification(taps=4, dtype="float32"),
                    10**9, 300, checkpoint=sys.argv[1], checkpoint_seconds=0)
except asp.StudyInterrupted as stopped:
    print(stopped.study.trials)
"""


def study(trials, algorithm=None, problem=PROBLEM, **options):
    return asp.monte_carlo(algorithm or asp.NLMS([0.1, 0.5]), problem, trials, 300, **options)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_process_resumes_to_the_unbroken_result(tmp_path, stop):
    path = tmp_path / "study.npz"
    with subprocess.Popen(
        [sys.executable, "-c", LONG_STUDY, path], stdout=subprocess.PIPE
    ) as child:
        try:
            while child.poll() is None and not path.exists():
                time.sleep(0.02)
            time.sleep(0.1)
            child.send_signal(stop)
            printed = child.communicate(timeout=120)[0]
        finally:
            child.kill()
    done = asp.load(path).trials
    if stop == signal.SIGINT:
        assert int(printed) == done
    resumed, unbroken = study(done + 500, checkpoint=path), study(done + 500)
    assert asp.load(path).trials == resumed.trials == done + 500
    assert_allclose(resumed["NLMS"].msd, unbroken["NLMS"].msd, rtol=1e-5)
    assert_allclose(resumed["NLMS"].mse_stderr, unbroken["NLMS"].mse_stderr, rtol=1e-5)


def test_resuming_starts_from_the_stored_sums_and_is_exact(tmp_path, monkeypatch):
    path, write, saves = tmp_path / "study.npz", storage.write_study, []

    def fail_on_the_third(path, study):
        saves.append(study.trials)
        if len(saves) == 3:
            raise OSError("disk full")
        write(path, study)

    monkeypatch.setattr(storage, "write_study", fail_on_the_third)
    with pytest.raises(OSError, match="disk full"):
        study(8192, checkpoint=path, checkpoint_seconds=0)
    resumed = study(8192, checkpoint=path, checkpoint_seconds=0)
    assert saves[3] == saves[2] > saves[1]
    assert_array_equal(resumed["NLMS"].mse, study(8192)["NLMS"].mse)


def test_a_finished_study_extends_from_any_trial_count():
    extended, whole = study(500, resume=study(201)), study(500)
    assert_allclose(extended["NLMS"].mse, whole["NLMS"].mse, rtol=1e-5)
    assert_array_equal(study(500, resume=whole)["NLMS"].mse, whole["NLMS"].mse)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"algorithm": asp.NLMS([0.1, 0.6])}, "algorithms.NLMS.step_size"),
        ({"algorithm": [asp.NLMS([0.1, 0.5]), asp.LMS()]}, "algorithms is"),
        ({"problem": PROBLEM.replace(snr_db=20)}, "problem.snr_db"),
        ({"record": ["mse"]}, "record"),
        ({"trials": 100}, "already has 200 trials"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_kept(tmp_path, change, message):
    path = tmp_path / "study.npz"
    study(200, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"study.npz.*{message}"):
        study(**{"trials": 400} | change, checkpoint=path)
    assert path.read_bytes() == before


def test_a_setting_that_an_older_file_lacks_must_be_unset():
    stored = {"problem": {"type": "SystemIdentification", "taps": 2}}
    newer = stored["problem"] | {"noise": None}
    assert difference(stored, {"problem": newer, "quantiles": False}) is None
    assert "quantiles" in difference(stored, {"problem": newer, "quantiles": True})
    assert "problem.noise" in difference(stored, {"problem": newer | {"noise": {"type": "Noise"}}})


def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.npz"
    study(200, checkpoint=path)
    good = path.read_bytes()
    flipped = np.frombuffer(good, np.uint8) ^ (np.arange(len(good)) == len(good) // 2)
    for damaged in (b"", good[:-30], flipped.astype(np.uint8).tobytes()):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"study\.npz is damaged"):
            study(400, checkpoint=path)
        assert path.read_bytes() == damaged
