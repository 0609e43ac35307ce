"""The steady offset of audio, such as that of unsigned counts, which no loudspeaker plays."""

import numpy as np

from jaxasp._files.reading.recording import Source

_STRETCH = 2**14  # samples
_SLIGHT = 0.01  # an offset with under this share of a signal's power does no harm


def of(source: Source) -> np.ndarray:
    """For each channel: the median of its stretches' means, or 0 if that is slight."""
    means, powers = [], []
    for start in range(0, source.length, _STRETCH):
        samples = np.ma.masked_invalid(source.read(start, min(start + _STRETCH, source.length)))
        means.append(samples.mean(axis=0))
        powers.append(samples.var(axis=0))
    offset = np.ma.median(np.ma.stack(means), axis=0).filled(0)
    return np.where(offset**2 > _SLIGHT * np.ma.stack(powers).mean(axis=0).filled(0), offset, 0)


def removed(source: Source) -> Source:
    """The source itself, if it has none."""
    if not (offset := of(source)).any():
        return source
    return source._replace(fetch=lambda start, stop: source.fetch(start, stop) - offset)
