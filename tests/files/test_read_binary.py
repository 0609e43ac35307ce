"""Audio, NumPy and MATLAB files."""

import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._files.reading import recording

soundfile = pytest.importorskip("soundfile")


def test_every_wav_format(data):
    paths = list(data.glob("wav_formats/*.wav"))
    assert paths
    for path in paths:
        expected, rate = soundfile.read(path, always_2d=True)
        signals = asp.read_signals(path)
        assert_array_equal(signals.samples, expected)
        assert signals.rate == rate


def test_flac_is_known_by_its_content(tmp_path, rng):
    samples = rng.uniform(-1, 1, (100, 2))
    soundfile.write(tmp_path / "take.dat", samples, 8000, "PCM_24", format="FLAC")
    right = asp.read_signals(tmp_path / "take.dat", "Right").samples
    assert_allclose(right, samples[:, 1:], atol=1e-6)


def test_a_cut_wav_is_mentioned_and_a_broken_one_refused(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.zeros(1000), 8000)
    path.write_bytes(path.read_bytes()[:1044])
    with pytest.warns(UserWarning, match="ends after 500 samples"):
        asp.read_signals(path)
    path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(ValueError, match=r"a\.wav is not audio"):
        asp.read_signals(path)
    soundfile.write(path, [0, np.nan], 8000, "FLOAT")
    with pytest.raises(ValueError, match="sample 2: channel 1 has no value"):
        asp.read_signals(path)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_variables_by_name(tmp_path, rng, suffix):
    u, d, path = rng.normal(size=(30, 2)), 1j * rng.normal(size=30), tmp_path / f"a.{suffix}"
    variables = {"u": u, "d": d, "Fs": 250, "note": "text", "short": np.ones(3)}
    scipy.io.savemat(path, variables) if suffix == "mat" else np.savez(path, **variables)
    signals = asp.read_signals(path, ["u", "D", "u:2"])
    assert_array_equal(signals.samples, np.column_stack([u, d, u[:, 1]]))
    assert (signals.rate, signals.names) == (250, ("u:1", "u:2", "d", "u:2"))
    with pytest.raises(ValueError, match="d has 30, short has 3"):
        asp.read_signals(path, ["d", "short"])
    with pytest.raises(ValueError, match="note does not hold"):
        asp.read_signals(path, "note")


def test_structs_records_integers_and_rows(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"u": [1, 2], "d": [3, 4]}})
    assert asp.read_signals(tmp_path / "a.mat", "run.d").samples.tolist() == [[3], [4]]
    np.save(path := tmp_path / "a.npy", np.array([(1, 2), (3, 4)], [("u", "i2"), ("d", "f4")]))
    assert asp.read_signals(path, "u").samples.dtype == np.float64
    np.save(path, np.arange(200).reshape(2, 100))
    with pytest.warns(UserWarning, match="each row is one signal"):
        assert_array_equal(asp.read_signals(path, 2).samples[:, 0], np.arange(100, 200))


class Loud:
    def __reduce__(self):
        return print, ("unpickled",)


def test_nothing_is_unpickled(tmp_path, capsys):
    objects = np.array([Loud()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", u=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="pickle"):
            asp.read_signals(path)
    assert not capsys.readouterr().out


def test_other_files_get_a_remedy(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    (tmp_path / "b.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    np.save(tmp_path / "c.npy", np.zeros((2, 3, 4)))
    (tmp_path / "d.npy").write_bytes((tmp_path / "c.npy").read_bytes()[:-9])
    remedies = {"a.xlsx": "CSV", "b.mat": "-v7", "c.npy": "shape", "d.npy": "cut short"}
    for name, words in remedies.items():
        with pytest.raises(ValueError, match=f"{name}.*{words}"):
            asp.read_signals(tmp_path / name)


def test_an_archive_is_sized_before_it_is_unpacked(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", u=np.zeros(2**18))
    monkeypatch.setattr(recording.check_fits, "__defaults__", (2**20,))
    monkeypatch.delattr(np, "load")
    with pytest.raises(ValueError, match="needs 2 MB, and the limit is 1 MB"):
        asp.read_signals(tmp_path / "a.npz")
