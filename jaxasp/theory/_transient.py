"""``predict``: learning curves in closed form."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxasp._core.checks import check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.problems.base import Problem
from jaxasp.theory import _descent
from jaxasp.theory._modes import has_modes, modes_of, powers, standing
from jaxasp.theory._results import NoTheory, Prediction, over_grid
from jaxasp.theory._setting import Setting, Target

_BLOCK = 2**18  # the entries of a (steps, taps) array that are held at once


def predict(
    algorithm: Filter, problem: Problem, steps: int = 1000, *, every: int = 1
) -> Prediction:
    """The learning curves that ``monte_carlo`` would give with infinitely many trials.

    They are exact for LMS and NLMS on independent rows, white or coloured, real or complex, and
    for steepest descent with a given ``R`` and ``p`` (Anjum 2015, §9). On a delay line they hold
    for small steps. The plant may drift, switch, or differ in length from the filter. The cost is
    O(taps³ + steps · taps).

    >>> problem = asp.SystemIdentification(taps=5, snr_db=30, regressors="independent")
    >>> curves = asp.theory.predict(asp.LMS(0.1), problem, steps=3)
    >>> print(curves.mse.round(3), curves.exact)
    [1.001 0.871 0.758] True
    """
    check_size("steps", steps)
    check_size("every", every)
    step = np.arange(0, steps, every)
    over_grid(algorithm, _check)
    setting = Setting(problem)
    results, stack = over_grid(algorithm, lambda point: transient(point, setting, step))
    curves = (stack([getattr(r, name) for r in results]) for name in ("mse", "excess_mse", "msd"))
    mse, excess, msd = curves
    first = results[0]

    def mean_weights() -> np.ndarray:
        return stack([result._mean_weights() for result in results])

    return Prediction(step, mse, excess, msd, first.exact, first.assumptions, mean_weights)


def _check(algorithm: Filter) -> None:
    if not has_modes(algorithm):
        raise NoTheory(
            f"There is no theory of the learning curve of {type(algorithm).__name__}, only of "
            "LMS, NLMS and SteepestDescent. steady_state also covers AffineProjection, RLS, "
            "QRRLS and Kalman."
        )


class _Stage(NamedTuple):
    """A stretch between switches of the plant. Errors ``v = w° − w`` are those at its start."""

    start: int
    target: Target
    mean_error: np.ndarray
    square_error: np.ndarray  # in the eigenvectors of the decay matrix, as is the forcing
    forcing: np.ndarray


def transient(algorithm: Any, setting: Setting, step: np.ndarray) -> Prediction:
    if _descent.is_given(algorithm):
        return _descent.transient(algorithm, setting, step)
    exact, assumptions = standing(algorithm, setting)
    modes = modes_of(algorithm, setting.eigenvalues, setting.complex)
    step_size, drift = float(algorithm.step_size), setting.mode_drift
    rates, vectors = np.linalg.eigh(modes.decay(step_size))

    def square_errors(stage: _Stage, counts: np.ndarray) -> np.ndarray:
        left, total = powers(rates, counts)
        return left * stage.square_error + total * stage.forcing

    def weight_moments(stage: _Stage, count: int) -> tuple[np.ndarray, np.ndarray]:
        """``E[w]`` and ``E|w|²`` of each mode, for a stage that starts from zero weights."""
        [left], [total] = powers(step_size * modes.alpha, np.array([count]))
        shared = left * stage.target.square + total * drift  # E[w°* v]
        errors = vectors @ square_errors(stage, np.array([count]))[0]
        square = stage.target.square + count * drift - 2 * shared + errors
        return stage.target.mean - left * stage.mean_error, square

    def blocks() -> Iterator[tuple[_Stage, np.ndarray]]:
        for stage, end in zip(stages, [*setting.plants, np.inf][1:], strict=True):
            counts = step[(step >= stage.start) & (step < end)] - stage.start
            for block in np.array_split(counts, 1 + len(counts) * setting.taps // _BLOCK):
                yield stage, block

    def errors(stage: _Stage, counts: np.ndarray) -> np.ndarray:
        target, squares = stage.target, square_errors(stage, counts)
        msd = squares @ vectors.sum(axis=0) + target.distance
        if target.distance:
            overlap = target.overlap - target.bias.conj() * (target.mean - stage.mean_error)
            msd -= 2 * powers(step_size * modes.alpha, counts)[0] @ overlap.real
        return np.array([squares @ (setting.eigenvalues @ vectors) + target.unmodelled, msd])

    def mean_weights() -> np.ndarray:
        with np.errstate(all="ignore"):
            parts = [
                stage.target.mean - powers(step_size * modes.alpha, counts)[0] * stage.mean_error
                for stage, counts in blocks()
            ]
            return np.concatenate(parts) @ setting.basis.T

    stages: list[_Stage] = []
    with np.errstate(all="ignore"):  # an unstable filter overflows
        for start, plant in setting.plants.items():
            mean, square = weight_moments(stages[0], start) if stages else (0.0, 0.0)
            target = setting.target(plant)
            error = target.square - 2 * (target.mean.conj() * mean).real + square
            forcing = modes.forcing(step_size, setting.noise_var + target.unmodelled) + drift
            stage = _Stage(start, target, target.mean - mean, error @ vectors, forcing @ vectors)
            stages.append(stage)
        curves = np.concatenate([errors(*block) for block in blocks()], axis=1)
    excess, msd = np.where(np.isfinite(curves), np.maximum(curves, 0), np.inf)
    mse = excess + setting.noise_var
    return Prediction(step, mse, excess, msd, exact, assumptions, mean_weights)
