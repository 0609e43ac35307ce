"""Standard errors, confidence intervals and paired tests of a study's figures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxasp._core.checks import check_number
from jaxasp._studies.sums.moments import Moments


class Average(NamedTuple):
    """A mean over the trials, with its standard error."""

    mean: Any
    stderr: Any


class Interval(NamedTuple):
    """A figure, and the ends of its confidence interval."""

    value: Any
    low: Any
    high: Any


class Difference(Average):
    """One figure less another, on the same trials. It unpacks as ``mean, stderr``."""

    _freedom: Any = np.inf  # the degrees of it, in Student's t

    @property
    def p_value(self) -> Any:
        """The chance of a gap this large, of either sign, if the true figures were equal."""
        with np.errstate(all="ignore"):
            size = np.where(self.mean == 0, 0, np.abs(self.mean) / self.stderr)
        return 2 * scipy.special.stdtr(self._freedom, -size)

    def interval(self, confidence: float = 0.95) -> Interval:
        """The difference, with the ends of its confidence interval."""
        check_number("confidence", confidence, above=0, below=1)
        with np.errstate(all="ignore"):
            margin = scipy.special.stdtrit(self._freedom, (1 + confidence) / 2) * self.stderr
            return Interval(self.mean, self.mean - margin, self.mean + margin)


class Sample(NamedTuple):
    """A figure, and independent ``parts`` on a last axis, whose mean varies as the figure does.

    A part is NaN if it had no data. For a count of steps, that mean is not quite the figure. Their
    gap, and the rounding to whole steps, then count as errors too.
    """

    value: Any
    parts: np.ndarray
    rounding: Any  # its variance; 0 where the figure is the mean of its parts

    def widened(self, axes: Sequence[int]) -> "Sample":
        return Sample(*(np.expand_dims(x, tuple(axes)) for x in self))

    def less(self, other: "Sample") -> Difference:
        known, rounding = (
            ~(np.isnan(self.parts) | np.isnan(other.parts)),
            self.rounding + other.rounding,
        )
        with np.errstate(all="ignore"):
            gaps, count = np.where(known, self.parts - other.parts, 0), known.sum(axis=-1)
            mean = gaps.sum(axis=-1) / count
            scatter = np.sum(np.where(known, gaps - mean[..., None], 0) ** 2, axis=-1)
            value = np.where(rounding == 0, mean, self.value - other.value)
            besides = np.where(rounding == 0, 0, np.sqrt((value - mean) ** 2 + rounding))
        found = Difference(value[()], np.hypot(Moments(count, mean, scatter).stderr, besides)[()])
        found._freedom = count - 1
        return found

    def interval(self, confidence: float, is_a_power: bool) -> Interval:
        """That of a power is even in dB, which suits the skew of its trials."""
        middle, _, high = self.less(Sample(0, np.zeros(1), 0)).interval(confidence)
        with np.errstate(all="ignore"):
            value, margin = self.value, high - middle
            factor = np.exp(np.where(margin == 0, 0, margin / value))
            ends = (
                (value / factor, value * factor) if is_a_power else (value - margin, value + margin)
            )
        return Interval(value, *ends)


def of_a_share(count: Any, trials: int, confidence: float) -> Interval:
    """Clopper and Pearson's, which covers at least as often as it claims."""
    tail, inverse = (1 - confidence) / 2, scipy.special.betaincinv
    low = np.where(count == 0, 0, inverse(count, trials - count + 1, tail))
    high = np.where(count == trials, 1, inverse(count + 1, trials - count, 1 - tail))
    return Interval(count / trials, low[()], high[()])


def ratio(above: Moments, below: Moments, both: Moments) -> Average:
    """The standard error is to first order. ``both`` is of the root of the two's product."""
    with np.errstate(all="ignore"):
        value = above.curve / below.curve
        cross = both.scatter + both.count * (both.mean**2 - above.mean * below.mean)
        scatter = np.maximum(above.scatter - 2 * value * cross + value**2 * below.scatter, 0)
        return Average(value, Moments(above.count, value, scatter / below.mean**2).stderr)
