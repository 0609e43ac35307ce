"""The curves and the steady state of a linear recursion in the modes, in closed form."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxasp.theory._answers import Curves, Steady
from jaxasp.theory._modes import Modes, powers
from jaxasp.theory._overlap import Decay
from jaxasp.theory._setting import Setting, Target

_BLOCK = 2**18  # the entries of a (steps, taps) array that are held at once


class _Stage(NamedTuple):
    """A stretch between switches of the plant. Errors ``v = w° − w`` are those at its start."""

    start: int
    target: Target
    mean_error: np.ndarray
    square_error: np.ndarray  # in the eigenvectors of the decay matrix, as is the forcing
    forcing: np.ndarray


def curves(
    modes: Modes, step_size: float, setting: Setting, step: np.ndarray, sampled: Decay | None
) -> Curves:
    drift = setting.mode_drift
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
        for stage, end in zip(stages, [*setting._plants, np.inf][1:], strict=True):
            counts = step[(step >= stage.start) & (step < end)] - stage.start
            for block in np.array_split(counts, 1 + len(counts) * setting.taps // _BLOCK):
                yield stage, block

    def errors(stage: _Stage, counts: np.ndarray) -> np.ndarray:
        target, squares = stage.target, square_errors(stage, counts)
        msd = squares @ vectors.sum(axis=0) + target.distance
        if target.distance:
            shared = target.overlap - target.bias.conj() * (target.mean - stage.mean_error)
            msd -= 2 * powers(step_size * modes.alpha, counts)[0] @ shared.real
        curves = np.array([squares @ (setting.eigenvalues @ vectors) + target.unmodelled, msd])
        if sampled is None:
            return curves
        fading = powers(rates, counts)[0] * stage.square_error @ vectors.sum(axis=0)
        return curves + (sampled.gains_at(counts) - 1) * fading * [[setting.eigenvalues[0]], [1]]

    def mean_weights() -> np.ndarray:
        with np.errstate(all="ignore"):
            parts = [
                stage.target.mean - powers(step_size * modes.alpha, counts)[0] * stage.mean_error
                for stage, counts in blocks()
            ]
            return np.concatenate(parts) @ setting._basis.T

    stages: list[_Stage] = []
    with np.errstate(all="ignore"):  # an unstable filter overflows
        for start, target in zip(setting._plants, setting._targets, strict=True):
            mean, square = weight_moments(stages[0], start) if stages else (0.0, 0.0)
            error = target.square - 2 * (target.mean.conj() * mean).real + square
            forcing = modes.forcing(step_size, setting.mode_noise + target.unmodelled) + drift
            stage = _Stage(start, target, target.mean - mean, error @ vectors, forcing @ vectors)
            stages.append(stage)
        both = np.concatenate([errors(*block) for block in blocks()], axis=1)
    excess, msd = np.where(np.isfinite(both), np.maximum(both, 0), np.inf)
    return excess, msd, mean_weights


def steady(modes: Modes, step_size: float, setting: Setting) -> Steady:
    target = setting._targets[-1]
    noise = modes.forcing(step_size, setting.mode_noise + target.unmodelled)
    try:
        np.linalg.cholesky(decay := modes.decay(step_size))
        scatter, lag = np.linalg.solve(decay, np.array([noise, setting.mode_drift]).T).T
    except np.linalg.LinAlgError:  # past the mean-square bound
        scatter = lag = np.full(setting.taps, np.inf)
    tracking = setting.eigenvalues @ lag if setting._drift else 0.0
    excess = setting.eigenvalues @ scatter + tracking + target.unmodelled
    return excess, np.sum(scatter + lag) + target.distance, tracking
