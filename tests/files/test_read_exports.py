"""The layouts and kinds of file that instruments and other programs write."""

import datetime
import json
import sys
import tarfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._files.reading import recording, workbook
from jaxasp._files.reading.dialect import Dialect
from jaxasp._files.reading.kinds import open_recording

hdf5storage = pytest.importorskip("hdf5storage")
openpyxl = pytest.importorskip("openpyxl")
soundfile = pytest.importorskip("soundfile")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VALUES = np.random.default_rng(0).normal(size=(60, 2)).round(3)


def rows(form):
    return "".join(form.format(u=u, d=d, n=n, t=n / 100) + "\n" for n, (u, d) in enumerate(VALUES))


def beside(settings, body):
    lines = body.splitlines()
    return "\n".join(f"{a},,{b}" for a, b in zip(settings + [","] * 60, lines, strict=False))


LVM = "Version\t2\n***End***\t\n\t\nSamples\t60\t60\t\nDelta_X\t0.01\t0.01\t\n***End***\t\t\t\n"
LAYOUTS = {
    "stamped": (rows("10:00:{t:06.3f} -> {u},{d}"), 100, None),
    "stamped, with a header": (
        "10:00:00.000 -> a,b\n" + rows("10:00:{t:06.3f} -> {u},{d}"),
        100,
        "ab",
    ),
    "stamped in brackets": (rows("[2024-01-01 10:00:{t:06.3f}] {u};{d}"), 100, None),
    "stamped, with spaces": (rows("10:00:{t:06.3f} -> {u} {d}"), 100, None),
    "labelled": ("Booting\n" + rows("a:{u},b:{d}"), None, "ab"),
    "labelled with spaces": (rows("a = {u}, b = {d}"), None, "ab"),
    "labelled with a time": (rows("ms={n}\ta={u}\tb={d}"), 1000, "ab"),
    "labelled with units": (rows("t={n}ms a={u}V b={d}V"), 1000, ["a (V)", "b (V)"]),
    "labelled apart": (rows("millis: {n}\ta: {u}\tb: {d}"), 1000, "ab"),
    "the time again for each signal": (rows("{t} {u} {t} {d}"), 100, None),
    "a note beside": ("a,b,,\n" + rows("{u},{d},,").replace(",,", ",Gain,2", 1), None, "ab"),
    "stamped and labelled": (rows("10:00:{t:06.3f} -> a:{u} b:{d}"), 100, "ab"),
    "settings for each channel": (LVM + "X_Value\ta\tb\tComment\n" + rows("\t{u}\t{d}"), 100, "ab"),
    "and a column of times": (LVM + "X_Value\ta\tb\tComment\n" + rows("{t}\t{u}\t{d}"), 100, "ab"),
    "settings in the header": (
        "X,a,b,Start,Increment,\nSequence,Volt,Volt,-0.1,1e-2\n" + rows("{n},{u},{d},"),
        100,
        "ab",
    ),
    "numbers for names": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t},{u},{d}"), 100, "12"),
    "settings beside": (
        beside(["Points,60", "Gain,2", ",", "Unit,V"], rows("{t},{u},{d},")),
        100,
        None,
    ),
}


@pytest.mark.parametrize("kind", LAYOUTS)
def test_a_layout_gives_its_signals_rate_and_names(read, kind):
    content, rate, names = LAYOUTS[kind]
    signals = read(content, time=False)
    assert_array_equal(signals.samples, VALUES)
    assert signals.rate == rate and (names is None or signals.names == tuple(names))


def test_numbers_that_say_what_they_are_are_settings(read):
    top = "* Response\n60 // Length\n2e-5 // Sample interval (seconds)\n* Data start\n"
    signals = read(top + rows("{u}"))
    assert_array_equal(signals.samples, VALUES[:, :1])
    assert signals.rate == 50_000
    with pytest.warns(UserWarning, match="lines 2 to 3 as settings"):
        read(top + rows("{u}") + "1.5\n")


def test_a_stamp_moves_no_value_and_a_cut_last_line_is_mentioned(read):
    with pytest.warns(UserWarning, match="skipped the footer from line 61"):
        second = read(LAYOUTS["stamped"][0] + "10:00:00.600 -> 0.", 2)
    assert_array_equal(second.samples, VALUES[:, 1:])


def test_a_formula_with_no_value_is_mentioned(tmp_path):
    with pytest.warns(UserWarning, match="formulas with no saved value"):
        asp.read_signals(book(tmp_path / "a.xlsx", a=[[1.5, "=A1"], [2.5, "=A2"]]))


def test_labels_that_change_are_refused(read):
    with pytest.raises(ValueError, match=r"line \d+: .*one line"):
        read(rows("a:{u}\nb:{d}"))
    with pytest.raises(ValueError, match="line 61"):
        read(rows("a:{u},b:{d}") + "b:1,a:2\n" + rows("a:{u},b:{d}"))


def test_a_number_that_is_also_a_name_is_pointed_out(read):
    with pytest.warns(UserWarning, match="1 means column 1 .* For that, give 2"):
        read(LAYOUTS["numbers for names"][0], 1)


def test_the_exports_of_instruments(data):
    rates = dict.fromkeys(["arduino_ts.txt", "keysight.csv", "lv_nox.lvm", "rigol.csv"], 1000)
    rates |= {"tek_tbs_CH1.csv": 1000, "rew.txt": 48_000, "octave_fs.mat": 8000}
    u = np.loadtxt(data / "exports/keysight.csv", delimiter=",", skiprows=2)[:, 1]
    for name in [*rates, "arduino_label.txt", "octave.mat"]:
        samples, rate, _ = asp.read_signals(data / "exports" / name, time=False)
        assert rate == rates.get(name)
        assert_array_equal(samples[:, 0], u)
        if name not in ("tek_tbs_CH1.csv", "rew.txt", "octave_fs.mat"):
            assert_allclose(samples[:, 1], np.convolve(u, [0, 0.5, -0.25])[:200], atol=1e-5)


OCTAVE = """# Created by Octave 9.2.0
# name: note
# type: sq_string
# elements: 1
# length: 3
1 2


# name: run
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: fs
# type: scalar
250


# name: m
# type: int16 matrix
# ndims: 2
 3 2
  1
  5
  3
  4
  2
  6


# name: z
# type: complex matrix
# rows: 1
# columns: 3
 (1,2) (NA,0) (0,-1e-05)


# name: r
# type: double_range
# base, limit, increment
3 1 -1
"""


def test_the_text_format_of_octave(read):
    samples, rate, names = read(OCTAVE, missing=True)
    assert (rate, names) == (250, ("run.m:1", "run.m:2", "z", "r"))
    assert_array_equal(samples, [[1, 4, 1 + 2j, 3], [5, 2, np.nan, 2], [3, 6, -1e-5j, 1]])
    with pytest.raises(ValueError, match="variable z is damaged"):
        read(OCTAVE.replace(" (NA,0)", ""))


def test_matlab_7_3_reads_as_version_7_does(tmp_path):
    variables = {"run": {"x": VALUES, "fs": 250.0}, "z": VALUES @ [1, 1j], "note": "some words"}
    scipy.io.savemat(old := tmp_path / "old.mat", variables)
    hdf5storage.savemat(str(new := tmp_path / "new.mat"), variables)
    first, second = asp.read_signals(old), asp.read_signals(new)
    assert_array_equal(second.samples, first.samples)
    assert second[1:] == first[1:] == (250, ("run.x:1", "run.x:2", "z"))


def book(path, **sheets):
    made = openpyxl.Workbook()
    for name, content in sheets.items():
        page = made.create_sheet(name)
        for row in content:
            page.append(row)
    made.save(path)
    return path


@pytest.mark.parametrize("start", [datetime.datetime(2024, 1, 1), datetime.timedelta(hours=30)])
def test_a_workbook(tmp_path, start):
    body = [[start + datetime.timedelta(seconds=n / 4), *row] for n, row in enumerate(VALUES)]
    path = book(tmp_path / "a.xlsx", Run=[["Bench 3"], [], ["When", "u", "d"], *body], Other=[[7]])
    with pytest.warns(UserWarning, match=r"read the sheet 'Run'\. For 'Other', give --sheet"):
        samples, *rest = asp.read_signals(path)
    assert_array_equal(samples, VALUES)
    assert rest == [4, ("u", "d")]
    assert [asp.read_signals(path, sheet=x).samples.item() for x in ("other", 3)] == [7, 7]
    with pytest.raises(ValueError, match=r"no sheet 'x'\. It has 'Sheet', 'Run'"):
        asp.read_signals(path, sheet="x")


@pytest.mark.parametrize("dtype", ["int16", ">i4", "float32", "complex128", "cu8", "ci16"])
def test_raw_samples(tmp_path, dtype):
    counts = np.arange(120).reshape(-1, 2)
    counts.astype({"cu8": "u1", "ci16": "<i2"}.get(dtype, dtype)).tofile(path := tmp_path / "a.bin")
    expected = counts @ [[1], [1j]] if dtype in ("cu8", "ci16") else counts
    samples = asp.read_signals(path, dtype=dtype, channels=expected.shape[1]).samples
    assert_array_equal(samples, expected)
    with pytest.raises(ValueError, match="no whole number of samples"):
        asp.read_signals(path, dtype=dtype, channels=7)
    with pytest.raises(ValueError, match="give their --dtype"):
        asp.read_signals(path)


def sigmf_pair(folder, datatype, values, channels=1, captures=({"core:sample_start": 0},), **more):
    facts = {"datatype": datatype, "sample_rate": 2e6, "num_channels": channels, "version": "1.2.0"}
    facts = {f"core:{name}": value for name, value in (facts | more).items()}
    meta = {"global": facts, "captures": captures, "annotations": []}
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    values.tofile(folder / "a.sigmf-data")
    with tarfile.open(folder / "b.sigmf.gz", "w:gz") as archive:
        for kind in "meta", "data":
            archive.add(folder / f"a.sigmf-{kind}", f"b/b.sigmf-{kind}")
    return [folder / name for name in ("a.sigmf-meta", "a.sigmf-data", "b.sigmf.gz")]


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(
    ("datatype", "dtype", "scale"),
    [("cf64_le", "<f8", 1), ("ci16_be", ">i2", 2**-15), ("rf32_le", "<f4", 1)],
)
def test_sigmf(tmp_path, datatype, dtype, scale, channels):
    stored = (1000 * VALUES + 1 / 3).astype(dtype)
    expected = scale * (stored @ [1, 1j] if datatype[0] == "c" else stored)
    for path in sigmf_pair(tmp_path, datatype, stored, channels):
        samples, rate, _ = asp.read_signals(path)
        assert_array_equal(samples, expected.reshape(-1, channels))
        assert rate == 2e6


@pytest.mark.parametrize("offset", [0, 5000])
def test_sigmf_with_headers_between_its_captures_keeps_every_bit(rng, tmp_path, offset):
    stored = rng.integers(2**32, size=(60, 2)).astype("<u4")
    parts = b"abc", stored[:25].tobytes(), b"12345", stored[25:].tobytes(), b"end"
    captures = [
        {"core:sample_start": offset + start, "core:header_bytes": size}
        for start, size in [(0, 3), (25, 5)]
    ]
    content = np.frombuffer(b"".join(parts), np.uint8)
    for path in sigmf_pair(
        tmp_path, "ru32_le", content, 2, captures, trailing_bytes=3, offset=offset
    ):
        with pytest.warns(match="2 captures"):
            assert_array_equal(asp.read_signals(path).samples, stored / 2**31 - 1)


@pytest.mark.parametrize(
    "form", ["AIFF", "NIST", "VOC", "IRCAM", "PAF", "PVF", "AVR", "W64", "CAF"]
)
def test_audio_is_known_by_its_content(tmp_path, form):
    samples = np.round(VALUES * 2**12) / 2**15
    soundfile.write(tmp_path / "take.1", samples, 8000, "PCM_16", format=form)
    found = asp.read_signals(tmp_path / "take.1")
    assert_array_equal(found.samples, samples)


@pytest.mark.parametrize("name", ["caffeine", "FORMULA", "RIFF", "ID3"])
def test_a_table_whose_first_name_begins_as_audio_does(read, name):
    assert read(f"{name},d\n" + rows("{u},{d}")).names == (name, "d")


@pytest.mark.parametrize(("form", "kind"), [("OGG", "VORBIS"), ("MP3", None), ("WAV", "GSM610")])
def test_compressed_audio_gives_the_same_samples_in_any_order(rng, tmp_path, form, kind):
    with soundfile.SoundFile(path := tmp_path / "a.wav", "w", 16000, 1, kind, format=form) as file:
        for block in np.array_split(0.1 * rng.normal(size=470_356), 100):
            file.write(block)
    whole = soundfile.read(path, always_2d=True)[0]
    source = open_recording(path, Dialect()).source([0])
    for start in [len(whole) - 3000, *rng.integers(len(whole) - 3000, size=12)]:
        assert_allclose(source.read(start, start + 3000), whole[start : start + 3000], atol=1e-6)


def test_a_matrix_market_file_is_read_if_dense_and_refused_if_sparse(tmp_path):
    scipy.io.mmwrite(tmp_path / "dense.mtx", VALUES)
    assert_array_equal(asp.read_signals(tmp_path / "dense.mtx").samples, VALUES)
    scipy.io.mmwrite(tmp_path / "sparse.mtx", scipy.sparse.coo_array(VALUES))
    with pytest.raises(ValueError, match="Matrix Market's coordinate format"):
        asp.read_signals(tmp_path / "sparse.mtx")


@pytest.mark.parametrize(
    ("top", "form"),
    [
        ('"TOA5","x"\n"TIMESTAMP","RECORD","u","d"\n"TS","RN","mV","Deg C"\n"","","Avg","Avg"', 0),
        ("Time,u,d\ns,kPa,l/min\n,Max,Smp", "{t},{u},{d}"),
        ("Time,u,d\ns,bar,V\nSmp,Avg,Avg", "{t},{u},{d}"),
        ("Time,u,d\nhours,ft,cfs", "{t},{u},{d}"),
        ("# time u d\n# recorded on Monday", "{t} {u} {d}"),
        ("Zeit,u,d\nms,ft,cfs", "{t},{u},{d}"),
        ("T,u,d\ns,ft,cfs", "{t},{u},{d}"),
        ("# timestamp u d\n# recorded on Monday", "{t} {u} {d}"),
        ("# Time (s),u,d\n# bench,by,Ann", "{t},{u},{d}"),
        ("# t u d\n# ms V V", "{t} {u} {d}"),
        ("# Start time,10:00\n# u,d", "{u},{d}"),
        ("# T = 25\n# t u d\n# T = 26", "{t} {u} {d}"),
        ("# Labels:= u\td", "{u}\t{d}"),
        ("% columns: u d\n% units: V V", "{u} {d}"),
        ("# Fields = u, d", "{u},{d}"),
    ],
)
def test_names_above_units_and_kinds_or_after_a_label(read, top, form):
    found = read(f"{top}\n" + rows(form or '"2024-05-01 10:00:{n:02}",{n},{u},{d}'), time=False)
    assert found.names == ("u", "d")
    assert_array_equal(found.samples, VALUES)


def test_a_temperature_marks_a_header_but_is_no_time(read):
    found = read("# T u\n# warming up\n20 1\n21 5\n23 2\n", time=False)
    assert (found.names, found.rate) == (("T", "u"), None)


@pytest.mark.parametrize("kind", ["NIST", "VOC", "OGG", "AIFF"])
def test_audio_that_is_cut_short_is_read_with_a_warning(tmp_path, rng, kind):
    soundfile.write(path := tmp_path / "sound", rng.uniform(-0.3, 0.3, 60_000), 16_000, format=kind)
    assert len(asp.read_signals(path).samples) == 60_000
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.warns(UserWarning, match="shorter than its header"):
        asp.read_signals(path)


def arrived(rng, sent, with_a_counter=True):
    """Rows of 250 Hz that reach the computer in bursts, with a counter of 8 bits."""
    bursts = np.cumsum(rng.choice([8, 24, 40], 4 * len(sent)))
    stamps = 1_700_000_000_000 + bursts[np.searchsorted(bursts, 4 * sent)]
    lines = (f"{n % 256}, {n % 7}.5, {n % 5}.25, {x}" for n, x in zip(sent, stamps, strict=True))
    lines = ["Sample Index, u, d, Timestamp", *lines]
    kept = (line if with_a_counter else line.partition(", ")[2] for line in lines)
    return "%Sample Rate = 250 Hz\n" + "\n".join(kept)


@pytest.mark.parametrize("with_a_counter", [True, False])
def test_stamps_of_arrival_leave_the_stated_rate_and_the_rows(read, rng, with_a_counter):
    found = read(arrived(rng, np.arange(900), with_a_counter), time=False)
    assert (found.rate, found.names) == (250, ("u", "d"))
    assert_array_equal(found.samples[:, 0], np.arange(900) % 7 + 0.5)


def test_rows_that_never_arrived_are_noticed(read, rng):
    sent = np.delete(np.arange(900), np.arange(300, 400))
    with pytest.warns(match="100 rows were dropped"):
        assert read(arrived(rng, sent), time=False).rate == 250
    assert len(read(arrived(rng, sent), time=False, resample=True).samples) == 900
    with pytest.warns(match="uneven"):
        read(arrived(rng, sent, with_a_counter=False), time=False)


@pytest.fixture
def heavy(tmp_path):
    """A file for each extra, which unpacks to over 2 MB."""
    zeros = np.zeros(300_000)
    hdf5storage.savemat(str(tmp_path / "a.mat"), {"u": zeros})
    words = [[f"{i}" + "x" * 30_000] for i in range(80)]
    packed = sigmf_pair(tmp_path, "rf64_le", zeros)[2]
    return {
        "h5py": tmp_path / "a.mat",
        "openpyxl": book(tmp_path / "a.xlsx", a=words),
        "sigmf": packed,
    }


def test_a_missing_extra_is_named(heavy, monkeypatch):
    for module, path in heavy.items():
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ValueError, match=f"pip install {module}"):
            asp.read_signals(path)


def test_a_compressed_file_is_sized_as_it_will_be_unpacked(heavy, tmp_path, monkeypatch):
    scipy.io.savemat(old := tmp_path / "old.mat", {"u": np.zeros(300_000)}, do_compression=True)
    monkeypatch.setattr(recording.check_fits, "__defaults__", (2**20,))
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2**20)
    for path in [*heavy.values(), old]:
        assert path.stat().st_size < 100_000
        with pytest.raises(ValueError, match="needs 2 MB, and the limit is 1 MB"):
            asp.read_signals(path)


PAIRS = np.random.default_rng(0).normal(size=(120, 2)).round(4)


def pairs_as(form, part=slice(None)):
    return "".join(form.format(u, d) + "\n" for u, d in PAIRS[part])


def test_labels_may_have_units_and_commas(read):
    signals = read(pairs_as("in={} V, out={} mV"))
    assert signals.names == ("in (V)", "out (mV)")
    assert_array_equal(signals.samples, PAIRS)


def test_rows_under_earlier_labels_are_not_lost_in_silence(read):
    content = pairs_as("in:{},out:{}", slice(20)) + pairs_as("in:{},filt:{}", slice(20, None))
    with pytest.raises(ValueError, match=r"line 21: .*--skip-rows 20"):
        read(content)
    assert_array_equal(read(content, skip_rows=20).samples, PAIRS[20:])


def test_a_header_may_come_again_with_its_settings(read):
    header = "Samples,60,60\nDate,{},today\n\nu,d\n"
    parts = (header.format(i) + pairs_as("{},{}", slice(i, i + 60)) for i in (0, 60))
    with pytest.warns(UserWarning, match="header comes again at line 68"):
        assert_array_equal(read("".join(parts)).samples, PAIRS)


@pytest.mark.parametrize(
    ("ending", "words"),
    [("\n150.1,220.2\n", "line 123 .* totals"), ("#1.5,2\n1.5,2\n", "comments, first line 122")],
)
def test_totals_and_rows_marked_as_comments_are_pointed_out(read, ending, words):
    with pytest.warns(UserWarning, match=words):
        assert len(read("u,d\n" + pairs_as("{},{}") + ending).samples) == 121
