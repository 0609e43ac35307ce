"""Keep an echo within the taps while the clocks of the loudspeaker and the microphone drift."""

import numpy as np

from jaxasp._filters.drivers.stream import Stream
from jaxasp._recordings.cancellation.delay import headroom

_FAST_DRIFT = 2e-5  # empirical: samples a sample, above which an estimate of drift is no noise


class DriftWatch:
    """Tells how far clock drift has carried an ``EchoCanceller``'s echo from its place."""

    def __init__(self) -> None:
        self._home: int | None = None  # the tap where the echo was first found

    def excess(self, state: Stream) -> int:
        paths, _, energies, drift, *_ = state.memory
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
