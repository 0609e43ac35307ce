"""Echo recordings with a known truth, and SpeexDSP as the baseline on them."""

import ctypes
import ctypes.util
from typing import NamedTuple

import numpy as np
import soundfile
from scipy import signal

RATE, TAPS, FRAME = 16_000, 4096, 256
UTTERANCES = "aew_a0001", "aew_a0002", "axb_a0004"


class Scene(NamedTuple):
    reference: np.ndarray
    microphone: np.ndarray
    speaker: np.ndarray | None = None  # the second speaker, whom the output should keep

    def reduction(self, output):
        """dB by which all but the second speaker falls, over the second half."""
        keep, half = 0 if self.speaker is None else self.speaker, len(output) // 2
        before, after = (self.microphone - keep)[half:], (output - keep)[half:]
        return 10 * np.log10(np.sum(before**2) / np.sum(after**2))

    def high_passed(self):
        """The scene as SpeexDSP hears it, so that its high-pass earns and costs it nothing."""
        speaker = None if self.speaker is None else high_pass(self.speaker)
        return Scene(self.reference, high_pass(self.microphone), speaker)

    def overshoot(self, output):
        """The most dB by which any quarter second of the output is louder than the microphone."""
        size, rounding = RATE // 4, 2.0**-30 / 12  # 16-bit silence is not quieter than this
        totals = np.cumsum(np.square([self.microphone, output]) + rounding, axis=1)
        before, after = totals[:, size:] - totals[:, :-size]
        return 10 * np.log10(np.max(after / before))

    def voice_to_rest(self, output):
        """dB by which the second speaker is above all else in the output, over the whole."""
        return 10 * np.log10(np.sum(self.speaker**2) / np.sum((output - self.speaker) ** 2))

    def speaker_gain(self, output):
        """The level in dB of the second speaker in the output, by projection."""
        return 20 * np.log10(output @ self.speaker / (self.speaker @ self.speaker))


def read_pair(reference, microphone):
    (far, far_rate), (near, near_rate) = soundfile.read(reference), soundfile.read(microphone)
    if (far_rate, near_rate, far.ndim, near.ndim) != (RATE, RATE, 1, 1):
        raise SystemExit(f"{reference} and {microphone} must each be one channel at {RATE} Hz.")
    return Scene(far[: len(near)], near[: len(far)])


def real_pair(audio):
    """A real device whose clocks drift."""
    return read_pair(audio / "echo_far_end.wav", audio / "echo_microphone.wav")


def pairs(folder, pattern):
    """Each NAME_reference.wav whose NAME matches, with its NAME_microphone.wav."""
    names = sorted(
        p.name.removesuffix("_reference.wav") for p in folder.glob(f"{pattern}_reference.wav")
    )
    return {
        n: read_pair(folder / f"{n}_reference.wav", folder / f"{n}_microphone.wav") for n in names
    }


def with_known_echo(folder):
    """Each pair that also has its echo alone, so that the rest is the second speaker."""
    files = {name: folder / f"{name}_echo.wav" for name in pairs(folder, "*")}
    return {
        name: scene._replace(speaker=scene.microphone - soundfile.read(files[name])[0])
        for name, scene in pairs(folder, "*").items()
        if files[name].exists()
    }


def utterances(audio):
    return [soundfile.read(audio / f"cmu_arctic_us_{name}.wav")[0] for name in UTTERANCES]


def babble(rng, seconds):
    """A stand-in for speech where the recordings are absent: bursts of resonant noise."""
    bursts = []
    for _ in range(5 * seconds):
        poles = 0.93 * np.exp(1j * rng.uniform(0.1, 1.5, 2))
        burst = signal.lfilter([1], np.poly([*poles, *poles.conj()]), rng.normal(size=RATE // 5))
        bursts.append(burst / burst.std() * np.hanning(len(burst)) * rng.uniform(0, 0.15))
    return np.concatenate(bursts)


def seminar_room(audio):
    response, rate = soundfile.read(audio / "rir_clap.wav")
    return signal.resample_poly(response, RATE, rate)


def random_room(rng):
    """A direct path after up to 25 ms, a few reflections, and a tail of 0.15 to 0.6 s (T60)."""
    decay = 10 ** (-3 * np.arange(TAPS) / (RATE * rng.uniform(0.15, 0.6)))
    response = signal.lfilter([1], [1, -rng.uniform(0, 0.8)], rng.normal(size=TAPS)) * decay
    response /= np.linalg.norm(response)
    response[rng.integers(20, 600, 6)] += rng.normal(0, 0.2, 6)
    response[0] += rng.uniform(0.3, 3)
    return np.pad(response, (rng.integers(10, 400), 0))[:TAPS]


def record(rng, far, room, *, later_room=None, change=0.5, speaker=None, speaker_db=0, noise_db=40):
    """What a 16-bit microphone hears. The second speaker talks to the end, from halfway."""
    echo = signal.fftconvolve(far, room / np.linalg.norm(room))[: len(far)]
    if later_room is not None:
        later = signal.fftconvolve(far, later_room / np.linalg.norm(later_room))[: len(far)]
        echo = np.where(np.arange(len(far)) < change * len(far), echo, later)
    echo *= 0.03 / echo.std()
    heard = echo + 0.03 * 10 ** (-noise_db / 20) * rng.normal(size=len(far))
    if speaker is not None:
        half = len(far) // 2
        speaker = np.resize(speaker, len(far) - half) * 0.03 / speaker.std()
        speaker = np.pad(speaker * 10 ** (speaker_db / 20), (half, 0))
        heard += speaker
    return Scene(_pcm(far) / 32768, _pcm(heard) / 32768, speaker)


def _pcm(samples):
    return np.clip(np.round(samples * 32768), -32768, 32767).astype(np.int16)


def load_speex():
    """SpeexDSP's canceller as a function of a scene, or None if it is not installed."""
    name = ctypes.util.find_library("speexdsp")
    if name is None:
        return None
    library = ctypes.CDLL(name)
    library.speex_echo_state_init.restype = ctypes.c_void_p
    set_sampling_rate = 24

    def cancel(scene):
        count = len(scene.reference)
        far, near = (np.pad(_pcm(x), (0, -count % FRAME)).reshape(-1, FRAME) for x in scene[:2])
        output = np.zeros_like(near)
        state = ctypes.c_void_p(library.speex_echo_state_init(FRAME, TAPS))
        library.speex_echo_ctl(state, set_sampling_rate, ctypes.byref(ctypes.c_int(RATE)))
        for frames in zip(near, far, output, strict=True):
            library.speex_echo_cancellation(state, *(frame.ctypes for frame in frames))
        library.speex_echo_state_destroy(state)
        return output.ravel()[:count] / 32768

    return cancel


def high_pass(samples):
    """SpeexDSP's DC notch, through which all its output goes. It takes out rumble too."""
    radius = 0.982
    notch = [radius, -2 * radius, radius], [1, -2 * radius, radius**2 + 0.7 * (1 - radius) ** 2]
    return signal.lfilter(*notch, samples)
