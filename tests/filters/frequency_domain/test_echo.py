"""The echo canceller on speech, with SpeexDSP as the baseline."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxasp as asp

scenes = SimpleNamespace(
    **runpy.run_path(Path(__file__).parents[3] / "experiments/benchmarks/echo_scenes.py")
)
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


def test_the_output_is_a_linear_filter_with_earlier_weights(rng):
    u = rng.normal(size=(400, 2))
    d = signal.lfilter([1, 0.5], 1, u[:, 0]) - signal.lfilter([0, 0, 2], 1, u[:, 1])
    fit = asp.adapt(asp.EchoCanceller(4), u, d, 6, history=True)
    earlier = np.reshape(fit.history, (400, -1))[:-1]
    assert_allclose(fit.output[1:], np.sum(earlier * asp.delay_rows(u, 6)[1:], axis=1), atol=1e-10)
    assert_allclose(fit.weights[:3], [[1, 0], [0.5, 0], [0, -2]], atol=0.02)
