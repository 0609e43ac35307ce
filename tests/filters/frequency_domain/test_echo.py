"""The echo canceller on speech, with SpeexDSP as the baseline."""

import echo_scenes as scenes
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxasp as asp
from jaxasp._filters.frequency_domain.echo_sums import fading_sums

STEPS = 160_000


def cancel(far, near, algorithm=None):
    far, near = far[:STEPS].astype("float32"), near[:STEPS].astype("float32")
    return np.asarray(asp.adapt(algorithm or asp.EchoCanceller(), far, near, 4096).error)


def lead(scene):
    if (speex := scenes.load_speex()) is None:
        pytest.skip("SpeexDSP is not installed")
    scene = scenes.Scene(*(x if x is None else x[:STEPS] for x in scene))
    theirs = scene.high_passed().reduction(speex(scene))
    return scene.high_passed().reduction(scenes.high_pass(cancel(*scene[:2]))) - theirs


@pytest.fixture
def scene(rng):
    return scenes.record(rng, scenes.babble(rng, 10), scenes.random_room(rng))


@pytest.mark.slow
@pytest.mark.optimised
def test_beats_speex_on_speech(data, rng):
    voices, room = scenes.utterances(data / "audio"), scenes.seminar_room(data / "audio")[:4096]
    speech, other = np.concatenate(voices), scenes.random_room(rng)
    one_voice = np.resize(np.concatenate(voices[:2]), STEPS)
    assert lead(scenes.real_pair(data / "audio")) > 3
    assert lead(scenes.record(rng, speech, room)) > 3
    assert lead(scenes.record(rng, speech, other)) > 3
    assert lead(scenes.record(rng, speech, room, later_room=other)) > 0
    assert lead(scenes.record(rng, one_voice, room, speaker=voices[2])) > 0


@pytest.mark.slow
def test_a_second_speaker_is_left_intact(rng):
    far, room = scenes.babble(rng, 10), scenes.random_room(rng)
    scene = scenes.record(rng, far, room, speaker=scenes.babble(rng, 5))
    output = cancel(*scene[:2])
    assert scene.reduction(output) > 25 and abs(scene.speaker_gain(output)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("far", "near"), [(1e-7, 1e-7), (1e9, 1e9), (1e4, 1e-4)])
@pytest.mark.optimised
def test_levels_do_not_matter(scene, far, near):
    scaled = cancel(far * scene.reference, near * scene.microphone) / near
    assert_allclose(scene.reduction(scaled), scene.reduction(cancel(*scene[:2])), atol=0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_following_clock_drift_pays(rng):
    far = signal.resample_poly(scenes.babble(rng, 5), 2, 1)
    scene = scenes.record(rng, far, scenes.random_room(rng))
    scene = scenes.Scene(far, signal.resample(scene.microphone, STEPS + 16)[:STEPS])
    fixed = cancel(*scene[:2], asp.EchoCanceller(max_drift=0))
    assert scene.reduction(cancel(*scene[:2])) > scene.reduction(fixed) + 6


@pytest.mark.slow
def test_recovers_when_the_near_speaker_talks_first(rng):
    far = np.concatenate([1e-4 * rng.normal(size=48_000), scenes.babble(rng, 7)])
    scene = scenes.record(rng, far, scenes.random_room(rng))
    voice = np.pad(scenes.babble(rng, 3), (0, STEPS - 48_000))
    error = cancel(far, scene.microphone + voice)
    assert error[-32_000:].std() < scene.microphone[-32_000:].std() / 20


@pytest.mark.slow
def test_a_device_whose_gain_moves_is_followed(scene):
    wobble = 1 + 0.3 * np.sin(2 * np.pi * 3 * np.arange(STEPS) / 16_000)
    scene = scenes.Scene(scene.reference, wobble * scene.microphone)
    untrimmed = cancel(*scene[:2], asp.EchoCanceller(weights_only=True))
    assert scene.reduction(cancel(*scene[:2])) > scene.reduction(untrimmed) + 3


@pytest.mark.slow
def test_a_voice_with_no_echo_is_left_intact(rng):
    far, voice = scenes.babble(rng, 10), scenes.babble(rng, 10)
    scene = scenes.Scene(far, voice + rng.normal(0, 1e-4, STEPS), voice)
    assert scene.voice_to_rest(cancel(*scene[:2])) > 25


@pytest.mark.slow
def test_a_faint_opening_of_the_reference_makes_no_burst(scene, rng):
    far = np.concatenate([rng.normal(0, 1e-5, 256), scene.reference[8000:]])
    near = np.concatenate([np.zeros(256), scene.microphone[8000:]]) + rng.normal(0, 0.01, len(far))
    far, near = np.resize(far, STEPS), np.resize(near, STEPS)
    assert scenes.Scene(far, near).overshoot(cancel(far, near)) < 3


def test_the_output_depends_on_no_sample_of_the_microphone_but_earlier_ones(rng):
    u = rng.normal(size=6000)
    d = (1 + 0.5 * np.sin(np.arange(6000) / 100)) * u
    changed = np.where(np.arange(6000) < 5003, d, 0)
    one, other = (asp.adapt(asp.EchoCanceller(64), u, x, 8).output for x in (d, changed))
    assert_allclose(one[:5004], other[:5004], atol=1e-12)
    assert abs(one[5004] - other[5004]) > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "weights_only"), [(400, False), (6000, True)])
def test_the_output_is_a_linear_filter_with_earlier_weights(rng, steps, weights_only):
    u = rng.normal(size=(steps, 2))
    d = signal.lfilter([1, 0.5], 1, u[:, 0]) - signal.lfilter([0, 0, 2], 1, u[:, 1])
    fit = asp.adapt(asp.EchoCanceller(4, weights_only=weights_only), u, d, 6, history=True)
    earlier = np.reshape(fit.history, (steps, -1))[:-1]
    assert_allclose(fit.output[1:], np.sum(earlier * asp.delay_rows(u, 6)[1:], axis=1), atol=1e-10)
    assert_allclose(fit.weights[:3], [[1, 0], [0.5, 0], [0, -2]], atol=0.02)


@pytest.mark.parametrize("count", [2, 16, 50])
def test_fading_sums_are_those_of_a_recursion(rng, count):
    first, terms = rng.normal(size=2), rng.normal(size=(2, count))
    before, last = fading_sums(first, terms, 7.0)
    expected = signal.lfilter([1], [1, -np.exp(-1 / 7)], np.c_[first, terms])
    assert_allclose(np.c_[before, last], expected)
