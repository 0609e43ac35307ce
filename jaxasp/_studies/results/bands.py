"""Whether the usual 95% band of a learning curve, the mean ± 1.96 standard errors, is honest.

That band takes the mean over trials as normal. Squared errors are skewed, so it needs enough
trials, and far more if a few of them carry the mean. One step cannot show that: where no trial
met an impulse, the mean and its error both look small. So the steps are pooled, each relative to
the curve's level around it.
"""

from typing import NamedTuple

import numpy as np

from jaxasp._studies.sums.moments import Moments

Z95 = 1.96

# Empirical, from the share of steps at which bands covered exact curves.
_TRIALS_PER_SPREAD = 25  # Gaussian errors have a spread of 2, and so need 50 trials
_UNEVEN, _UNEVEN_BY_CHANCE = 1.25, 10  # the most that is allowed is the first + the second / trials
_HEAVY = 10  # a spread that Gaussian errors do not reach
_WINDOW = 31  # points


class _Pooled(NamedTuple):
    trials: float  # at a typical step
    spread: float  # the variance over the squared mean
    unevenness: float  # the mean variance over the typical one

    @property
    def has_enough_trials(self) -> bool:
        return self.trials > 1 and self.trials >= _TRIALS_PER_SPREAD * self.spread

    @property
    def is_even(self) -> bool:
        return self.unevenness <= _UNEVEN + _UNEVEN_BY_CHANCE / self.trials


def is_reliable(moments: Moments) -> bool:
    pooled = _pooled(moments)
    return bool(pooled.has_enough_trials and pooled.is_even)


def is_heavy_tailed(moments: Moments) -> bool:
    pooled = _pooled(moments)
    return bool(pooled.spread > _HEAVY or (pooled.has_enough_trials and not pooled.is_even))


def _pooled(moments: Moments) -> _Pooled:
    count, mean, scatter = (np.asarray(part, float)[moments.count > 1] for part in moments)
    if not len(count) or not (np.isfinite(mean).all() and np.isfinite(scatter).all()):
        return _Pooled(0, 0, 1)
    deviation = np.sqrt(scatter / (count - 1))
    # A median ignores the steps with an impulse, but also a short, real peak, as at a switch.
    level = np.maximum(_typical(mean), mean - 2 * deviation / np.sqrt(count))
    varies = (level > 0) & (deviation > 1e-5 * mean)  # beyond rounding
    if not varies.any():
        return _Pooled(np.median(count), 0, 1)
    size, variance = mean[varies] / level[varies], (deviation[varies] / level[varies]) ** 2
    spread = variance.mean() / size.mean() ** 2
    return _Pooled(np.median(count), spread, np.mean(variance / _typical(variance)))


def _typical(values: np.ndarray) -> np.ndarray:
    """The running median, which leaves a monotone curve as it is."""
    half = min(_WINDOW, len(values) | 1) // 2
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, half, "edge"), 2 * half + 1)
    # By NumPy, since SciPy's filter takes longer to import than a small study to run.
    pieces = np.array_split(windows, 1 + len(values) // 2**14)
    return np.concatenate([np.partition(piece, half)[:, half] for piece in pieces])
