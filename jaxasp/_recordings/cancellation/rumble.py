"""A high-pass, for a microphone's offset and rumble."""

import numpy as np

from jaxasp._core.checks import check_one_number
from jaxasp._files.reading.recording import Source
from jaxasp._recordings.pair import Pair
from jaxasp._recordings.reporter import Words

_PERIODS = 8  # of the corner frequency, after which the filter has forgotten its start to 1e-15
_LOWEST = 1e-5  # of the rate; it bounds the samples that are read for each chunk


def high_passed(pair: Pair, corner: float, words: Words) -> Pair:
    """Both signals go through the same filter, which leaves the path between them as it was."""
    check_one_number(words.high_pass, corner, above=0)
    if pair.rate is None:
        raise ValueError(f"{words.high_pass} is in Hz, so it needs {words.rate} too.")
    if not _LOWEST <= corner / pair.rate < 0.5:
        raise ValueError(
            f"{words.high_pass} must be from {_LOWEST * pair.rate:g} Hz to below "
            f"{pair.rate / 2:g} Hz, half the sample rate; got {corner:g}."
        )
    inputs, desired = (_filtered(x, float(corner) / pair.rate) for x in (pair.inputs, pair.desired))
    return pair._replace(inputs=inputs, desired=desired)


def _filtered(source: Source, corner: float) -> Source:
    """By a Butterworth filter of order 2. Any stretch equals that of the whole, filtered."""
    from scipy import signal

    sections = signal.butter(2, corner, "highpass", fs=1, output="sos")
    margin = int(_PERIODS / min(corner, max(0.5 - corner, _LOWEST)))

    def fetch(start: int, stop: int) -> np.ndarray:
        first = max(start - margin, 0)
        samples = source.fetch(first, stop)
        if start == stop:
            return samples[:0]
        whole = _bridged(samples)
        # As if the first value had always been there, so that an offset makes no click.
        kept = signal.sosfilt(sections, whole - whole[0], axis=0)
        return np.where(np.isnan(samples), np.nan, kept)[start - first :]

    return source._replace(fetch=fetch)


def _bridged(samples: np.ndarray) -> np.ndarray:
    """Each gap holds the value before it, or at the start the first value after it."""
    present = ~np.isnan(samples)
    rows = np.where(present, np.arange(len(samples))[:, None], present.argmax(axis=0))
    return np.nan_to_num(np.take_along_axis(samples, np.maximum.accumulate(rows), axis=0))
