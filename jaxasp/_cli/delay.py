"""Find the bulk delay between a reference and its echo, and keep the echo within the taps."""

from typing import NamedTuple

import numpy as np

from jaxasp._files.reading.recording import Source
from jaxasp._filters.drivers.stream import Stream

_CERTAIN = 8  # how many times the background a correlation must be to count as an echo
_FAST_DRIFT = 2e-5
_ENOUGH = 3  # the fewest windows with sound in them to trust, if there are more


class Echo(NamedTuple):
    peak: int  # the lag of the strongest path; negative if the reference is the later signal
    onset: int  # of the first clear one


def find_echo(reference: Source, microphone: Source, reach: int, taps: int) -> Echo | None:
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
        far, near = (np.fft.fft(taper * signal, points, axis=0) for signal in (far, near))
        cross += near * far.conj()
        level = np.abs(cross) + 1e-3 * np.abs(cross).mean(axis=0) + np.finfo(float).tiny
        strength = np.abs(np.fft.ifft(cross / level, axis=0)).max(axis=1)
        found = _strongest(np.roll(strength, reach)[: 2 * reach + 1], reach, taps)
        heard += 1
        if found and heard >= _ENOUGH:
            break
    return found


def _strongest(strength: np.ndarray, reach: int, taps: int) -> Echo | None:
    peak, background = int(strength.argmax()), np.median(strength) / 0.6745
    if strength[peak] <= _CERTAIN * background:
        return None
    first = max(peak - taps // 4, 0)
    clear = strength[first : peak + 1] >= max(strength[peak] / 4, _CERTAIN * background)
    return Echo(peak - reach, first + int(clear.argmax()) - reach)


def headroom(taps: int) -> int:
    """The taps to keep ahead of the echo, for its faint beginning."""
    return max(taps // 64, min(taps // 4, 8), 1)


def shift_for(echo: Echo | None, taps: int) -> int:
    """How far to delay the reference. An echo that starts early in the filter is left there."""
    room = headroom(taps)
    if echo is None or (echo.peak >= 0 and -room < echo.onset <= 2 * room):
        return 0
    return (echo.onset // room - 1) * room if taps > 1 else echo.peak


class DriftWatch:
    """Tells how far clock drift has carried an ``EchoCanceller``'s echo from its place."""

    def __init__(self) -> None:
        self._home: int | None = None  # the tap where the echo was first found

    def excess(self, state: Stream) -> int:
        paths, _, energies, drift = state.memory
        if not energies[1] < energies[0] / 4:
            return 0
        response = np.abs(paths.weights[0]).max(axis=1)
        room, onset = headroom(len(response)), int(np.argmax(response >= response.max() / 4))
        self._home = onset if self._home is None else self._home
        # A slow drift may be noise in its estimate, until the echo is seen to have moved.
        fast = abs(drift) > _FAST_DRIFT * state.algorithm.block_size
        real = fast or (onset - self._home) * np.sign(drift) >= 4
        astray = onset < room if drift < 0 else onset > 3 * room
        by = int(np.clip(onset - 2 * room, -room, room)) if real and astray else 0
        self._home = onset - by if by else self._home
        return by


def moved(state: Stream, by: int, past: np.ndarray) -> Stream:
    """The state for a reference that is delayed by ``by`` more, and whose ``past`` is this."""
    paths = state.memory.paths
    taps = paths.weights.shape[1]
    padded = np.pad(paths.weights, ((0, 0), (taps, taps), (0, 0)))
    paths = paths._replace(weights=padded[:, taps + by : 2 * taps + by])
    return state.replace(memory=state.memory._replace(paths=paths), past=past)
