"""Clean a signal a chunk at a time, in memory that does not grow with its length."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxasp._files.reading.recording import Source
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.drivers.run import adapt
from jaxasp._filters.drivers.stream import Fit, Stream
from jaxasp._filters.frequency_domain.echo import EchoCanceller
from jaxasp._recordings.cancellation import delay, drift, loudness_limit, offsets
from jaxasp._recordings.pair import Pair
from jaxasp._recordings.reporter import Reporter
from jaxasp._recordings.scores import divergence, energy

CHUNK = 2**16
_LOST = 0.5  # the share of the signal's energy that is left when the echo may have been lost
_BETTER = 0.8  # and the share of that which a new delay may leave
_PLAYING = 1e-3  # a reference with less of its greatest energy may be a leak of the near voice
_LOUDNESS_SPAN = 0.25  # seconds, over any of which cleaned audio is at most 3 dB louder
Write = Callable[[np.ndarray], None]  # takes (samples, channels)


class Tally(NamedTuple):
    whole: np.ndarray  # the energies before and after
    second_half: np.ndarray
    offset: float  # the energy of the output's means
    missing: int
    failure: str | None


def stream(
    algorithm: Filter,
    taps: int,
    pair: Pair,
    shift: int,
    reach: int | None,
    write: Write,
    reporter: Reporter,
) -> Tally:
    """Write each cleaned chunk, until the end or a divergence. Each channel has its own filter.

    The reference is delayed by ``shift``. Given the ``reach`` of a search, that follows an echo
    as it drifts or jumps.
    """
    is_trimmed = isinstance(algorithm, EchoCanceller) and not algorithm.weights_only
    is_guarded, heard, length = is_trimmed and pair.audio_rate > 0, pair, pair.desired.length
    if is_guarded:  # or one offset would be cancelled with the other, and a near voice with it
        inputs, desired = offsets.removed(pair.inputs), offsets.removed(pair.desired)
        heard = pair._replace(inputs=inputs, desired=desired)
    channels = [
        _Channel(algorithm, taps, heard, i, shift, reach, reporter)
        for i in range(pair.desired.width)
    ]
    chunks = _cleaned(channels, pair.desired, heard.desired)
    if is_guarded:
        chunks = loudness_limit.limited(chunks, round(_LOUDNESS_SPAN * pair.audio_rate))
    whole, second_half, offset, missing, done = np.zeros(2), np.zeros(2), 0.0, 0, 0
    for before, after in chunks:
        middle, done = max(length // 2 - done, 0), done + len(before)
        missing += int(np.isnan(before).sum())
        whole += energy(before), energy(after)
        second_half += energy(before[middle:]), energy(after[middle:])
        offset += len(after) * energy(np.nan_to_num(after).mean(axis=0))
        write(after)
    for start in range(done, length, CHUNK):  # after a divergence, only this count goes on
        missing += int(np.isnan(pair.desired.read(start, start + CHUNK)).sum())
    # A filter may start badly and recover, so energies are judged only at the end.
    fit = next((c.fit for c in channels if c.fit.diverged), channels[0].fit)
    failure = divergence(fit, whole[0], whole[1], reporter.words)
    return Tally(whole, second_half, offset, missing, failure)


def _cleaned(
    channels: list["_Channel"], signal: Source, heard: Source
) -> Iterator[loudness_limit.Chunks]:
    """Each chunk before and after, until the end or a divergence. The filters get ``heard``."""
    size = min(CHUNK, signal.length)
    for start in range(0, signal.length, size):
        padded = heard.read(start, start + size)  # the last one too, which saves a compilation
        echo = np.column_stack([c.echo(padded[:, i], start) for i, c in enumerate(channels)])
        if any(channel.fit.diverged for channel in channels):
            return
        before = padded if heard is signal else signal.read(start, start + size)
        yield before[: signal.length - start], (before - echo)[: signal.length - start]


class _Channel:
    """The filter of one channel of the signal, and the delay of the reference that it sees."""

    def __init__(
        self,
        algorithm: Filter,
        taps: int,
        pair: Pair,
        index: int,
        shift: int,
        reach: int | None,
        reporter: Reporter,
    ) -> None:
        is_echo = isinstance(algorithm, EchoCanceller)
        self._algorithm, self._taps, self._reference = algorithm, taps, pair.inputs
        self._shift, self._reach, self._reporter = shift, reach if is_echo else None, reporter
        self._watch = None if self._reach is None else drift.DriftWatch()
        single = is_echo and pair.audio_format is not None  # float32 is ample for audio
        self._dtype = complex if pair.is_complex else np.float32 if single else float
        self._where = f" in {pair.desired_names[index]}" if pair.desired.width > 1 else ""
        self._state: Stream | None = None
        self._loudest = 0.0  # the energy of a chunk of the reference

    def echo(self, signal: np.ndarray, start: int) -> np.ndarray:
        """What the reference explains of the next chunk, which begins at ``start``."""
        stop = start + len(signal)
        self.fit = self._adapted(signal, start, self._shift, self._state)
        if self._reach:
            far = self._reference.read(start, stop)
            self._loudest = max(self._loudest, played := energy(far))
            is_lost = energy(np.asarray(self.fit.error)) > _LOST * energy(signal)
            if is_lost and played > _PLAYING * self._loudest:
                self._search_again(far, signal, start, self._reach)
        self._state = state = self.fit.state
        if self._watch and not self.fit.diverged and (by := self._watch.excess(state)):
            self._shift += by
            past = self._delayed(stop - len(state.past), stop, self._shift)
            self._state = drift.moved(state, by, past)
        return np.asarray(self.fit.output)

    def _search_again(self, far: np.ndarray, signal: np.ndarray, start: int, reach: int) -> None:
        """A sound card's delay may jump. Start afresh at a new one, if that does clearly better."""
        echo = delay.moved_echo(far, signal, reach, self._taps)
        if echo is None or 0 <= echo.peak - self._shift < self._taps // 2:
            return
        shift = delay.shift_for(echo, self._taps)
        fit = self._adapted(signal, start, shift, None)
        if energy(np.asarray(fit.error)) < _BETTER * energy(np.asarray(self.fit.error)):
            self.fit, self._shift, self._watch = fit, shift, drift.DriftWatch()
            self._reporter.note(
                f"from sample {start + 1}, the delay{self._where} is taken as {echo.peak} samples"
            )

    def _adapted(self, signal: np.ndarray, start: int, shift: int, state: Stream | None) -> Fit:
        u = self._delayed(start, start + len(signal), shift)
        return adapt(self._algorithm, u, signal.astype(self._dtype), self._taps, state=state)

    def _delayed(self, start: int, stop: int, shift: int) -> np.ndarray:
        return self._reference.read(start - shift, stop - shift).astype(self._dtype)
