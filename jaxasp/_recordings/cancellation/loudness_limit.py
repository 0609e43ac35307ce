"""Keep a cleaned signal from being louder than the signal was, by looking a little ahead.

When a microphone is muted, a filter needs some samples to notice. Here those are left uncleaned.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxasp._core.arrays import window_sums

Chunks = tuple[np.ndarray, np.ndarray]  # the signal and the cleaned signal, (samples, channels)
_MOST = 1.8  # 2.55 dB, which stays under 3 dB once the samples are rounded


def limited(chunks: Iterable[Chunks], window: int) -> Iterator[Chunks]:
    """The same samples in other chunks, with no ``window`` of them over ``_MOST`` times as loud."""
    held, done = None, 0  # the first `done` samples that are held have been passed on
    for chunk in chunks:
        held = np.stack(chunk) if held is None else np.concatenate([held, chunk], axis=1)
        if (ready := held.shape[1] - window) > done:
            yield held[0, done:ready], _mended(held[0], held[1], window)[done:ready]
            held, done = held[:, max(ready - window, 0) :], min(ready, window)
    if held is not None:
        yield held[0, done:], _mended(held[0], held[1], min(window, held.shape[1]))[done:]


def _mended(before: np.ndarray, after: np.ndarray, window: int) -> np.ndarray:
    """In a window that is too loud, put back each sample that gains more than its share.

    That only makes samples softer, so it can spoil no other window.
    """
    was, now = np.nan_to_num(before) ** 2, np.nan_to_num(after) ** 2
    heard, left = window_sums(was, window), window_sums(now, window)
    if not (loud := left > _MOST * heard).any():
        return after
    from scipy.ndimage import minimum_filter1d

    share = np.where(loud, (_MOST - 1) * heard / window, np.inf)
    share = np.pad(share, ((window - 1, window - 1), (0, 0)), constant_values=np.inf)
    least = minimum_filter1d(share, window, axis=0)[window // 2 :][: len(after)]
    return np.where(now - was > least, before, after)
