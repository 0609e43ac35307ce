import io
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxasp as asp
from jaxasp._cli import main
from jaxasp._files.reading.recording import in_memory
from jaxasp._files.reading.resampling import resampled

soundfile = pytest.importorskip("soundfile")

PLANT, STEPS = [1, 0.5, -0.25], 400
REDUCED_RANK = pytest.param("-a reduced-rank-rls", marks=pytest.mark.slow)


def write(name="a.csv", **columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    lines = [",".join(columns), *(",".join(map(str, row)) for row in rows)]
    Path(name).write_text("\n".join(lines).replace("nan", ""))


@pytest.fixture
def signals(command, rng):
    u = rng.normal(size=STEPS)
    write(u=u, d=(d := signal.lfilter(PLANT, 1, u)))
    return u, d


def test_json_is_alone_on_standard_output(command, signals):
    result = command("identify a.csv --input u --desired 2 --taps 3 --json")
    assert_allclose(result.report["weights"], PLANT, atol=1e-5)
    assert result.code == 0 and result.report["held_out_db"] > 90
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_writes_the_weights_and_a_plot(command, signals):
    result = command("identify a.csv --taps 3")
    assert "1 at lag 0" in result.out and "the input is column 1 ('u')" in result.err
    assert_allclose(asp.read_signals("identify.csv").samples[:, 0], PLANT, atol=1e-5)
    assert Path("identify.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("demean", [False, True])
def test_weights_see_all_and_the_held_out_fit_only_the_start(command, signals, demean):
    u, d = signals
    d = np.where(np.arange(STEPS) < 300, d, 2 + d / 2)
    write(u=u, d=d)
    report = command("identify a.csv --taps 3 --json" + " --demean" * demean).report

    def fitted(count):
        rows = np.array(asp.delay_rows(u - demean * u[:count].mean(), 3))
        target = d - demean * d[:count].mean()
        weights = np.linalg.lstsq(rows[:count], target[:count])[0]
        return weights, np.sum(target[300:] ** 2) / np.sum((target - rows @ weights)[300:] ** 2)

    assert_allclose(report["weights"], fitted(STEPS)[0], atol=1e-5)
    assert_allclose(report["held_out_db"], 10 * np.log10(fitted(300)[1]), atol=1e-3)


def test_missing_samples_are_counted(command, signals):
    write(u=signals[0], d=np.where(np.arange(STEPS) % 10, signals[1], np.nan))
    result = command("identify a.csv --taps 3 --json")
    assert "40 of 400 desired samples are missing" in result.err
    assert_allclose(result.report["weights"], PLANT, atol=1e-5)


def test_several_complex_inputs_with_names_that_stay_text(command, rng):
    u, v = rng.normal(size=(2, STEPS)) + 1j * rng.normal(size=(2, STEPS))
    write(**{"=u": u, "$v^$": v, "d": 1j * u + signal.lfilter([0, 2], 1, v)})
    line = "identify a.csv --input 1,2 --desired d --taps 2 --json --weights w.csv -o w.svg"
    weights = command(line).report["weights"]
    weights = np.array(weights["real"]) + 1j * np.array(weights["imag"])
    assert_allclose(weights, [[1j, 0], [0, 2]], atol=1e-4)
    assert_array_equal(asp.read_signals("w.csv").samples, weights)


def test_two_files_are_resampled_and_trimmed_with_a_word(command, rng):
    fast = signal.resample_poly(rng.normal(0, 0.1, 500), 2, 1)
    soundfile.write("u.wav", fast, 16000, "DOUBLE")
    d = signal.lfilter(PLANT, 1, signal.resample(fast, 500))[:STEPS]
    soundfile.write("d.wav", d, 8000, "DOUBLE")
    result = command("identify u.wav d.wav --taps 3 --json")
    assert "resampling u.wav from 16000 Hz" in result.err and "trimmed" in result.err
    assert_allclose(result.report["weights"], PLANT, atol=0.01)


@pytest.mark.parametrize("ratio", [3, 160 / 441, 1 / 2])
def test_resampling_any_stretch_keeps_a_tone_in_time(ratio):
    source = resampled(in_memory(np.sin(0.3 * np.arange(5000.0))[:, None]), ratio)
    assert_allclose(
        source.read(701, 950)[:, 0], np.sin(0.3 * np.arange(701, 950) / ratio), atol=1e-4
    )


def test_divergence_is_said_and_nothing_is_written(command, signals):
    result = command("identify a.csv --taps 3 -a lms --step-size 5 --json --weights w.csv")
    assert result.refused("lms diverged at sample")
    assert result.report["diverged"] and result.report["weights"] is None
    assert not Path("w.csv").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("a.csv --taps 100000", "--algorithm fdaf"),
        ("a.csv --taps 9999999 -a fdaf", "limit is 1,048,576"),
        ("a.csv -a ap:order=99999", "limit here is 256"),
        ("a.csv -a ap:order=2,99999", "limit here is 256"),
        ("a.csv --taps 0", "at least 1"),
        ("a.csv --weights ./a.csv", "would overwrite"),
        ("a.csv --weights w.xlsx", "must end in"),
        ("a.csv --input u --desired u", "both an input and"),
        ("a.csv --input x", "no column 'x'"),
        ("a.csv --holdout 1", "--holdout"),
        ("a.csv -a rsl", "Did you mean 'rls'"),
        ("a.csv -a nlms:step_size=0.1,0.2", "one value of step_size"),
        ("a.csv a.csv", "Choose with --input"),
        ("absent.csv", "absent.csv: No such file"),
        ("silent.csv", "silent"),
        ("gap.csv", "gap.csv, line 3: column 1 ('u') has no value"),
    ],
)
def test_refusals(command, signals, options, words):
    write("silent.csv", u=[0.0, 0.0], d=[1.0, 2.0])
    write("gap.csv", u=[1.0, np.nan, 1.0], d=[1.0, 2.0, 3.0])
    assert command(f"identify {options}").refused(words)


def test_the_hair_dryer(command, data):
    line = "identify --input 1 --desired 2 --taps 32 --demean --algorithm rls --json"
    report = command(line, data / "daisy" / "dryer.dat").report
    assert (np.argmax(report["weights"]), round(max(report["weights"]), 3)) == (5, 0.142)
    assert report["fit_db"] == pytest.approx(19.02, abs=0.005)


@pytest.fixture
def arm(command, data):
    """A CD player's arm, from two drives to one position, in units of the caller's choice."""
    *u, d, _ = np.loadtxt(data / "daisy" / "CD_player_arm.dat").T

    def identify(options, units):
        write(u=u[0] * units[0], v=u[1] * units[1], d=d)
        result = command(f"identify a.csv --input u,v --desired d --taps 4 --json {options}")
        assert result.code == 0, result.err
        return result

    return identify, np.array(asp.delay_rows(np.transpose(u), 4)), d


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "-a qr-rls", REDUCED_RANK, "--forgetting 1"])
@pytest.mark.parametrize("units", [(1e4, 1), (1e-6, 1e6)])
def test_least_squares_on_real_inputs_in_any_units(arm, options, units):
    identify, rows, d = arm
    weights = np.multiply(identify(options, units).report["weights"], units)
    assert_allclose(weights.ravel(), np.linalg.lstsq(rows, d)[0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec",
    ["nlms:step_size=0.2", "lms", "ap", "kalman", "dct-lms", "fdaf", "volterra"],
)
def test_other_algorithms_fit_alike_in_any_units(arm, spec):
    identify, rows, _ = arm
    outputs = []
    for units in [(1e4, 1), (1e-3, 1e5)]:
        weights, A = np.ravel(identify(f"-a {spec}", units).report["weights"]), rows * (4 * units)
        if spec == "volterra":
            left, right = np.triu_indices(8)
            A = np.c_[A, A[:, left] * A[:, right]]
        outputs.append(A @ weights)
    assert_allclose(*outputs, atol=1e-6 * np.std(outputs))


def test_a_given_regularization_is_ridge_regression_in_the_units_of_the_file(arm):
    identify, rows, d = arm
    result, A = identify("--regularization 2", (1, 1e-3)), rows * (4 * (1, 1e-3))
    ridge = np.linalg.solve(A.T @ A + 2 * np.eye(8), A.T @ d)
    assert_allclose(np.ravel(result.report["weights"]), ridge, atol=1e-9)
    assert "differ in level" in result.err


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "-a qr-rls", REDUCED_RANK])
@pytest.mark.parametrize("name", ["Norris", "Pontius", "Longley"])
def test_the_certified_values_of_nist(command, data, name, options):
    path = data / "nist" / f"{name}.dat"
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)", path.read_text(), re.MULTILINE), float)
    y, *x = np.loadtxt(path, skiprows=60).T
    A = np.vander(x[0], len(certified), True) if len(x) == 1 else np.column_stack([y**0, *x])
    write(y=y, **{f"x{i}": column for i, column in enumerate(A.T)})
    line = f"identify a.csv --desired y --taps 1 --holdout 0 --json {options} --input"
    with_ones = command(f"{line} 2-{len(certified) + 1}").report["weights"]
    assert_allclose(np.ravel(with_ones), certified, rtol=1e-4)


def test_a_name_that_the_code_page_lacks_still_prints(rng, tmp_path, monkeypatch):
    u = rng.normal(size=200)
    np.savetxt(path := tmp_path / "a.csv", np.c_[u, 2 * u], header="Δp q", encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["identify", str(path), "--taps", "2"]) == 0
    assert rb"\u0394p" in sys.stdout.buffer.getvalue()
