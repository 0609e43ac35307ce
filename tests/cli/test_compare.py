import numpy as np
import pandas as pd
import pytest

import jaxasp as asp
from jaxasp._cli import main

SMALL = ["--trials", "64", "--steps", "200"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_with_no_arguments_rls_converges_first_and_lms_last(tmp_path, capsys):
    assert main(["compare"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[0] for row in sorted(rows, key=lambda row: int(row[-2]))] == [
        "RLS",
        "AP",
        "NLMS",
        "LMS",
    ]
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_options_reach_the_study(tmp_path):
    (tmp_path / "plant.csv").write_text("lag;tap\n0;1,5\n1;-0,25\n", encoding="utf-16")
    plant = ["--plant", "plant.csv", "--plant-column", "tap", "--snr-db", "10"]
    assert main(["compare", "-a", "nlms:step_size=0.1,1", *plant, *SMALL, "--save", "s.npz"]) == 0
    study = asp.load("s.npz")
    assert study.settings["problem"]["plant"] == [1.5, -0.25] and study.trials == 64
    assert study["NLMS"].settings["step_size"].tolist() == [0.1, 1]


@pytest.mark.slow
def test_an_echo_path_with_speech(data):
    files = [
        "--plant",
        f"{data}/g168/d2.txt",
        "--input",
        f"{data}/audio/cmu_arctic_us_aew_a0001.wav",
    ]
    sizes = ["--trials", "16", "--steps", "2000", "--save", "s.npz"]
    assert main(["compare", "-a", "nlms", "rls", *files, *sizes]) == 0
    study = asp.load("s.npz")
    assert study["RLS"].misadjustment < 0.5 < study["NLMS"].misadjustment < np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-a", "nmls"], "Did you mean"),
        (["-a", "lms:mu=1"], "no setting 'mu'"),
        (["-a", "lms:step_size=-1"], "at least 0"),
        (["-a", "rls", "--taps", "100000"], "fdaf"),
        (["--taps", "0"], "at least 1"),
        (["--steps", "1000000000"], "--every 1000"),
        (["--plant", "absent.txt"], "absent.txt"),
        (["--plant", "two.txt"], "--plant-column"),
        (["--plant", "two.txt", "--csv", "two.txt"], "would overwrite"),
        (["-o", "nowhere/plot.png"], "create the folder"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, capsys, arguments, message):
    (tmp_path / "two.txt").write_text("1 2\n3 4\n5 6\n")
    assert main(["compare", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            "-a ap:order=1,2:step_size=0.1,1 --sweep snr_db=9,20 --against snr_db --per-trial",
            "order=2",
        ),
        ("-a lms --noise stable:alpha=1.4 --curve nmsd --plot percentiles", "NMSD"),
        (
            "-a nlms --problem equalization --symbols qpsk --curve ser --for-print -o x.svg",
            "steady ser",
        ),
        ("-a nlms --problem prediction --ar 0.9 --plot weights", "NLMS"),
        ("-a lms --problem cancellation --curve erle", "steady erle"),
        (
            "-a lms --input-model binary:power=99:channels=2 --plant-model shift=1 --switch-at 9",
            "LMS",
        ),
    ],
)
def test_scenarios_and_plots(command, tmp_path, flags, words):
    outcome = command(f"compare --trials 8 --steps 40 --summary x.csv {flags}")
    assert outcome.code == 0 and words in outcome.out, outcome.err
    assert not pd.read_csv(tmp_path / "x.csv")["diverged"].any()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--problem prediction --drift 1", "--drift does not apply"),
        ("--against snr_db", "needs a sweep"),
        ("--noise stable:alfa=1", "no setting 'alfa'"),
        ("--summary x.doc", "must end in"),
    ],
)
def test_flags_that_do_not_fit_are_refused_before_the_study(command, flags, words):
    assert command(f"compare {flags}").refused(words)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--taps 16 --ar 0.99",
        "--taps 32 --sweep ar=0,0.999",
        "--taps 32 --input-model laplacian --sweep ar=0,0.999",
        "--taps 12 --problem prediction --ar 0.995",
    ],
)
def test_the_default_step_of_lms_is_safe_at_every_point(command, flags):
    outcome = command(f"compare -a lms --trials 128 --steps 2000 --save s.npz {flags}")
    assert outcome.code == 0 and "warning" not in outcome.err, outcome.err
    study = asp.load("s.npz")
    assert np.max(study["LMS"].mse) < 10
