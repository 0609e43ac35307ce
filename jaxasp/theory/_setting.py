"""A problem's statistics, in the eigenvectors ``Q`` of the rows' correlation ``R = E[a* aᵀ]``."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxasp._core.checks import check_instance
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.colour import toeplitz
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp.theory import _textbook
from jaxasp.theory._results import NoTheory, Prediction, SteadyState

GAUSSIAN = "The input is stationary and Gaussian (circular, if complex)."
NOISE = "The noise is white and independent of the input, and the weights start at zero."
INDEPENDENT = "The rows are independent of one another."
DELAY_LINE = (
    "The rows are taken as independent. Those of a delay line are not, so this holds only for "
    "slow adaptation."
)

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


def check_input(problem: Any) -> None:
    """Refuse a problem whose rows the theory does not know."""
    check_instance("problem", problem, Problem, "asp.SystemIdentification(taps=5)")
    if type(problem) in _textbook.KINDS:
        return _refuse_any(_textbook.obstacles(problem))
    if type(problem) is not SystemIdentification:
        known = ", ".join(kind.__name__ for kind in _textbook.KINDS)
        raise NoTheory(
            f"There is theory for {known} and SystemIdentification, not {type(problem).__name__}."
        )
    source = problem._input
    _refuse_any(
        {
            "an input that is not Gaussian": source.distribution != "gaussian",
            "a non-circular input": bool(source.noncircularity),
            "several channels": source.channels > 1,
            "noise on the input": bool(source.noise_var),
        }
    )


def autocorrelation(problem: Any, lags: int) -> np.ndarray:
    is_textbook = type(problem) in _textbook.KINDS
    return (
        _textbook.autocorrelation(problem, lags) if is_textbook else problem._autocorrelation(lags)
    )


def _check_the_rest(problem: Any) -> None:
    """What a bound on the step size does not depend on, but a curve does."""
    plant = problem._plant
    _refuse_any(
        {
            "coloured noise": not problem._noise._is_white,
            "noise of infinite variance": not problem._noise._has_variance,
            "a delay line that starts empty": problem._input.starts_empty,
            "a recording, which need be neither stationary nor Gaussian": problem.recording
            is not None,
            "a decaying random plant": plant.decay is not None,
            "a Markov plant": plant.markov is not None,
            "a nonlinear plant": plant.nonlinearity is not None,
            "several switches": len(problem._switches) > 1,
            "a switch that alters the present plant": plant._switches_itself,
        }
    )


def _refuse_any(cases: dict[str, bool]) -> None:
    for case, holds in cases.items():
        if holds:
            raise NoTheory(f"There is no theory for {case}. Simulate it.")


class Setting:
    """All that the theory needs to know of a problem."""

    def __init__(self, problem: Any) -> None:
        check_input(problem)
        _refuse_any({"given initial weights": problem.initial_weights is not None})
        self.problem, self.taps, self.complex = problem, problem.taps, problem._dtype.kind == "c"
        self.dtype = problem._dtype
        self.knows_the_noise = type(problem) is SystemIdentification
        if self.knows_the_noise:
            _check_the_rest(problem)
            self.drift, self.noise_var = float(problem.drift or 0), problem._noise_power
            self.independent = problem.regressors == "independent"
            self.in_plant = np.arange(problem._width) < problem._plant_size
            steps, given = (0, *problem._switches), (problem._response, *problem._later_plants())
        else:
            self.drift, self.noise_var, self.independent = 0.0, problem.minimum_mse, False
            self.in_plant, steps, given = np.ones(self.taps, bool), (0,), (problem.optimum,)
        noise = NOISE if self.knows_the_noise else _textbook.NOISE
        self.assumptions = GAUSSIAN, noise, INDEPENDENT if self.independent else DELAY_LINE
        self.wide_R = toeplitz(autocorrelation(problem, len(self.in_plant)))
        # By the step at which each takes over.
        self.plants = dict(zip(steps, map(self._plant, given), strict=True))
        self.norms = [np.sum(abs(x.mean) ** 2 + x.variances) for x in self.plants.values()]

    def _plant(self, given: Any) -> Plant:
        zeros = np.zeros(len(self.in_plant))
        if given is None:
            return Plant(zeros, self.in_plant / self.in_plant.sum())
        return Plant(np.concatenate([given.ravel(), zeros[len(given) :]]), zeros)

    @property
    def last_plant(self) -> Plant:
        return self.plants[max(self.plants)]

    @functools.cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        return decompose(self.wide_R[: self.taps, : self.taps])

    eigenvalues = property(lambda self: self._eigen[0])
    basis = property(lambda self: self._eigen[1])

    @property
    def is_white(self) -> bool:
        return not np.ptp(self.eigenvalues)

    @functools.cached_property
    def correlation_time(self) -> float:
        """In steps, of the input's power: 0 for white input."""
        lags = np.abs(autocorrelation(self.problem, _MOST_LAGS))
        return 2 * float(np.sum((lags[1:] / lags[0]) ** 2))

    @functools.cached_property
    def mode_noise(self) -> np.ndarray:
        """The power of the noise, as each mode feels it."""
        if self.knows_the_noise:
            return np.full(self.taps, self.noise_var)
        return _textbook.noise_by_mode(self.problem, self.basis)

    @functools.cached_property
    def targets(self) -> list[Target]:
        return [*map(self.target, self.plants.values())]

    @property
    def mode_drift(self) -> np.ndarray:
        """The variance that each mode of the plant gains in a step."""
        if self.drift and len(self.in_plant) > self.taps:
            raise NoTheory(
                "There is no theory for a drifting plant that is longer than the filter: the "
                "error grows without limit. Give the filter as many taps as the plant."
            )
        return self.drift * np.sum(np.abs(self.basis[self.in_plant[: self.taps]]) ** 2, axis=0)

    def target(self, plant: Plant) -> Target:
        n, adjoint, (mean, variances) = self.taps, self.basis.conj().T, plant
        cross = adjoint @ self.wide_R[:n, n:]
        leak = cross / self.eigenvalues[:, None]  # what each tap past the filter adds to w°
        unexplained = self.wide_R[n:, n:] - cross.conj().T @ leak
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

    def summarize(
        self, excess: float, msd: float, tracking: float, exact: bool, assumptions: tuple[str, ...]
    ) -> SteadyState:
        with np.errstate(all="ignore"):
            ratio, nmsd = np.float64(excess) / self.noise_var, np.float64(msd) / self.norms[-1]
        mse = excess + self.noise_var
        return SteadyState(mse, excess, msd, ratio, tracking, exact, assumptions, nmsd)

    def _typical_norms(self, first: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The harmonic mean of ``‖h‖²``, a noncentral χ², after the plant has drifted so long."""
        half = self.in_plant.sum() / (1 if self.complex else 2)  # of its degrees of freedom
        gained = self.drift * self.in_plant.sum() * steps
        if not self.drift or half <= 1:  # where it has none, the plain mean
            return first + gained
        centre = np.minimum(half * first / gained, _FAR * half)
        inverse = half / (half - 1) * scipy.special.hyp1f1(1, half, -centre)
        return np.where(centre < _FAR * half, gained / inverse, first + gained)

    def curves(
        self,
        step: np.ndarray,
        excess: np.ndarray,
        msd: np.ndarray,
        mean_weights: Callable[[], np.ndarray],
        exact: bool,
        assumptions: tuple[str, ...],
    ) -> Prediction:
        starts = np.array([*self.plants])
        stages = np.searchsorted(starts, step, "right") - 1
        with np.errstate(all="ignore"):
            nmsd = msd / self._typical_norms(np.array(self.norms)[stages], step - starts[stages])
        return Prediction(
            step, excess + self.noise_var, excess, msd, exact, assumptions, mean_weights, nmsd
        )
