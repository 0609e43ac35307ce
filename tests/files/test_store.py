"""Stored files. The fixtures were written by the release that introduced their version."""

import csv
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._core import archive

FIXTURES = Path(__file__).parent.parent / "fixtures"
ALGORITHMS = {"NLMS": asp.NLMS([0.1, 0.5]), "RLS": asp.RLS(0.99, 0.1)}
PROBLEM = asp.SystemIdentification(plant=[1, 0.5], ar=0.5, dtype="float64")
STUDY = {"steps": 20, "seed": 3, "every": 2, "record": ["excess_mse", "msd", "mean_weights"]}


def test_a_version_1_study_opens_whole_and_extends():
    stored = asp.load(FIXTURES / "study-v1.npz")
    assert (stored.trials, stored.steps, stored.seed) == (10, 20, 3)
    assert stored.settings["problem"]["plant"] == [1, 0.5] and stored.versions["jaxasp"] == "0.1.0"
    assert_array_equal(stored["NLMS"].settings["step_size"], [0.1, 0.5])
    extended = asp.monte_carlo(ALGORITHMS, PROBLEM, 16, resume=stored, **STUDY)
    for name, curves in asp.monte_carlo(ALGORITHMS, PROBLEM, 16, **STUDY).items():
        for curve in ("mse", "excess_mse_stderr", "msd", "mean_weights"):
            assert_allclose(getattr(extended[name], curve), getattr(curves, curve), 1e-9, 1e-15)


def test_a_version_1_filter_state_continues():
    u = np.sin(np.arange(40) ** 2)
    d = np.convolve(u, [1, 0.5])[:40] + 0.1 * np.cos(np.arange(40))
    state = asp.load(FIXTURES / "state-v1.npz")  # after 20 samples
    assert state.algorithm == asp.RLS(0.99, 0.1)
    fit, whole = (
        asp.adapt(state.algorithm, u[20:], d[20:], 2, state=state),
        asp.adapt(asp.RLS(0.99, 0.1), u, d, 2),
    )
    assert_allclose(fit.output, whole.output[20:])
    assert asp.RLS.inverse_correlation(state).shape == (2, 2)


def test_numpy_alone_reads_a_study(tmp_path):
    study = asp.load(FIXTURES / "study-v1.npz")
    asp.save(tmp_path / "copy", study)
    with np.load(tmp_path / "copy", allow_pickle=False) as file:
        assert json.loads(str(file["header"]))["names"] == ["NLMS", "RLS"]
        assert_array_equal(file["1/mse/mean"], study["RLS"].mse)


def test_the_state_of_a_users_filter_is_stored_without_its_class(tmp_path):
    class Mine(asp.LMS):
        pass

    asp.save(tmp_path / "state.npz", asp.adapt(Mine(0.5), [1], [2], 1).state)
    state = asp.load(tmp_path / "state.npz")
    assert state.algorithm is None
    assert asp.adapt(Mine(0.5), [1], [2], 1, state=state).weights == 1.5


def test_newer_and_foreign_files_are_refused(tmp_path):
    archive.write(tmp_path / "new.npz", {"format": "jaxasp study", "version": 4}, {})
    with pytest.raises(ValueError, match="Upgrade jaxasp"):
        asp.load(tmp_path / "new.npz")
    np.savez(tmp_path / "pickled.npz", header=np.array({}, object))
    with pytest.raises(ValueError, match="not saved by jaxasp"):
        asp.load(tmp_path / "pickled.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), archive.replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_csv_holds_every_digit_and_no_formula(tmp_path):
    study = asp.monte_carlo({'=SUM(1,"2")': asp.NLMS()}, PROBLEM, 16, **STUDY)
    asp.write_csv(tmp_path / "curves.csv", study)
    rows = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert {row["algorithm"] for row in rows} == {'\'=SUM(1,"2")'}
    assert [int(row["step"]) for row in rows] == list(range(0, 20, 2))
    assert [float(row["msd"]) for row in rows] == next(iter(study.values())).msd.tolist()


def test_version_1_estimator_states_continue(tmp_path):
    model, y = asp.LinearGaussian(0.9, 1, 1, 1, initial_mean=0, initial_cov=1), [1.0, 2, 3, 4]
    rest = asp.kalman_filter(model, y[2:], state=asp.load(FIXTURES / "kalman-v1.npz"))
    assert_allclose(rest.mean, asp.kalman_filter(model, y).mean[2:])  # it was saved after two steps

    # The particles' Philox draws differ by JAX version, so the stored cloud is weighed by hand.
    cloud = asp.load(FIXTURES / "particle-v1.npz")
    weights = np.exp(cloud.log_weights - (y[2] - cloud.particles[:, 0]) ** 2 / 2)
    rest = asp.particle_filter(model, y[2:], state=cloud)
    assert_allclose(rest.mean[0], weights @ cloud.particles / weights.sum())
    first = asp.particle_filter(model, y[:2], particles=8, key=jax.random.key(0))
    assert_array_equal(cloud.key, first.state.key)
    asp.save(tmp_path / "copy.npz", cloud)
    assert_array_equal(
        asp.particle_filter(model, y[2:], state=asp.load(tmp_path / "copy.npz")).mean, rest.mean
    )

    stacked = asp.load(FIXTURES / "stacked-v1.npz")  # x = 2, then x ← x + 3
    assert_allclose(stacked.update([1], 8).states, [[3], [7]])
