"""Steepest descent. On a given ``R`` and ``p``, its weights are the same in every trial."""

import numpy as np
from numpy.typing import ArrayLike

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp.theory._answers import Curves, Steady
from jaxasp.theory._gain import GainTheory
from jaxasp.theory._modes import Modes, powers
from jaxasp.theory._results import NoTheory, Prediction, Stability, SteadyState
from jaxasp.theory._setting import CASES, NOISE, Plant, Rows, Setting
from jaxasp.theory._theory import Theory, declare

_NEVER_TRACKS = "SteepestDescent does not track at any step size. Use LMS."


@declare(SteepestDescent)
def _of_descent(algorithm: SteepestDescent, setting: Setting) -> Theory[SteepestDescent]:
    return (Averaged if algorithm.R is None else Given)(algorithm, setting)


class Averaged(GainTheory[SteepestDescent]):
    def moments(self) -> Modes:
        eigenvalues = self.setting.eigenvalues
        return Modes(eigenvalues, 0 * eigenvalues, np.diag(eigenvalues**2))

    def best_tracking(self) -> Filter:
        raise NoTheory(_NEVER_TRACKS)

    def assumptions(self) -> tuple[str, ...]:
        return (
            *super().assumptions()[:2],
            "R and p are taken as known. The filter averages them from the rows so far, so its "
            "early steps differ. Give it R and p for an exact curve.",
        )

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        if isinstance(result, Prediction):
            return "the scatter of the running averages of R and p is left out"
        return None

    @property
    def _modes(self) -> Modes:
        if self.setting._drift or self.setting.switches:
            raise NoTheory(
                "There is no theory for SteepestDescent on a plant that changes, since its "
                "averages never forget. Use LMS, or give it R and p."
            )
        return self._moments

    def _stability(self, rows: Rows) -> Stability:
        found, stated = super()._stability(rows), ("The average has reached R.",)
        return found.replace(safe_bound=found.mean_square_bound, assumptions=stated)


class Given(Theory[SteepestDescent]):
    covers = tuple(CASES)

    def curves(self, step: np.ndarray) -> Curves:
        (eigenvalues, basis, p), setting = self._in_modes(), self.setting
        step_size, curves = self._step_size(), np.empty((2, len(step)))
        with np.errstate(all="ignore"):
            weights = (powers(step_size * eigenvalues, step)[1] * step_size * p) @ basis.T
            for start, plant in setting._plants.items():
                later = step >= start
                drifted = setting._drift * setting._in_plant.sum() * (step[later] - start)
                curves[:, later] = self._errors(weights[later], plant) + self._of_taps(drifted)
        excess, msd = np.where(np.isnan(curves), np.inf, curves)
        return excess, msd, lambda: weights

    def steady_state(self) -> Steady:
        self._check_adapts()
        (eigenvalues, basis, p), setting = self._in_modes(), self.setting
        if eigenvalues[0] <= len(p) * np.finfo(float).eps * eigenvalues[-1]:
            raise NoTheory("There is no steady-state theory for a singular R. Use predict.")
        excess = msd = np.inf
        if self._step_size() * eigenvalues[-1] < 2 and not setting._drift:
            last = setting._plants[max(setting._plants)]
            [excess], [msd] = self._errors((basis @ (p / eigenvalues))[None], last)
        return excess, msd, np.inf if setting._drift else 0.0

    def best_tracking(self) -> Filter:
        raise NoTheory(_NEVER_TRACKS)

    def assumptions(self) -> tuple[str, ...]:
        return "The input is stationary. R and p are those given, right or wrong.", NOISE

    def is_exact(self) -> bool:
        return True

    def _stability(self, rows: Rows) -> Stability:
        own = Rows(np.asarray(self.algorithm.R), rows.complex, rows.independent, (), rows.safe_step)
        found = Averaged(self.algorithm, own)._stability(own)
        return found.replace(exact=True, assumptions=("R is the one given.",))

    def _in_modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the given ``R``, and ``p`` in them."""
        p, taps = np.asarray(self.algorithm.p) * np.float64(1), self.setting.taps
        if len(p) != taps:
            raise ValueError(f"p has {len(p)} entries, but the problem has {taps} taps.")
        eigenvalues, basis = np.linalg.eigh(np.asarray(self.algorithm.R) * np.float64(1))
        return eigenvalues, basis, basis.conj().T @ p

    def _errors(self, weights: np.ndarray, plant: Plant) -> np.ndarray:
        """The excess MSE and the weight deviation of each row of ``weights``."""
        error = plant.mean - np.pad(weights, ((0, 0), (0, len(plant.mean) - self.setting.taps)))
        excess = np.sum((error.conj() @ self.setting._wide_R) * error, axis=1).real
        deviation = np.sum(np.abs(error) ** 2, axis=1)
        return np.array([excess, deviation]) + self._of_taps(plant.variances.sum())

    def _of_taps(self, variance: ArrayLike) -> np.ndarray:
        """What a variance of the plant's taps adds to both."""
        return np.outer([self.setting._wide_R[0, 0].real, 1], np.asarray(variance))
