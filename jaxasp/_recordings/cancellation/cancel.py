"""``cancel``: remove from a signal whatever a reference explains."""

import contextlib
import dataclasses
import numbers

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxasp._core.precision import lenient
from jaxasp._filters.contract.base import Filter
from jaxasp._recordings import limits
from jaxasp._recordings.cancellation import canceller
from jaxasp._recordings.cancellation.delay import reach_of, search, shift_for
from jaxasp._recordings.cancellation.rumble import high_passed
from jaxasp._recordings.cancellation.streaming import Write, stream
from jaxasp._recordings.chosen_filter import checked_shortcuts
from jaxasp._recordings.pair import Pair, from_arrays
from jaxasp._recordings.reporter import Reporter, Words
from jaxasp._recordings.results import Cancelled
from jaxasp._recordings.scores import mention_missing, ratio_db

_LOUDER = 1.25  # an output with this many times the signal's energy, 1 dB, gets a warning
_NOTHING = 0.99  # and so does one with over this share, at a delay that the user gave
_BRIEF = 0.1  # seconds, over which a mean may be no offset
_RAGGED = 0.05  # two recordings seldom end together, but more than this share suggests two rates


@lenient
def cancel(
    reference: ArrayLike,
    signal: ArrayLike,
    taps: int | None = None,
    *,
    rate: float | None = None,
    algorithm: str | Filter | None = None,
    delay: int | None = None,
    max_delay: int | None = None,
    step_size: float | None = None,
    forgetting: float | None = None,
    regularization: float | None = None,
    high_pass: float | None = None,
) -> Cancelled:
    """Remove from ``signal`` whatever ``reference`` explains, such as echo from a microphone.

    This is ``jaxasp cancel`` for arrays. It finds the delay between the two, shifts the reference
    by nearly as much, and subtracts it through an adaptive filter. It cannot be traced. If the
    filter diverges, the result says so, and so does a warning. The limits on the weights are those
    of ``identify``.

    **The delay** is negative if the echo comes first, as when the reference was logged late. Of two
    clear echoes, the shift keeps the earlier if it leads by under three quarters of the taps. A
    tone or a loop fits many delays, and gets the shortest. With ``"echo"``, the shift follows any
    drift between the two clocks. That filter also searches again wherever it removes little, and
    starts afresh, with a note, if the delay has jumped. With other filters one search serves all
    the channels of the signal, so if their delays differ by more than the taps, clean each alone.

    **On audio,** the echo canceller is kept from seeing a steady offset, and no quarter second of
    its output is over 3 dB louder than the signal: the samples at fault are left as they were.
    Other filters, and ``weights_only``, have no such check. It reads a quarter second ahead. Apart
    from that, only the delay and the offsets are found from later samples.

    **Precision** is float64 whatever JAX's mode, but the echo canceller runs in float32 on audio.
    Arrays count as audio if the rate is 4 kHz or more, float32 holds their samples exactly, and
    each peaks between 2⁻¹⁵ and 2²⁴, as when read from a 16-bit file. The command takes any audio
    file as audio, so on a 64-bit WAV file the two differ by float32's rounding.

    Args:
        reference: What the loudspeaker played, ``(T,)`` or ``(T, channels)``. It is trimmed, or
            taken as silent, to match the length of the signal.
        signal: ``(T,)`` or ``(T, channels)``; each channel has a filter of its own. NaN marks a
            missing sample. Integers are not rescaled.
        taps: The length of the filter, for each channel of the reference. By default 0.256 s, or
            16 if the rate is unknown or below 4 kHz.
        rate: The sample rate in Hz. Give it for audio, since the defaults follow from it.
        algorithm: A name with any settings, such as ``"nlms:step_size=0.2"``, whose other settings
            come from the size of the signals. Or a filter, which is used as it is. By default
            ``"echo"``, or ``"fd-kalman"`` for complex data. But up to 128 weights, and on audio
            under 64 taps, it is an ``"rls"`` that forgets old samples.
        delay: Delay the reference by this many samples, with no search. The shift then stays put.
        max_delay: The samples to search either way. By default 2 s.
        step_size, forgetting, regularization: Set wherever a named algorithm has them.
        high_pass: First take what is below this many Hz, such as an offset or a rumble, out of
            both signals, by a Butterworth filter of order 2. Try 60 for speech, or 0.5 for an ECG.
            It needs ``rate``. The reductions are then those of the high-passed signal.

    >>> hum = np.random.default_rng(0).normal(size=4000)
    >>> result = asp.cancel(hum, 0.5 * np.pad(hum, (300, 0))[:4000])
    >>> print(result.delay, result.cleaned[-1000:].std() < 1e-3)
    300 True
    """
    shortcuts = checked_shortcuts(
        algorithm, step_size=step_size, forgetting=forgetting, regularization=regularization
    )
    reporter = Reporter(Words(input="reference", desired="signal"))
    pair = from_arrays(reference, signal, rate, reporter.words)
    chunks: list[np.ndarray] = []
    result = cancel_pair(
        pair,
        contextlib.nullcontext(chunks.append),
        reporter,
        algorithm=algorithm,
        shortcuts=shortcuts,
        taps=_sample_count("taps", taps),
        delay=_sample_count("delay", delay),
        max_delay=_sample_count("max_delay", max_delay),
        high_pass=high_pass,
    )
    cleaned = None if result.diverged else np.concatenate(chunks).reshape(np.shape(signal))
    return dataclasses.replace(result, cleaned=cleaned, notes=tuple(reporter.notes))


def cancel_pair(
    pair: Pair,
    output: contextlib.AbstractContextManager[Write],
    reporter: Reporter,
    *,
    algorithm: str | Filter | None,
    shortcuts: dict[str, float],
    taps: int | None,
    delay: int | None,
    max_delay: int | None,
    high_pass: float | None,
) -> Cancelled:
    """The work of both the function and the command.

    The cleaned signal goes to the output a chunk at a time, and is left out of the result.
    """
    if high_pass is not None:
        pair = high_passed(pair, high_pass, reporter.words)
    chosen, length = canceller.choose(pair, algorithm, taps, shortcuts), pair.desired.length
    limits.check_taps(chosen.algorithm, chosen.taps, reporter.words, pair.inputs.width)
    limits.mention_if_slow(chosen.algorithm, chosen.taps * pair.inputs.width, length, reporter)
    _mention_lengths(pair, reporter)

    with jax.enable_x64(True), output as write, reporter.progress(length) as advance:

        def deliver(chunk: np.ndarray) -> None:
            write(chunk)
            advance(len(chunk))

        built = canceller.build(pair, chosen, reporter, is_default=algorithm is None)
        reach = reach_of(pair, max_delay, reporter.words) if delay is None else None
        echo = None if reach is None else search(pair, chosen.taps, reach, reporter)
        shift = shift_for(echo, chosen.taps) if delay is None else delay
        tally = stream(built, chosen.taps, pair, shift, reach, deliver, reporter)
        if tally.failure:  # told while the output is open, so that a command can discard it
            reporter.fail(f"{chosen.label} {tally.failure}")

    mention_missing(tally.missing, length * pair.desired.width, reporter)
    result = Cancelled(
        cleaned=None,
        reduction_db=None if tally.failure else ratio_db(*tally.whole),
        second_half_db=None if tally.failure else ratio_db(*tally.second_half),
        delay=None if echo is None else echo.peak,
        shift=shift,
        algorithm=chosen.label,
        taps=chosen.taps,
        rate=pair.rate,
        samples=length,
        missing=tally.missing,
        diverged=bool(tally.failure),
        filter=built,
    )
    reporter.show(result)
    before, after = tally.whole
    if after > _LOUDER * before and not tally.failure:
        reporter.warn(
            "the output is louder than the signal was. "
            f"Check the reference and {reporter.words.taps}"
        )
    elif delay is not None and _NOTHING * before < after and not tally.failure:
        reporter.warn(
            f"next to nothing was removed. Leave {reporter.words.delay} out to search for it"
        )
    if 0 < _BRIEF * pair.audio_rate < length and tally.offset > after / 2 and not tally.failure:
        reporter.note(
            f"most of the output is an offset, which {reporter.words.high_pass} would remove"
        )
    return result


def _sample_count(name: str, value: int | None) -> int | None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral | None):
        raise TypeError(f"{name} must be a whole number of samples, got {value!r}.")
    return None if value is None else int(value)


def _mention_lengths(pair: Pair, reporter: Reporter) -> None:
    have, need = pair.inputs.length, pair.desired.length
    if have != need:
        action = "the rest is trimmed" if have > need else "it is taken as silent from there"
        reporter.note(
            f"the reference has {have} samples and the signal {need}; {action}",
            urgent=abs(have - need) > _RAGGED * need,
        )
