"""A problem's statistics, in the eigenvectors ``Q`` of the rows' correlation ``R = E[a* aᵀ]``."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.colour import toeplitz
from jaxasp.theory._problems import NoiseLaw, Statistics, refuse_any, statistics
from jaxasp.theory._results import NoTheory, Prediction, SteadyState

GAUSSIAN = "The input is stationary and Gaussian (circular, if complex)."
NOISE = "The noise is white and independent of the input, and the weights start at zero."
WIENER = "The Wiener filter's error acts as an independent noise, and the weights start at zero."
INDEPENDENT = "The rows are independent of one another."
DELAY_LINE = (
    "The rows are taken as independent. Those of a delay line are not, so this holds only for "
    "slow adaptation."
)

# What a plain formula would get wrong unawares, by the name under which a Theory covers it.
CASES: dict[str, Callable[["Setting"], bool]] = {
    "switch": lambda setting: bool(setting.switches),
    "long plant": lambda setting: setting._statistics.plant_taps > setting.taps,
    "non-Gaussian noise": lambda setting: (
        (law := setting._noise_law) is not None
        and (law.distribution != "gaussian" or law.impulse_rate > 0)
    ),
    "dependent noise": lambda setting: setting._noise_law is None,
}

_MOST_LAGS = 4096
_FAR = 1e3  # a plant this many times its drift has barely moved


class Plant(NamedTuple):
    """The first two moments of a plant over the trials. Its taps are uncorrelated."""

    mean: np.ndarray
    variances: np.ndarray


class Target(NamedTuple):
    """The Wiener filter ``w°`` of a plant, mode by mode.

    A plant longer than the filter leaves ``unmodelled`` output power, which acts as more noise,
    and moves ``w°`` away from the plant's first taps by a ``bias``.
    """

    mean: np.ndarray
    square: np.ndarray  # E|w°|²
    unmodelled: float
    bias: np.ndarray  # its mean
    overlap: np.ndarray  # E[bias* w°]
    distance: float  # E‖w° − plant‖², over all the plant's taps


def decompose(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    diagonal = np.diag(R).real
    white = np.count_nonzero(R) == len(R) and not np.ptp(diagonal)
    return (diagonal, np.eye(len(R))) if white else np.linalg.eigh(R)


def check_input(problem: Problem) -> Statistics:
    """Refuse a problem whose rows the theory does not know."""
    known = statistics(problem)
    refuse_any(known.input_refusals)
    return known


def autocorrelation(problem: Problem, lags: int) -> np.ndarray:
    return statistics(problem).autocorrelation(lags)


def _read_only(array: np.ndarray) -> np.ndarray:
    """Every filter of a grid is given the same setting."""
    array.flags.writeable = False
    return array


class Setting:
    """A problem's statistics, as a ``Theory`` reads them.

    A *mode* is an eigenvector of ``R``, the correlation matrix of the rows. Each array has an entry
    for each mode, in the order of ``eigenvalues``. Nothing here can be changed.

    >>> setting = asp.theory.Setting(asp.SystemIdentification(plant=[1, 1], ar=0.8))
    >>> print(setting.eigenvalues.round(6), setting.mode_power.round(6))
    [0.2 1.8] [0. 2.]
    """

    def __init__(self, problem: Problem) -> None:
        self._known = check_input(problem)
        refuse_any(self._known.other_refusals)

    @property
    def taps(self) -> int:
        """The filter's length, and so the number of modes."""
        return self._statistics.taps

    @property
    def complex(self) -> bool:
        """Whether the data is complex. It is then circular."""
        return self._statistics.dtype.kind == "c"

    @property
    def independent(self) -> bool:
        """Whether each row is drawn afresh, and not from a delay line."""
        return self._statistics.independent

    @property
    def eigenvalues(self) -> np.ndarray:
        """The input's power in each mode, in rising order."""
        return _read_only(self._eigen[0])

    @property
    def noise_power(self) -> float:
        """The MSE less the excess MSE. Impulses count."""
        return self._statistics.noise_power

    @property
    def mode_noise(self) -> np.ndarray:
        """The noise that each mode feels: ``noise_power``, unless it is dependent noise."""
        return _read_only(self._mode_noise)

    @property
    def mode_power(self) -> np.ndarray:
        """The best weights' mean square in each mode, at step 0. The error starts there."""
        return _read_only(self._targets[0].square)

    @property
    def mode_drift(self) -> np.ndarray:
        """The variance that each mode of the plant gains in a step."""
        if self._drift and len(self._in_plant) > self.taps:
            raise NoTheory(
                "There is no theory for a drifting plant that is longer than the filter: the "
                "error grows without limit. Give the filter as many taps as the plant."
            )
        return self._drift * np.sum(np.abs(self._basis[self._in_plant[: self.taps]]) ** 2, axis=0)

    @property
    def unmodelled_power(self) -> float:
        """The excess MSE of the best weights at step 0. Only a long plant leaves any."""
        return self._targets[0].unmodelled

    @property
    def switches(self) -> tuple[int, ...]:
        """The steps at which another plant takes over."""
        return self._statistics.switches

    # The rest is for the library's own theories.

    @property
    def _statistics(self) -> Statistics:
        return self._known

    @property
    def _drift(self) -> float:
        """Of each of the plant's taps."""
        return self._statistics.drift

    @property
    def _noise_law(self) -> NoiseLaw | None:
        return self._statistics.noise_law

    @property
    def _assumptions(self) -> tuple[str, ...]:
        noise = WIENER if self._noise_law is None else NOISE
        return GAUSSIAN, noise, INDEPENDENT if self.independent else DELAY_LINE

    @functools.cached_property
    def _in_plant(self) -> np.ndarray:
        """For each tap of the filter or the plant, whether the plant has it."""
        size = self._statistics.plant_taps
        return np.arange(max(self.taps, size)) < size

    @functools.cached_property
    def _wide_R(self) -> np.ndarray:
        return toeplitz(self._statistics.autocorrelation(len(self._in_plant)))

    @functools.cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        return decompose(self._wide_R[: self.taps, : self.taps])

    @property
    def _basis(self) -> np.ndarray:
        return self._eigen[1]

    @property
    def _is_white(self) -> bool:
        return not np.ptp(self.eigenvalues)

    @functools.cached_property
    def _correlation_time(self) -> float:
        """In steps, of the input's power: 0 for white input."""
        lags = np.abs(self._statistics.autocorrelation(_MOST_LAGS))
        return 2 * float(np.sum((lags[1:] / lags[0]) ** 2))

    @functools.cached_property
    def _mode_noise(self) -> np.ndarray:
        by_mode = self._statistics.noise_by_mode
        return np.full(self.taps, self.noise_power) if by_mode is None else by_mode(self._basis)

    @functools.cached_property
    def _plants(self) -> dict[int, Plant]:
        """By the step at which each takes over."""
        return dict(
            zip((0, *self.switches), map(self._plant, self._statistics.plants), strict=True)
        )

    def _plant(self, given: np.ndarray | None) -> Plant:
        zeros = np.zeros(len(self._in_plant))
        if given is None:
            return Plant(zeros, self._in_plant / self._in_plant.sum())
        return Plant(np.concatenate([given.ravel(), zeros[len(given) :]]), zeros)

    @property
    def _norms(self) -> list[float]:
        return [np.sum(abs(x.mean) ** 2 + x.variances) for x in self._plants.values()]

    @functools.cached_property
    def _targets(self) -> list[Target]:
        return [*map(self._target, self._plants.values())]

    @property
    def _is_random(self) -> bool:
        """Whether every plant is."""
        return not any(target.mean.any() for target in self._targets)

    def _target(self, plant: Plant) -> Target:
        n, adjoint, (mean, variances) = self.taps, self._basis.conj().T, plant
        cross = adjoint @ self._wide_R[:n, n:]
        leak = cross / self.eigenvalues[:, None]  # what each tap past the filter adds to w°
        unexplained = self._wide_R[n:, n:] - cross.conj().T @ leak
        bias, bias_var = leak @ mean[n:], np.abs(leak) ** 2 @ variances[n:]
        wiener = adjoint @ mean[:n] + bias
        unmodelled = mean[n:].conj() @ unexplained @ mean[n:] + np.diag(unexplained) @ variances[n:]
        tail = np.sum(np.abs(mean[n:]) ** 2 + variances[n:])
        return Target(
            wiener,
            np.abs(wiener) ** 2 + np.abs(adjoint) ** 2 @ variances[:n] + bias_var,
            float(unmodelled.real),
            bias,
            bias.conj() * wiener + bias_var,
            float(np.sum(np.abs(bias) ** 2 + bias_var) + tail),
        )

    def _summarize(
        self, excess: float, msd: float, tracking: float, exact: bool, assumptions: tuple[str, ...]
    ) -> SteadyState:
        with np.errstate(all="ignore"):
            ratio, nmsd = np.float64(excess) / self.noise_power, np.float64(msd) / self._norms[-1]
        mse = excess + self.noise_power
        return SteadyState(mse, excess, msd, ratio, tracking, exact, assumptions, nmsd)

    def _typical_norms(self, first: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The harmonic mean of ``‖h‖²``, a noncentral χ², after the plant has drifted so long."""
        half = self._in_plant.sum() / (1 if self.complex else 2)  # of its degrees of freedom
        gained = self._drift * self._in_plant.sum() * steps
        if not self._drift or half <= 1:  # where it has none, the plain mean
            return first + gained
        centre = np.minimum(half * first / gained, _FAR * half)
        inverse = half / (half - 1) * scipy.special.hyp1f1(1, half, -centre)
        return np.where(centre < _FAR * half, gained / inverse, first + gained)

    def _curves(
        self,
        step: np.ndarray,
        excess: np.ndarray,
        msd: np.ndarray,
        mean_weights: Callable[[], np.ndarray],
        exact: bool,
        assumptions: tuple[str, ...],
    ) -> Prediction:
        starts = np.array([*self._plants])
        stages = np.searchsorted(starts, step, "right") - 1
        with np.errstate(all="ignore"):
            nmsd = msd / self._typical_norms(np.array(self._norms)[stages], step - starts[stages])
        return Prediction(
            step, excess + self.noise_power, excess, msd, exact, assumptions, mean_weights, nmsd
        )


class Rows(Setting):
    """The part of a setting that bounds a step. A recorded signal has that much too."""

    def __init__(
        self,
        R: ArrayLike,
        is_complex: bool,
        independent: bool,
        assumptions: tuple[str, ...],
        safe_step: Callable[[], float],  # for LMS
    ) -> None:
        values = np.linalg.eigvalsh(np.asarray(R) * np.float64(1))
        if not values[-1] > 0:
            raise ValueError("The input is all zeros, so no step moves the weights.")
        is_excited = values > len(values) * np.finfo(float).eps * values[-1]
        self._values, self._stated = _read_only(np.where(is_excited, values, 0)), assumptions
        self._complex, self._independent, self.safe_step = is_complex, independent, safe_step

    taps = property(lambda self: len(self._values))
    complex = property(lambda self: self._complex)
    independent = property(lambda self: self._independent)
    eigenvalues = property(lambda self: self._values)
    _assumptions = property(lambda self: (GAUSSIAN, *self._stated))

    @property
    def _statistics(self) -> Statistics:
        raise NoTheory(
            "A bound on the step may depend on the rows alone, but this theory reads more of its "
            "setting than taps, complex, independent and eigenvalues."
        )
