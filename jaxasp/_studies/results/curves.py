"""One algorithm's learning curves, and the figures that sum them up."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxasp._core.checks import check_choice, check_instance, check_number
from jaxasp._studies.results import bands, figures
from jaxasp._studies.results.figures import Floor
from jaxasp._studies.sums import histograms
from jaxasp._studies.sums.moments import Moments
from jaxasp._studies.sums.names import BELOW, BOTH, RECORDS, key_of
from jaxasp._studies.sums.totals import Totals


class Average(NamedTuple):
    """A mean over the trials, with its standard error."""

    mean: Any
    stderr: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """One algorithm's averages over the trials: on a linear scale, before each update.

    ``mse``, ``excess_mse`` (of the error less the noise), ``msd`` (the squared distance of the
    weights from the plant), ``nmsd`` (that over the plant's squared norm) and ``mean_weights`` are
    NumPy arrays, or None if not recorded. Each has a standard error, as in ``mse_stderr``. Diverged
    trials are counted in ``diverged`` and stay in the averages, which are infinite once a trial
    overflows.

    A grid puts its axes in front of every value; ``settings`` holds the swept values, and
    ``curves[i, j]`` is one point.
    """

    step: np.ndarray  # the step of each point on the curves
    settings: dict[str, np.ndarray]
    _totals: Totals
    _floor: Floor | None = None  # with arrays in the shape of the grid
    _metrics: tuple[str, ...] = ()

    def _mean(self, name: str) -> Any:
        moments = self._totals.moments.get(name)
        return moments and moments.curve

    def _stderr(self, name: str) -> Any:
        moments = self._totals.moments.get(name)
        return moments and moments.stderr

    mse = property(lambda self: self._mean("mse"))
    mse_stderr = property(lambda self: self._stderr("mse"))
    excess_mse = property(lambda self: self._mean("excess_mse"))
    excess_mse_stderr = property(lambda self: self._stderr("excess_mse"))
    msd = property(lambda self: self._mean("msd"))
    msd_stderr = property(lambda self: self._stderr("msd"))
    nmsd = property(lambda self: self._mean("nmsd"))
    nmsd_stderr = property(lambda self: self._stderr("nmsd"))
    mean_weights = property(lambda self: self._mean("mean_weights"))
    mean_weights_stderr = property(lambda self: self._stderr("mean_weights"))

    @property
    def diverged(self) -> Any:
        """How many trials overflowed, or had an error 120 dB above every desired sample."""
        count = self._totals.diverged
        return count if np.ndim(count) else int(count)

    @property
    def metrics(self) -> dict[str, Average]:
        """The curve of each of the study's ``metrics``, by name."""
        return {name: self._average(name) for name in self._metrics}

    @property
    def _keys(self) -> dict[str, str]:
        """The series of each curve that has one number for a step, by the name that users know."""
        own = {name: name for name in self._recorded if name != "mean_weights"}
        return own | {name: key_of(i) for i, name in enumerate(self._metrics)}

    def _key(self, curve: str) -> str:
        check_choice("curve", curve, self._keys)
        return self._keys[curve]

    def _is_ratio(self, curve: str) -> bool:
        return self._key(curve) + BELOW in self._totals.moments

    def _average(self, curve: str) -> Average:
        key, series = self._key(curve), self._totals.moments
        if self._is_ratio(curve):
            return _ratio(series[key], series[key + BELOW], series[key + BOTH])
        return Average(series[key].curve, series[key].stderr)

    def _steady(self, curve: str) -> Any:
        key, series = self._key(curve), self._totals.moments
        with np.errstate(all="ignore"):
            below = figures.steady(series[key + BELOW].curve) if self._is_ratio(curve) else 1
            return figures.steady(series[key].curve) / below

    def quantile(self, curve: str, share: Any) -> np.ndarray:
        """The level that this ``share`` of the trials stay below at each step: 0.5 is the median.

        It is on a linear scale, and right to 0.25 dB. ``curve`` may name a metric. Several shares
        add a first axis. The study needs ``quantiles=True``.
        """
        check_number("share", share, at_least=0, at_most=1)
        if not self._totals.histograms:
            raise ValueError("This study kept no quantiles. Run it with quantiles=True.")
        if (histogram := self._totals.histograms.get(self._key(curve))) is None:
            raise ValueError(f"{curve} is a ratio of means, which has no quantiles.")
        levels = [histograms.quantile(histogram, one) for one in np.ravel(share)]
        return np.reshape(levels, np.shape(share) + histogram.counts.shape[:-1])

    @property
    def per_trial(self) -> dict[str, np.ndarray]:
        """Each trial's mean over the last fifth, for each curve and metric, and ``"diverged"``.

        The last axis is the trial's index, as ``replay`` takes it. It needs ``per_trial=True``.
        """
        kept = {key: values for key, (values,) in self._totals.trials.items()}
        if not kept:
            return {}
        with np.errstate(all="ignore"):
            means = {name: kept[key] / kept.get(key + BELOW, 1) for name, key in self._keys.items()}
        return means | {"diverged": kept["diverged"].copy()}

    def difference(self, other: "Curves", curve: str = "mse") -> Average:
        """This steady state less the ``other``'s, paired trial by trial. It needs ``per_trial``.

        The algorithms of a study share their trials, so the standard error is often far below that
        of either. If only one is a grid of settings, each of its points is set against the other.
        """
        check_instance("other", other, Curves, "study['NLMS']")
        if not (self._totals.trials and other._totals.trials):
            raise ValueError("A paired difference needs a study that was run with per_trial=True.")
        ours, theirs = self._shares(curve), other._shares(curve)
        if ours.shape[-1] != theirs.shape[-1]:
            raise ValueError(f"One has {ours.shape[-1]} trials, and the other {theirs.shape[-1]}.")
        rank = max(ours.ndim, theirs.ndim)  # a problem's axes come first in both
        ours, theirs = (
            np.expand_dims(x, tuple(range(x.ndim - 1, rank - 1))) for x in (ours, theirs)
        )
        return _mean_of_trials(ours, less=theirs)

    def _shares(self, curve: str) -> np.ndarray:
        """Each trial's part in a steady state: its own value, or a ratio's to first order."""
        key, trials = self._key(curve), self._totals.trials
        if not self._is_ratio(curve):
            return trials[key][0]
        (above,), (below,) = trials[key], trials[key + BELOW]
        with np.errstate(all="ignore"):
            level, usual = self._steady(curve)[..., None], _mean_of_trials(below).mean[..., None]
            return level + (above - level * below) / usual

    def _steady_stderr(self, curve: str) -> Any:
        return _mean_of_trials(self._shares(curve)).stderr if self._totals.trials else np.nan

    @property
    def _recorded(self) -> list[str]:
        return [name for name in RECORDS if name in self._totals.moments]

    def _points(self) -> Iterator[tuple[tuple[int, ...], "Curves"]]:
        for index in np.ndindex(np.shape(self.diverged)):
            yield index, self[index] if index else self

    def _each(self, figure: Callable[["Curves"], Any]) -> Any:
        """A figure of each single filter, in the shape of the grid."""
        return np.reshape([figure(one) for _, one in self._points()], np.shape(self.diverged))[()]

    @property
    def steady_state(self) -> Any:
        """The MSE over the last fifth of the steps."""
        return figures.steady(self.mse)

    @property
    def misadjustment(self) -> Any:
        """``J / Jmin − 1``, for the steady MSE ``J`` and the noise's power ``Jmin``.

        It is None if the excess MSE was not recorded.
        """
        if self.excess_mse is None:
            return None
        return self._each(lambda one: figures.misadjustment(one._totals.moments, one._floor))

    @property
    def steps_to_converge(self) -> Any:
        """The step at which the learning curve first comes within 3 dB of its steady state.

        That curve is the MSE, or the excess MSE where noise hides the MSE's fall. The result is
        NaN if a trial diverged, or the curve is still moving at its end, or never moved.
        """

        def count(one: Curves) -> float:
            index = None if one.diverged else figures.convergence(one._totals.moments)
            return np.nan if index is None else float(one.step[index])

        return self._each(count)

    def band_is_reliable(self, curve: str = "mse") -> Any:
        """Whether ``mean ± 1.96 stderr`` can be trusted as a 95% band for this curve.

        It cannot if the trials are too few, or if a few of them carry the mean, as under
        impulsive noise. The band is then too narrow, and at most steps too low.
        """
        key = self._key(curve) + BELOW * self._is_ratio(curve)
        return self._each(lambda one: bands.is_reliable(one._totals.moments[key]))

    @property
    def caveats(self) -> tuple[str, ...]:
        """In words, what cannot be trusted in the summary, at any point of a grid."""
        stable = (one for _, one in self._points() if not one.diverged)
        return tuple(dict.fromkeys(doubt for one in stable for doubt in one._doubts()))

    def _doubts(self) -> Iterator[str]:
        moments = self._totals.moments
        if not self.band_is_reliable():
            cause = "heavy tails" if bands.is_heavy_tailed(moments["mse"]) else "few trials"
            yield f"95% band unreliable ({cause})"
        if self.excess_mse is None:
            if figures.is_hidden_by_noise(moments):
                yield "noise may hide convergence (record excess_mse)"
        elif np.isnan(self.misadjustment):
            is_infinite = self._floor is not None and np.isinf(self._floor.power)
            yield "noise has no finite power" if is_infinite else "noise power unknown"

    def __getitem__(self, index: Any) -> "Curves":
        if not self.settings:
            raise IndexError("These curves are not a grid. Index a curve, as in curves.mse[0].")
        settings = {name: values[index] for name, values in self.settings.items()}
        floor = self._floor and Floor(*(part[index] for part in self._floor))
        return Curves(self.step, settings, self._totals.at(index), floor, self._metrics)

    def __repr__(self) -> str:
        return f"<Curves of shape {self.mse.shape}: {', '.join([*self._recorded, *self._metrics])}>"


def _mean_of_trials(values: np.ndarray, less: Any = 0) -> Average:
    """Along the last axis. NaN marks a trial whose samples were all missing, which is left out."""
    known = ~(np.isnan(values) | np.isnan(less))
    with np.errstate(all="ignore"):
        gaps, count = np.where(known, values - less, 0), known.sum(axis=-1)
        mean = gaps.sum(axis=-1) / count
        scatter = np.sum(np.where(known, gaps - mean[..., None], 0) ** 2, axis=-1)
    return Average(mean, Moments(count, mean, scatter).stderr[()])


def _ratio(above: Moments, below: Moments, both: Moments) -> Average:
    """The standard error is to first order. ``both`` is of the root of the two's product."""
    with np.errstate(all="ignore"):
        ratio = above.curve / below.curve
        cross = both.scatter + both.count * (both.mean**2 - above.mean * below.mean)
        scatter = np.maximum(above.scatter - 2 * ratio * cross + ratio**2 * below.scatter, 0)
        return Average(ratio, Moments(above.count, ratio, scatter / below.mean**2).stderr)
