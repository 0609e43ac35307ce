"""Find the bulk delay between a reference and its echo, so that the taps need not span it."""

from typing import NamedTuple

import numpy as np

from jaxasp._core.arrays import window_sums
from jaxasp._files.reading.recording import Source, in_memory
from jaxasp._recordings.pair import Pair
from jaxasp._recordings.reporter import Reporter, Words

_FARTHEST = 2**21  # samples that a search may reach, either way
_TINY = np.finfo(float).tiny
# These are empirical.
_SYLLABLE = 512  # samples over which a signal's level is taken
_FAINT = 0.03  # a stretch with less than this share of the mean power is mostly noise
_CERTAIN = 8  # how many times the background a correlation must be to count as an echo
_LIKELY = 5  # and to count as the start of one, just ahead of that
_RIVAL = 0.8  # a lag with this share of the strongest correlation fits as well
_ENOUGH = 3  # the fewest windows with sound in them to trust, if there are more


class Echo(NamedTuple):
    peak: int  # the lag of the strongest path; negative if the reference is the later signal
    onset: int  # of the first clear one


def reach_of(pair: Pair, reach: int | None, words: Words) -> int:
    """The samples to search either way, which by default last 2 s."""
    if reach is None:
        reach = min(int(2 * (pair.guiding_rate or 16_000)), pair.desired.length // 2, 2**19)
    if not 0 <= reach <= _FARTHEST:
        raise ValueError(
            f"{words.max_delay} must be from 0 to {_FARTHEST}, got {reach}. Or give {words.delay}."
        )
    return reach


def search(pair: Pair, taps: int, reach: int, reporter: Reporter) -> Echo | None:
    words = reporter.words
    echo = _correlate(pair.inputs, pair.desired, reach, taps) if reach else None
    if echo is None and reach:
        reporter.note(
            f"found no clear delay within {reach} samples, so none is applied; see {words.delay}"
        )
    return echo


def moved_echo(far: np.ndarray, near: np.ndarray, reach: int, taps: int) -> Echo | None:
    """The echo in one stretch of both signals."""
    reach = min(reach, len(near) // 2)
    return _correlate(in_memory(far), in_memory(near[:, None]), reach, taps) if reach else None


def _correlate(reference: Source, microphone: Source, reach: int, taps: int) -> Echo | None:
    """Search lags within ``±reach`` by cross-correlation, whitened so that its peak is sharp.

    It reads only as far as it must, so that a drift between the clocks cannot blur the peak.
    """
    size = min(4 * reach, microphone.length)
    points, taper = 1 << (size + reach).bit_length(), np.hanning(size + 2)[1:-1, None] ** 0.5
    cross, heard, found = np.zeros((points, reference.width), complex), 0, None
    for start in range(0, microphone.length - size // 2, max(size // 2, 1)):
        far, near = (np.nan_to_num(s.read(start, start + size)) for s in (reference, microphone))
        far, near = far - far.mean(axis=0), (near - near.mean(axis=0))[:, [near.std(0).argmax()]]
        if not (far.any() and near.any()):
            continue
        far, near = (
            np.fft.fft(taper * _levelled(signal), points, axis=0) for signal in (far, near)
        )
        cross += near * far.conj()
        level = np.abs(cross) + 1e-3 * np.abs(cross).mean(axis=0) + _TINY
        strength = np.abs(np.fft.ifft(cross / level, axis=0)).max(axis=1)
        found = _strongest(np.roll(strength, reach)[: 2 * reach + 1], reach, taps)
        heard += 1
        if found and heard >= _ENOUGH:
            break
    return found


def _levelled(signal: np.ndarray) -> np.ndarray:
    """Loud bursts correlate by chance wherever they line up, so none is left to stand out.

    The level is that of the signal's changes, since a whitened correlation rests on high bands.
    """
    signal = signal / (np.abs(signal).max(axis=0) + _TINY)
    power = np.abs(np.diff(signal, axis=0, prepend=signal[:1])) ** 2
    padded = np.pad(power, ((_SYLLABLE // 2, _SYLLABLE // 2 - 1), (0, 0)), mode="symmetric")
    local = window_sums(padded, _SYLLABLE) / _SYLLABLE
    return signal / np.sqrt(local + _FAINT * power.mean(axis=0) + _TINY)


def _strongest(strength: np.ndarray, reach: int, taps: int) -> Echo | None:
    peak, background = int(strength.argmax()), np.median(strength) / 0.6745
    if strength[peak] <= _CERTAIN * background:
        return None
    # A tone or a loop fits at many lags. The first from 0 on needs the least shift.
    rivals = np.flatnonzero(strength[reach:] >= _RIVAL * strength[peak]) + reach
    if len(rivals) and abs(rivals[0] - peak) > taps // 4:
        peak = int(rivals[0] + strength[rivals[0] :][: taps // 4 + 1].argmax())

    def first_clear(start: int, times: int) -> int:
        start, least = max(start, 0), max(strength[peak] / 4, times * background)
        return start + int(np.argmax(strength[start : peak + 1] >= least))

    # A second loudspeaker may be heard far sooner. Keep it, if the taps can span both.
    sooner = first_clear(peak - 3 * taps // 4, _CERTAIN)
    return Echo(peak - reach, first_clear(min(sooner, peak - taps // 4), _LIKELY) - reach)


def headroom(taps: int) -> int:
    """The taps to keep ahead of the echo, for its faint beginning."""
    return max(taps // 64, min(taps // 4, 8), 1)


def shift_for(echo: Echo | None, taps: int) -> int:
    """How far to delay the reference. An echo that starts early in the filter is left there."""
    room = headroom(taps)
    if echo is None or (echo.peak >= 0 and -room < echo.onset <= 2 * room):
        return 0
    return (echo.onset // room - 1) * room if taps > 1 else echo.peak
