"""Clean a signal a chunk at a time, in memory that does not grow with its length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.drivers.run import adapt
from jaxasp._filters.frequency_domain.echo import EchoCanceller
from jaxasp._recordings import drift
from jaxasp._recordings.caller import Words
from jaxasp._recordings.pair import Pair
from jaxasp._recordings.scores import divergence, energy

CHUNK = 2**16
Write = Callable[[np.ndarray], None]  # takes (samples, channels)


class Tally(NamedTuple):
    whole: np.ndarray  # the energies before and after
    second_half: np.ndarray
    missing: int
    failure: str | None


def stream(
    algorithm: Filter, taps: int, pair: Pair, shift: int, follow: bool, write: Write, words: Words
) -> Tally:
    """Write each cleaned chunk, until the end or a divergence. Each channel has its own filter.

    The reference is delayed by ``shift``. With ``follow``, that moves as an echo drifts.
    """
    length, size = pair.desired.length, min(CHUNK, pair.desired.length)
    channels = [_Channel(algorithm, taps, pair, shift, follow) for _ in range(pair.desired.width)]
    whole, second_half, missing, failure = np.zeros(2), np.zeros(2), 0, None
    for start in range(0, length, size):
        # The last chunk is padded, which saves a compilation.
        padded, count = pair.desired.read(start, start + size), min(size, length - start)
        before = padded[:count]
        missing += int(np.isnan(before).sum())
        if failure:  # only the count of missing samples goes on
            continue
        after = np.column_stack([c.clean(padded[:, i], start) for i, c in enumerate(channels)])
        after, middle = after[:count], max(length // 2 - start, 0)
        whole += energy(before), energy(after)
        second_half += energy(before[middle:]), energy(after[middle:])
        # A filter may start badly and recover, so energies are judged only at the end.
        judged = whole if start + size >= length else (0, 0)
        fit = next((c.fit for c in channels if c.fit.diverged), channels[0].fit)
        if not (failure := divergence(fit, judged[0], judged[1], words)):
            write(after)
    return Tally(whole, second_half, missing, failure)


class _Channel:
    """The filter of one channel of the signal, and the delay of the reference that it sees."""

    def __init__(self, algorithm: Filter, taps: int, pair: Pair, shift: int, follow: bool) -> None:
        is_echo = isinstance(algorithm, EchoCanceller)
        self._algorithm, self._taps, self._reference = algorithm, taps, pair.inputs
        self._shift, self._watch = shift, drift.DriftWatch() if is_echo and follow else None
        single = is_echo and pair.audio_format is not None  # float32 is ample for audio
        self._dtype = complex if pair.is_complex else np.float32 if single else float
        self._state: Any = None

    def clean(self, signal: np.ndarray, start: int) -> np.ndarray:
        """What is left of the next chunk, which begins at ``start``."""
        stop = start + len(signal)
        u, d = self._delayed(start, stop), signal.astype(self._dtype)
        self.fit = adapt(self._algorithm, u, d, self._taps, state=self._state)
        self._state = state = self.fit.state
        if self._watch and not self.fit.diverged and (by := self._watch.excess(state)):
            self._shift += by
            self._state = drift.moved(state, by, self._delayed(stop - len(state.past), stop))
        return signal - np.asarray(self.fit.output)

    def _delayed(self, start: int, stop: int) -> np.ndarray:
        return self._reference.read(start - self._shift, stop - self._shift).astype(self._dtype)
