"""A source at another rate."""

from fractions import Fraction

import numpy as np

from jaxasp._files.reading.recording import Source


def resampled(source: Source, ratio: float) -> Source:
    """The source at ``ratio`` times its rate. Any stretch equals that of the whole, resampled."""
    from scipy import signal

    up, down = Fraction(ratio).limit_denominator(50_000).as_integer_ratio()
    if not 1e-3 < ratio < 1e3:
        raise ValueError(f"The sample rates differ by a factor of {ratio:g}. Resample one file.")
    # Far sharper than SciPy's default, whose aliases would stay in the residual.
    half = 64 * max(up, down)
    lowpass = signal.firwin(2 * half + 1, 1 / max(up, down), window=("kaiser", 9))
    margin = half // (up * down) + 1

    def fetch(start: int, stop: int) -> np.ndarray:
        first, last = start // up - margin, stop // up + 1 + margin
        samples = source.read(first * down, last * down)
        return signal.resample_poly(samples, up, down, window=lowpass)[start - first * up :][
            : stop - start
        ]

    return Source(-(-source.length * up // down), source.width, fetch)
