import echo_scenes as scenes
import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxasp as asp
from jaxasp._recordings.cancellation import loudness_limit, streaming
from jaxasp._recordings.cancellation.delay import search
from jaxasp._recordings.pair import from_arrays
from jaxasp._recordings.reporter import Reporter, Words

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATE, STEPS = 16_000, 40_001  # the command's tests have these sizes too
FAR, VOICE = np.round(np.random.default_rng(0).normal(0, [[3000], [150]], (2, STEPS)))
U = FAR[:1000] / 3000
D = signal.lfilter([1, 0.5], 1, U)


@pytest.fixture(autouse=True)
def _short_chunks(monkeypatch):
    monkeypatch.setattr(streaming, "CHUNK", 8192)


def echo(delay):
    return np.pad(np.round(FAR / 2), abs(delay))[abs(delay) - delay :][:STEPS]


@pytest.mark.slow
@pytest.mark.parametrize("delay", [5000, -700])
def test_a_known_delay_is_found_in_integer_pcm_and_the_voice_stays(delay, capsys):
    near = echo(delay) + VOICE
    with jax.enable_x64(False):
        result = asp.cancel(np.int16(FAR), np.int16(near), 512, rate=RATE)
    assert (result.delay, result.algorithm, result.diverged) == (delay, "echo", False)
    assert np.std((result.cleaned - VOICE)[-9000:-1000]) < 0.5 * VOICE.std()
    for found, part in (result.reduction_db, 0), (result.second_half_db, STEPS // 2):
        ratio = np.sum(near[part:] ** 2) / np.sum(result.cleaned[part:] ** 2)
        assert_allclose(found, 10 * np.log10(ratio))
    assert f"{delay} samples" in str(result) and capsys.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize("start", [20_000, 3 * 8192 - 5])
@pytest.mark.parametrize("left", [0, 0.01])
def test_no_quarter_second_is_louder_when_the_microphone_is_muted(start, left):
    near = np.round((echo(0) + VOICE) * np.where(np.arange(STEPS) < start, 1, left))
    cleaned = asp.cancel(FAR, near, 512, rate=RATE).cleaned
    before, after = (np.convolve(x**2, np.ones(RATE // 4), "valid") for x in (near, cleaned))
    assert np.all(after <= 2 * before)
    assert np.std((cleaned - VOICE)[start - 4000 : start]) < 0.5 * VOICE.std()


@pytest.mark.parametrize("size", [1, 7, 50, 1000])
def test_the_loudness_limit_is_the_same_in_any_chunks(rng, size):
    before, after = rng.normal(size=(2, 300, 2)) * rng.uniform(size=(2, 300, 2)) ** 8
    parts = [(before[i : i + size], after[i : i + size]) for i in range(0, 300, size)]
    same, limited = map(np.concatenate, zip(*loudness_limit.limited(parts, 20), strict=True))
    assert_array_equal(same, before)
    assert_array_equal(
        limited, np.concatenate([x for _, x in loudness_limit.limited([(before, after)], 20)])
    )
    heard, was, left = (sliding_window_view(x**2, 20, 0).sum(2) for x in (before, after, limited))
    assert np.all(left <= 2 * heard) and np.any(was > 2 * heard)
    assert np.all((limited == after) | (limited == before)) and np.mean(limited == after) > 0.8


def test_the_high_pass_is_that_of_the_whole_signal_and_an_offset_makes_no_click():
    near = VOICE + 5000
    with pytest.warns(UserWarning, match="silent"):
        cleaned = asp.cancel(0 * FAR, near, 2, rate=RATE, high_pass=80).cleaned
    expected = signal.lfilter(*signal.butter(2, 80, "highpass", fs=RATE), near - near[0])
    assert_allclose(cleaned, expected, atol=1e-6)


def test_the_high_pass_leaves_the_path_and_a_gap_as_they_are():
    d = np.where(np.arange(1000) == 10, np.nan, D + 7)
    cleaned = asp.cancel(U, d, 2, rate=100, high_pass=2).cleaned
    assert np.isnan(cleaned).sum() == 1 and np.std(cleaned[500:]) < 0.01


@pytest.mark.slow
def test_bursts_that_line_up_by_chance_are_no_echo(rng):
    def bursts():
        return rng.normal(size=16_000) * np.repeat(rng.uniform(size=20) ** 4, 800)

    pairs = [from_arrays(bursts(), bursts(), RATE, Words()) for _ in range(20)]
    assert not any(search(pair, 4096, 8000, Reporter(Words())) for pair in pairs)


@pytest.mark.slow
@pytest.mark.optimised
def test_real_devices_are_cleaned_as_well_as_by_speex_and_never_louder(data):
    speex = {"0B-Y": 4.03, "0sjD": 1.60, "5Glx": 11.22, "IA1B": 19.68, "yw9v": 7.00}
    recordings, leads = scenes.pairs(data / "echo", "*"), []
    recordings |= scenes.with_known_echo(data / "echo")
    for name, scene in recordings.items():
        cleaned, heard = asp.cancel(*scene[:2], rate=RATE).cleaned, scene.high_passed()
        assert scene.overshoot(cleaned) < 3
        if name.startswith("far_"):
            leads.append(heard.reduction(scenes.high_pass(cleaned)) - speex[name[4:]])
        elif scene.speaker is not None:
            assert heard.voice_to_rest(scenes.high_pass(cleaned)) > 6.23
    assert len(leads) == 5 and min(leads) > 0 and np.mean(leads) > 1.5


@pytest.mark.slow
def test_a_delay_that_jumps_out_of_the_taps_is_found_again():
    near = np.where(np.arange(STEPS) < 20_000, echo(3000), echo(400)) + VOICE
    result = asp.cancel(FAR, np.c_[near, echo(1500) + VOICE], 512, rate=RATE, max_delay=4000)
    assert np.all(np.std(result.cleaned[-5000:] - VOICE[-5000:, None], axis=0) < VOICE.std())
    assert "taken as 400 samples" in result.notes[-1]


@pytest.mark.slow
def test_an_offset_in_audio_gets_a_note():
    assert "high_pass" in asp.cancel(FAR, echo(0) + 3000, 512, rate=RATE).notes[-1]


@pytest.mark.slow
def test_offsets_in_both_signals_change_nothing_else():
    plain = asp.cancel(FAR, echo(0) + VOICE, 512, rate=RATE).cleaned
    counts = asp.cancel(FAR + 32768, echo(0) + VOICE + 32768, 512, rate=RATE).cleaned
    assert np.std((counts - plain)[-5000:]) < VOICE.std() / 10
    assert counts[-5000:].mean() == pytest.approx(32768, abs=VOICE.std())


@pytest.mark.slow
def test_an_earlier_and_weaker_loudspeaker_is_kept_within_the_taps():
    result = asp.cancel(FAR, echo(1000) / 2 + echo(1300) + VOICE, 512, rate=RATE)
    assert result.delay == 1300 and result.shift <= 1000
    assert np.std(result.cleaned[-5000:] - VOICE[-5000:]) < VOICE.std()


@pytest.mark.slow
def test_a_faint_leak_of_the_voice_into_the_reference_is_no_new_echo(monkeypatch):
    monkeypatch.setattr(streaming, "CHUNK", STEPS // 2)
    talks, voice = np.arange(STEPS) >= STEPS // 2, 20 * VOICE[::-1]
    far = np.where(talks, np.round(voice / 1000), FAR)
    result = asp.cancel(far, np.where(talks, voice, echo(1000)), 512, rate=RATE, max_delay=1500)
    assert np.std(result.cleaned[-5000:] - voice[-5000:]) < voice.std() / 10


@pytest.mark.slow
@pytest.mark.parametrize("rate", [22_050, 48_000])
def test_a_gated_device_is_cleaned_at_other_rates_too(data, rate):
    scene = scenes.pairs(data / "echo", "far_0B-Y")["far_0B-Y"]
    far, near = (signal.resample_poly(x, rate, RATE).astype("float32") for x in scene[:2])
    assert asp.cancel(far, near, rate=rate).second_half_db > 3


def test_each_channel_is_cleaned_as_if_alone_and_a_gap_stays():
    d = np.c_[D, np.where(np.arange(1000) == 900, np.nan, -2 * D)]
    result = asp.cancel(U, d, 2)
    assert_array_equal(result.cleaned[:, 1], asp.cancel(U, d[:, 1], 2).cleaned, strict=True)
    assert_allclose(result.cleaned[500:], 0 * d[500:], atol=0.03)
    assert result.missing == 1 and result.notes[0].startswith("1 of 2000")


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_references_in_different_units_are_both_removed(unit):
    other = FAR[1000:2000] / 3000
    assert asp.cancel(np.c_[U, unit * other], D + other, 2).second_half_db > 40


def test_a_given_delay_that_removes_nothing_gets_a_warning():
    with pytest.warns(UserWarning, match="next to nothing.*Leave delay out"):
        asp.cancel(U, D, 2, delay=2000)


def test_a_filter_is_used_as_it_is_in_double_precision():
    weights, errors = np.zeros(2), []
    for row, desired in zip(np.c_[U, np.r_[0, U[:-1]]], D, strict=True):
        errors.append(desired - row @ weights)
        weights += 0.01 * errors[-1] * row
    with jax.enable_x64(False):
        result = asp.cancel(U, D, 2, algorithm=asp.LMS(0.01), delay=0)
    assert_allclose(result.cleaned, errors, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2.0**-80, 2.0**50])
def test_units_beyond_the_range_of_float32_are_cleaned_too(unit):
    assert asp.cancel(unit * FAR, unit * echo(0), 512, rate=RATE).second_half_db > 30


def test_divergence_is_data_and_a_warning():
    with pytest.warns(UserWarning, match="lms diverged at sample .* Lower step_size"):
        result = asp.cancel(U, D, 2, algorithm="lms", step_size=5)
    assert result.diverged and result.cleaned is result.reduction_db is None
    assert "diverged" in str(result)


def test_a_ragged_end_is_a_note_but_half_a_reference_is_a_warning():
    assert "taken as silent" in asp.cancel(U[:-5], D, 2).notes[0]
    with pytest.warns(UserWarning, match="has 500 samples"):
        assert asp.cancel(U[:500], D, 2).cleaned.shape == (1000,)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"taps": 0}, ValueError, "^taps must be at least 1"),
        ({"delay": 0.25}, TypeError, "^delay must be a whole number"),
        ({"max_delay": -1}, ValueError, "^max_delay must be from 0 .* Or give delay"),
        ({"high_pass": 80}, ValueError, "^high_pass is in Hz, so it needs rate"),
        ({"high_pass": 50, "rate": 100}, ValueError, "^high_pass must be from .* below 50 Hz"),
        ({"rate": [8000, 16_000]}, ValueError, "^rate must be one number"),
        ({"reference": np.r_[np.nan, U[1:]]}, ValueError, r"^reference\[0\] is nan"),
        ({"signal": np.array([D, D])}, ValueError, "^signal .* Transpose"),
        ({"signal": np.nan * D}, ValueError, "Check signal"),
    ],
)
def test_bad_input_is_named_as_python_names_it(change, error, words):
    with pytest.raises(error, match=words) as caught:
        asp.cancel(**{"reference": U, "signal": D, "taps": 2} | change)
    assert "--" not in str(caught.value)


def test_of_two_echoes_that_fit_as_well_the_earlier_is_taken_from_0_on(rng):
    u = rng.normal(size=16000)
    d = 0.4 * np.roll(u, 1000) + 0.5 * np.roll(u, -3000)
    assert asp.cancel(u, d, taps=256, rate=16000).delay == 1000
