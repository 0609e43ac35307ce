"""A problem's statistics, in the eigenvectors ``Q`` of the rows' correlation ``R = E[a* aᵀ]``."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxasp._core.checks import check_instance
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.colour import toeplitz
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp.theory._results import NoTheory, SteadyState

GAUSSIAN = "The input is stationary and Gaussian (circular, if complex)."
NOISE = "The noise is white and independent of the input, and the weights start at zero."
INDEPENDENT = "The rows are independent of one another."
DELAY_LINE = (
    "The rows are taken as independent. Those of a delay line are not, so this holds only for "
    "slow adaptation."
)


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


def check_identification(problem: Any) -> None:
    check_instance("problem", problem, Problem, "asp.SystemIdentification(taps=5)")
    if type(problem) is not SystemIdentification:
        raise NoTheory(f"There is theory for SystemIdentification, not {type(problem).__name__}.")
    source = problem._input
    _refuse_any(
        {
            "an input that is not Gaussian": source.distribution != "gaussian",
            "a non-circular input": bool(source.noncircularity),
            "several channels": source.channels > 1,
            "noise on the input": bool(source.noise_var),
        }
    )


def _check_the_rest(problem: Any) -> None:
    """What a bound on the step size does not depend on, but a curve does."""
    plant = problem._plant
    _refuse_any(
        {
            "coloured noise": not problem._noise._is_white,
            "noise of infinite variance": not problem._noise._has_variance,
            "a delay line that starts empty": problem._input.starts_empty,
            "given initial weights": problem.initial_weights is not None,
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
    """All that the theory needs to know of a ``SystemIdentification``."""

    def __init__(self, problem: Any) -> None:
        check_identification(problem)
        _check_the_rest(problem)
        if problem.recording is not None:
            raise NoTheory(
                "There is no theory for a recording, which need be neither stationary nor "
                "Gaussian. Model its spectrum with ar=, or simulate it."
            )
        self.problem, self.taps, self.drift = problem, problem.taps, float(problem.drift or 0)
        self.complex = problem._dtype.kind == "c"
        self.independent = problem.regressors == "independent"
        self.assumptions = GAUSSIAN, NOISE, INDEPENDENT if self.independent else DELAY_LINE
        self.noise_var = problem._noise_power
        self.in_plant = np.arange(problem._width) < problem._plant_size
        self.wide_R = toeplitz(problem._autocorrelation(problem._width))

        steps, given = (0, *problem._switches), (problem._response, *problem._later_plants())
        # By the step at which each takes over.
        self.plants = dict(zip(steps, map(self._plant, given), strict=True))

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
            ratio = np.float64(excess) / self.noise_var
        mse = excess + self.noise_var
        return SteadyState(mse, excess, msd, ratio, tracking, exact, assumptions)
