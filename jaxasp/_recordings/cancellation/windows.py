"""Sums over a sliding window."""

import numpy as np


def window_sums(values: np.ndarray, window: int) -> np.ndarray:
    """Of each run of ``window`` rows."""
    totals = np.pad(np.cumsum(values, axis=0), ((1, 0), (0, 0)))
    return totals[window:] - totals[:-window]
