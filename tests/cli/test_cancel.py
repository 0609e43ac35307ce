import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxasp as asp
from jaxasp._recordings.cancellation import streaming

soundfile = pytest.importorskip("soundfile")

RATE, STEPS = 16_000, 40_001
LINE = "cancel far.wav near.wav -o out.wav --taps 512 --json"


@pytest.fixture(autouse=True)
def _short_chunks(monkeypatch):
    monkeypatch.setattr(streaming, "CHUNK", 8192)


def record(rng, delay=0, steps=STEPS, voice=0.0):
    far = rng.normal(0, 0.1, steps)
    echo = signal.lfilter([0.5, 0, -0.2, 0.1], 1, far)
    echo = np.pad(echo, abs(delay))[abs(delay) - delay :][:steps]
    soundfile.write("far.wav", far, RATE)
    soundfile.write("near.wav", echo + voice, RATE)


def heard(name="out.wav"):
    return soundfile.read(name)[0]


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 5000, -700])
def test_finds_the_delay_and_leaves_the_rest_in_place(command, rng, delay):
    voice = rng.normal(0, 0.005, STEPS)  # white, so a slip of one sample would leave 1.4 times it
    record(rng, delay, voice=voice)
    report, out = command(LINE).report, heard()
    assert report["delay"] == delay and len(out) == STEPS
    assert np.std((out - voice)[-9000:-1000]) < 0.5 * voice.std()
    measured = 10 * np.log10(np.sum(heard("near.wav") ** 2) / np.sum(out**2))
    assert_allclose(report["reduction_db"], measured, atol=0.01)


@pytest.mark.slow
def test_streaming_equals_one_call(command, rng):
    record(rng)
    command(LINE + " --delay 0 --float")
    far, near = (heard(name).astype("float32") for name in ("far.wav", "near.wav"))
    assert_allclose(heard(), asp.adapt(asp.EchoCanceller(), far, near, 512).error, atol=1e-6)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_a_silent_short_reference_changes_no_bit(command, rng, subtype):
    soundfile.write("far.wav", np.zeros(100), RATE)
    soundfile.write("near.wav", rng.uniform(-1, 1, (9000, 2)), RATE, subtype)
    result = command(LINE)
    assert "taken as silent" in result.err and "nothing to remove" in result.err
    assert_array_equal(heard(), heard("near.wav"))
    assert soundfile.info("out.wav").subtype == subtype


def test_clipping_is_counted_or_avoided(command):
    far = 0.9 * np.sign(np.random.default_rng(0).normal(size=STEPS))
    soundfile.write("far.wav", far, RATE)
    soundfile.write("near.wav", np.where(np.arange(STEPS) < 30_000, far, -far), RATE)
    assert "clipped" not in command(LINE + " --float").err
    over = np.sum(np.abs(heard()) > 1)
    assert over and f"{over} samples clipped" in command(LINE).err


@pytest.mark.slow
def test_follows_a_drift_that_is_longer_than_the_filter(command, rng):
    far = signal.resample_poly(rng.normal(0, 0.1, 800_000), 2, 1)
    soundfile.write("far.wav", far, RATE)
    soundfile.write("near.wav", signal.resample(far, len(far) + 640) / 2, RATE)
    assert command(LINE).report["second_half_db"] > 20


def test_a_fixed_echo_that_fills_the_taps_is_not_moved(command, rng):
    far, room = rng.normal(0, 0.1, 400_000), np.zeros(512)
    room[[1, 511]] = 0.5, 0.1
    soundfile.write("far.wav", far, RATE)
    soundfile.write("near.wav", signal.lfilter(room, 1, far) + rng.normal(0, 2e-3, len(far)), RATE)
    command(LINE)
    assert heard()[-100_000:].std() < 2.2e-3


@pytest.mark.slow
def test_memory_does_not_grow_with_length(command, rng):
    peaks = []
    for steps in 20_000, 100_000, 1_000_000:  # the first run compiles
        record(rng, steps=steps)
        tracemalloc.start()
        command(LINE + " --max-delay 1000")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 1_000_000  # one copy of the signal is 8 MB


@pytest.mark.parametrize("suffix", ["csv", "tsv", "txt", "npy"])
def test_columns_of_a_table_with_a_gap(command, rng, suffix):
    u, wanted = rng.normal(size=1000), 0.05 * np.sin(0.1 * np.arange(1000))
    d = np.where(np.arange(1000) == 900, np.nan, wanted + signal.lfilter([1, 0.5], 1, u))
    np.savetxt("a.csv", np.c_[d, u], delimiter=",", header="=d,u", comments="")
    result = command(f"cancel a.csv --reference u --desired 1 --taps 2 -o out.{suffix}")
    out = asp.read_signals(f"out.{suffix}", missing=True).samples[:, 0]
    assert "1 of 1000 desired samples is missing" in result.err and "dB overall" in result.out
    assert_allclose(out[500:], (wanted + 0 * d)[500:], atol=0.03)
    assert not Path(f"out.{suffix}").read_bytes().startswith(b"=")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-o near.wav", "would overwrite"),
        ("-o out.mp3", "must end in"),
        ("-o out.flac --float", "must end in .wav"),
        ("-o out.wav -a rls --taps 100000", "fdaf"),
        ("-o out.wav --desired 2", "no channel 2"),
        ("-o out.wav --rate 8000", "Leave out --rate"),
        ("-o out.wav -a lms --taps 4 --step-size 999", "diverged"),
    ],
)
def test_a_refusal_leaves_no_file(command, rng, options, words):
    record(rng, steps=500)
    assert command(f"cancel far.wav near.wav {options}").refused(words)
    assert sorted(path.name for path in Path().iterdir()) == ["far.wav", "near.wav"]


def test_uncovers_the_foetal_heartbeat(command, data):
    path = data / "daisy" / "foetal_ecg.dat"
    command("cancel --input 7-9 --desired 2 -o out.npy", path)

    def beats_a_minute(lead):
        lead = np.diff(lead) ** 2
        repeats = signal.correlate(lead, lead)[len(lead) - 1 :]
        return 60 * 250 / (80 + repeats[80:210].argmax())

    assert beats_a_minute(np.loadtxt(path)[:, 1]) < 90
    assert 125 < beats_a_minute(np.load("out.npy")) < 145


@pytest.mark.slow
def test_two_echoes_of_like_strength_and_a_setting_with_a_hyphen(rng):
    u = rng.normal(size=16000)
    d = 0.47 * np.roll(u, 100) + 0.5 * np.roll(u, 300)
    result = asp.cancel(u, d, rate=16000, taps=256, algorithm="echo:block-size=64")
    assert type(result.delay) is int and result.filter.block_size == 64
