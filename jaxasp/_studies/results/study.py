"""What a study returns: learning curves, and a table that sums them up."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxasp._core.checks import check_choice
from jaxasp._studies.engine.moments import Moments, Totals
from jaxasp._studies.engine.plan import RECORDS
from jaxasp._studies.problems.base import Floor
from jaxasp._studies.results import bands, figures


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """One algorithm's averages over the trials: on a linear scale, before each update.

    ``mse``, ``excess_mse`` (of the error less the noise), ``msd`` (the squared distance of the
    weights from the plant) and ``mean_weights`` are NumPy arrays, or None if not recorded. Each
    has a standard error, as in ``mse_stderr``. Diverged trials are counted in ``diverged`` and
    stay in the averages, which are infinite once a trial overflows.

    A grid puts its axes in front of every value; ``settings`` holds the swept values, and
    ``curves[i, j]`` is one point.
    """

    step: np.ndarray  # the step of each point on the curves
    settings: dict[str, np.ndarray]
    _totals: Totals
    _floor: Floor | None = None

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
    mean_weights = property(lambda self: self._mean("mean_weights"))
    mean_weights_stderr = property(lambda self: self._stderr("mean_weights"))

    @property
    def diverged(self) -> Any:
        """How many trials overflowed, or had an error 120 dB above every desired sample."""
        count = self._totals.diverged
        return count if np.ndim(count) else int(count)

    @property
    def _recorded(self) -> list[str]:
        return [name for name in RECORDS if name in self._totals.moments]

    def _each(self, figure: Callable[["Curves"], Any]) -> Any:
        """A figure of each single filter, in the shape of the grid."""
        shape = np.shape(self.diverged)
        values = [figure(self[index] if index else self) for index in np.ndindex(shape)]
        return np.reshape(values, shape)[()]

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
        check_choice("curve", curve, [name for name in self._recorded if name != "mean_weights"])
        return self._each(lambda one: bands.is_reliable(one._totals.moments[curve]))

    @property
    def caveats(self) -> tuple[str, ...]:
        """In words, what cannot be trusted in the summary, at any point of a grid."""
        found: list[str] = []
        self._each(lambda one: found.extend([] if one.diverged else one._doubts()))
        return tuple(dict.fromkeys(found))

    def _doubts(self) -> Iterator[str]:
        moments = self._totals.moments
        if not self.band_is_reliable():
            cause = "heavy tails" if bands.is_heavy_tailed(moments["mse"]) else "few trials"
            yield f"95% band unreliable ({cause})"
        if self.excess_mse is None:
            if figures.is_hidden_by_noise(moments):
                yield "noise may hide convergence (record excess_mse)"
        elif np.isnan(self.misadjustment):
            yield "noise power unknown"

    def __getitem__(self, index: Any) -> "Curves":
        if not self.settings:
            raise IndexError("These curves are not a grid. Index a curve, as in curves.mse[0].")
        settings = {name: values[index] for name, values in self.settings.items()}
        moments = {
            name: Moments(*(part[index] for part in moments))
            for name, moments in self._totals.moments.items()
        }
        return Curves(
            self.step, settings, Totals(moments, self._totals.diverged[index]), self._floor
        )

    def __repr__(self) -> str:
        return f"<Curves of shape {self.mse.shape}: {', '.join(self._recorded)}>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Mapping[str, Curves]):
    """The ``Curves`` of each algorithm, by name. Printing it gives the summary table.

    Attributes:
        trials: How many trials the curves average.
        settings: The algorithms, problem, steps, seed and records, as plain data.
        versions: Those of the libraries that made it.
    """

    _curves: dict[str, Curves]
    trials: int
    settings: dict[str, Any]
    versions: dict[str, str]
    # The objects themselves, for predictions. A study that was loaded from a file has none.
    _algorithms: Mapping[str, Any] | None = None
    _problem: Any = None
    _code: dict[str, Any] | None = None  # fingerprints of the user's code in those objects

    steps = property(lambda self: self.settings["steps"])
    seed = property(lambda self: self.settings["seed"])

    def __getitem__(self, name: str) -> Curves:
        if name not in self._curves:
            raise KeyError(f"No algorithm is named {name!r}. There are: {', '.join(self._curves)}.")
        return self._curves[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def _points(self) -> Iterator[tuple[str, tuple[int, ...], str, Curves]]:
        """The name, grid index, label and curves of each single filter."""
        for name, curves in self.items():
            for index in np.ndindex(np.shape(curves.diverged)):
                point = curves[index] if index else curves
                swept = (f"{key}={value:g}" for key, value in point.settings.items())
                yield name, index, " ".join([name, *swept]), point

    def summary(self) -> str:
        """A table of steady-state MSE, misadjustment, steps to converge and diverged trials.

        If a row has ``caveats``, they follow in a last column.
        """
        rows = [("algorithm", "steady MSE (dB)", "misadjustment", "steps to converge", "diverged")]
        caveats = []
        for _, _, label, curves in self._points():
            with np.errstate(divide="ignore"):
                level = f"{10 * np.log10(curves.steady_state):.2f}"
            ratio, steps = curves.misadjustment, curves.steps_to_converge
            converged = "not settled" if np.isnan(steps) else f"{steps:.0f}"
            ratio = "-" if ratio is None or np.isnan(ratio) else f"{ratio:.3g}"
            rows.append((label, level, ratio, converged, str(curves.diverged)))
            caveats.append("; ".join(curves.caveats))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        notes = ["caveats" if any(caveats) else "", *caveats]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), note]).rstrip()
            for (label, *cells), note in zip(rows, notes, strict=True)
        ]
        return "\n".join([f"{self.trials} trials of {self.steps} steps, seed {self.seed}", *lines])

    __repr__ = summary
