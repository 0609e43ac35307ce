"""One algorithm's learning curves, and the figures that sum them up."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxasp._core import describe
from jaxasp._core.checks import check_choice, check_instance, check_number
from jaxasp._studies.results import bands, figures, intervals
from jaxasp._studies.results.counts import Counts
from jaxasp._studies.results.figures import Floor
from jaxasp._studies.results.intervals import Average, Difference, Interval, Sample
from jaxasp._studies.sums import histograms
from jaxasp._studies.sums.names import BELOW, BOTH, RECORDS, key_of
from jaxasp._studies.sums.totals import Totals, places_of

FIGURES = ("misadjustment", "steps_to_converge", "steps_to_recover", "divergence")


class Origin(NamedTuple):
    """The study that some curves are from."""

    trials: int
    settings: dict[str, Any]

    @property
    def step(self) -> np.ndarray:
        return np.arange(0, self.settings["steps"], self.settings["every"])

    def check_shared(self, other: "Origin") -> None:
        if self.trials != other.trials:
            raise ValueError(f"One has {self.trials} trials, and the other {other.trials}.")
        ours, theirs = ({k: x.settings[k] for k in ("seed", "problem")} for x in (self, other))
        if found := describe.difference(ours, theirs):
            raise ValueError(f"These curves share no trials, so they cannot be paired: {found}.")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """One algorithm's averages over the trials: on a linear scale, before each update.

    ``mse``, ``excess_mse`` (of the error less the noise), ``msd`` (the squared distance of the
    weights from the plant), ``nmsd`` (that over the plant's squared norm) and ``mean_weights`` are
    NumPy arrays, or None if not recorded. Each has a standard error, as in ``mse_stderr``. Diverged
    trials are counted in ``diverged`` and stay in the averages, which are infinite once a trial
    overflows. If the filter is shorter than the plant, the taps that it lacks count as zeros.

    A grid puts its axes in front of every value; ``settings`` holds the swept values, and
    ``curves[i, j]`` is one point.
    """

    step: np.ndarray  # the step of each point on the curves
    settings: dict[str, np.ndarray]
    _totals: Totals
    _origin: Origin
    _floor: Floor | None  # with arrays in the shape of the grid
    _switches: np.ndarray  # their steps, on a last axis; infinite where a problem has fewer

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
        """How many trials overflowed, or had an error ``diverge_db`` above every desired sample."""
        count = self._totals.diverged
        return count if np.ndim(count) else int(count)

    @property
    def divergence(self) -> Interval:
        """The share of the trials that diverged, with its exact 95% interval."""
        return self.interval("divergence")

    @property
    def metrics(self) -> dict[str, Average]:
        """The curve of each of the study's ``metrics`` that applies to this filter, by name."""
        return {name: self._average(name) for name in self._metrics}

    @property
    def _metrics(self) -> dict[str, str]:
        """The series of each metric that this filter has."""
        names = enumerate(self._origin.settings.get("metrics") or ())
        return {name: key_of(i) for i, name in names if key_of(i) in self._totals.moments}

    @property
    def _series(self) -> dict[str, str]:
        """That of each curve, by the name that users know."""
        return {name: name for name in self._recorded} | self._metrics

    @property
    def _keys(self) -> dict[str, str]:
        """That of each curve that has one number for a step."""
        moments, rank = self._totals.moments, np.ndim(self.diverged) + 1
        return {name: key for name, key in self._series.items() if moments[key].mean.ndim == rank}

    def _key(self, curve: str) -> str:
        self._check_metric(curve)
        check_choice("curve", curve, self._keys)
        return self._keys[curve]

    def _check_metric(self, name: str) -> None:
        if name in (self._origin.settings.get("metrics") or ()) and name not in self._keys:
            raise ValueError(
                f"{name} is an array at each step. Take a part of it from metrics[{name!r}].mean."
                if name in self._metrics
                else f"The metric {name} does not apply to this filter."
            )

    def _is_ratio(self, curve: str) -> bool:
        return self._series[curve] + BELOW in self._totals.moments

    def _is_in_db(self, figure: str) -> bool:
        return figure in self._keys and (figure in RECORDS or self._is_ratio(figure))

    def _average(self, curve: str) -> Average:
        key, series = self._series[curve], self._totals.moments
        if self._is_ratio(curve):
            return intervals.ratio(series[key], series[key + BELOW], series[key + BOTH])
        return Average(series[key].curve, series[key].stderr)

    def _figure(self, name: str) -> Any:
        """The steady state of a curve, or one of the ``FIGURES``."""
        self._check_metric(name)
        check_choice("figure", name, [*self._keys, *FIGURES])
        if name in self._keys:
            return self._steady(name)
        if name == "misadjustment" and self.excess_mse is None:
            raise ValueError("The misadjustment needs a study that records excess_mse.")
        if name == "steps_to_recover" and not self._switches.size:
            raise ValueError("steps_to_recover needs a problem with switches, as from switch_at.")
        return self.diverged / self._origin.trials if name == "divergence" else getattr(self, name)

    def _one_figure(self, name: str) -> Any:
        """With the mean over the switches. NaN where a trial diverged, unless it counts those."""
        value = self._figure(name)
        if np.ndim(value) > np.ndim(self.diverged):
            happen = self._switches < self._origin.settings["steps"]
            with np.errstate(all="ignore"):
                value = np.where(happen, value, 0).sum(axis=-1) / happen.sum(axis=-1)
        return np.where(
            np.isfinite(value) & (name == "divergence" or self.diverged == 0), value, np.nan
        )

    def _steady(self, curve: str) -> Any:
        key, series = self._key(curve), self._totals.moments
        with np.errstate(all="ignore"):
            below = figures.steady(series[key + BELOW].curve) if self._is_ratio(curve) else 1
            return figures.steady(series[key].curve) / below

    def quantile(self, curve: str, share: Any) -> np.ndarray:
        """The level that this ``share`` of the trials stay below at each step: 0.5 is the median.

        It is on a linear scale, and right to 0.25 dB. ``curve`` may name a metric that is no ratio.
        Several shares add a first axis. A trial that has overflowed counts as infinite. The study
        needs ``quantiles=True``.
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

    def interval(self, figure: str = "mse", confidence: float = 0.95) -> Interval:
        """A figure, with the ends of its confidence interval, on a linear scale.

        The ``figure`` is the steady state of a curve or a metric, ``"steps_to_converge"``,
        ``"steps_to_recover"`` or ``"divergence"``. All but the last need ``per_trial=True``.

        A steady state's interval is Student's, from each trial's own mean. For a count, the trials
        are dealt into 16 sets, and it is found again with each set left out: a jackknife. Noise
        makes a curve cross its threshold early, and the interval is widened by an estimate of that
        bias. The share that diverges has Clopper and Pearson's exact interval.
        """
        check_number("confidence", confidence, above=0, below=1)
        if figure == "divergence" and figure not in self._keys:
            return intervals.of_a_share(self.diverged, self._origin.trials, confidence)
        return self._sample(figure, "An interval").interval(confidence, self._is_in_db(figure))

    def difference(self, other: "Curves", curve: str = "mse") -> Difference:
        """A figure less the ``other``'s, paired trial by trial. It needs ``per_trial=True``.

        ``curve`` names a steady state, ``"steps_to_converge"`` or ``"steps_to_recover"``. The
        algorithms of a study share their trials, so the standard error is often far below that of
        either. If only one is a grid of settings, each of its points is set against the other.
        Curves of another seed or problem are refused.
        """
        check_instance("other", other, Curves, "study['NLMS']")
        ours, theirs = (x._sample(curve, "A paired difference") for x in (self, other))
        self._origin.check_shared(other._origin)
        ranks = np.ndim(self.diverged), np.ndim(other.diverged)  # a problem's axes come first
        return ours.widened(range(ranks[0], ranks[1])).less(
            theirs.widened(range(ranks[1], ranks[0]))
        )

    def _sample(self, figure: str, purpose: str) -> Sample:
        value, trials = self._figure(figure), self._totals.trials
        if figure not in self._keys and not figure.startswith("steps_to"):
            raise ValueError(f"{purpose} is for a steady state or a count of steps, not {figure}.")
        if not (trials if figure in self._keys else self._totals.cohorts):
            raise ValueError(f"{purpose} needs a study that was run with per_trial=True.")
        if figure not in self._keys:
            each = (getattr(one._counts(), figure)(sampled=True) for _, one in self._points())
            return Sample(*(self._in_the_grid(part) for part in zip(*each, strict=True)))
        (shares,) = trials[key := self._keys[figure]]
        if self._is_ratio(figure):  # to first order
            (below,), level = trials[key + BELOW], value[..., None]
            with np.errstate(all="ignore"):
                shares = level + (shares - level * below) / np.nanmean(below, -1, keepdims=True)
        return Sample(value, shares, 0 * np.isnan(value))

    def _bounds(self, figure: str) -> Interval:
        """The interval, whose ends are NaN where this study cannot give them."""
        value = self._figure(figure)
        try:
            return self.interval(figure)
        except ValueError:
            return Interval(value, value * np.nan, value * np.nan)

    @property
    def _recorded(self) -> list[str]:
        return [name for name in RECORDS if name in self._totals.moments]

    def _points(self) -> Iterator[tuple[tuple[int, ...], "Curves"]]:
        for index in np.ndindex(np.shape(self.diverged)):
            yield index, self[index] if index else self

    def _each(self, figure: Callable[["Curves"], Any]) -> Any:
        """A figure of each single filter, in the shape of the grid."""
        return self._in_the_grid([figure(one) for _, one in self._points()])

    def _in_the_grid(self, values: Sequence[Any]) -> Any:
        return np.reshape(values, np.shape(self.diverged) + np.shape(values[0]))[()]

    @property
    def steady_state(self) -> Any:
        """The MSE over the last fifth of the steps."""
        return figures.steady(self.mse)

    @property
    def misadjustment(self) -> Any:
        """``J / Jmin − 1``, for the steady MSE ``J`` and the noise's power ``Jmin``.

        The noise is the part of the desired signal that no filter can explain: what is added to a
        plant's output, or else the error of the Wiener filter. For your own problem it is
        ``Trial.noise``. ``J − Jmin`` is the excess MSE, plus a cross term if the noise depends on
        what the filter has seen, as an equaliser's does. That term scatters enough to swamp a small
        result, so it is left out unless it exceeds four standard errors.

        It is None if the excess MSE was not recorded.
        """
        if self.excess_mse is None:
            return None
        return self._each(lambda one: figures.misadjustment(one._totals.moments, one._floor))

    @property
    def steps_to_converge(self) -> Any:
        """The step at which the learning curve first comes within 3 dB of its steady state.

        It must have come half of its way there too. The curve is the MSE, or the excess MSE if the
        MSE falls by less than 6 dB or is ruled by impulses. A shallow curve is smoothed first. With
        ``every``, the count is that coarse. It is NaN, and the steady figures describe only the
        last fifth of the run, if:

        - a trial diverged;
        - the curve's last two fifths differ by 1 dB, or by 5% of its whole fall;
        - it clearly goes on moving by 0.3 dB a fifth, right to its end; or
        - its fall does not stand out from its late ripple, as when the step size is tiny.
        """
        return self._each(lambda one: one._counts().steps_to_converge(sampled=False).value)

    @property
    def steps_to_recover(self) -> np.ndarray:
        """``steps_to_converge`` from each of the problem's switches, which are on a last axis.

        Each is measured on the steps up to the next switch, against their own steady state.
        Switches at random times have none. Your own problem lists its switches in ``DataFacts``.
        """
        return self._each(lambda one: one._counts().steps_to_recover(sampled=False).value)

    def _counts(self) -> Counts:
        return Counts(self._totals, self.step, self._origin.settings["every"], self._switches)

    def band_is_reliable(self, curve: str = "mse") -> Any:
        """Whether ``mean ± 1.96 stderr`` can be trusted as a 95% band for this curve.

        It cannot if the trials are too few, or if a few of them carry the mean, as under
        impulsive noise. The band is then too narrow, and at most steps too low. Gaussian signals
        need over 50 trials, and noise with 1% of impulses of 30 dB about 5000. Against exact
        theory, in ``experiments/benchmarks/bands.py``, bands that passed held the true curve at 92%
        to 95% of the steps, and those that failed at 49% to 92%.
        """
        key = self._key(curve) + BELOW * self._is_ratio(curve)
        return self._each(lambda one: bands.is_reliable(one._totals.moments[key]))

    @property
    def caveats(self) -> tuple[str, ...]:
        """In words, what cannot be trusted in the summary, at any point of a grid.

        An unreliable band needs more trials. Where noise may hide the convergence, record
        ``excess_mse``. Where it has no finite power, judge by medians. Where its power is unknown,
        the study's file lacks it: run the study again.
        """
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
        switches = self._switches[places_of(np.shape(self.diverged), index)]
        return Curves(self.step, settings, self._totals.at(index), self._origin, floor, switches)

    def __repr__(self) -> str:
        return f"<Curves of shape {self.mse.shape}: {', '.join([*self._recorded, *self._metrics])}>"
