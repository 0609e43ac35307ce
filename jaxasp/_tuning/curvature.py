"""Measure an objective around a point, in units that its own curvature sets.

A step of one such unit bends a log-likelihood by about ½, as a standard error does. Nothing
measured in them depends on the units of the parameters or of the data.
"""

from typing import NamedTuple

import numpy as np

from jaxasp._tuning.minimize import Objective, Point, evaluate

# All empirical.
_BAND = 4  # a bend within this factor of the one sought will do
_LEAP = 1e4  # the most that one probe changes a unit
_PROBES = 24
_DIFFERENCE = 0.05  # the step of a finite difference, in units
_FLAT = 0.01  # a curvature below this, in units, says little of what lies further on


class Survey(NamedTuple):
    units: np.ndarray  # one for each coordinate; 0 for one that changes nothing
    basis: np.ndarray  # columns along which the curvature is 1, and is not coupled
    doubtful: list[np.ndarray]  # directions in which the objective is not like a bowl
    blocked: bool  # whether an axis slopes straight down to where the objective is not finite


def survey(
    objective: Objective, point: Point, guesses: np.ndarray, bend: float, least_curvature: float
) -> Survey:
    """Find each coordinate's unit, starting from a guess, and then the Hessian in those units."""
    units = np.array([_length(objective, point, axis, bend) for axis in np.diag(guesses)]) * guesses
    axes = np.diag(units)[units > 0]
    changes = [_gradient_change(objective, point, axis) for axis in axes]
    hessian = np.reshape(changes, axes.shape) @ axes.T / bend
    # The values allow no sharper curvature than this. A gradient that shows one is rounding.
    hessian = np.clip((hessian + hessian.T) / 2, -4 * _BAND, 4 * _BAND)

    # Far out on a log scale, an axis is flat here although it bends within one unit.
    plateaus = np.diag(hessian) < 1 / _BAND
    np.fill_diagonal(hessian, np.maximum(np.diag(hessian), 1 / _BAND))
    curvatures, rotation = np.linalg.eigh(hessian)
    directions = rotation.T @ axes
    basis = directions.T / np.sqrt(bend * np.maximum(np.abs(curvatures), least_curvature))
    downhill = (point.position - 2 * np.sign(point.gradient @ x) * x for x in axes[plateaus])
    blocked = any(np.isinf(evaluate(objective, position).value) for position in downhill)
    return Survey(units, basis, [*axes[plateaus], *directions[curvatures < _FLAT]], blocked)


def _length(objective: Objective, point: Point, axis: np.ndarray, wanted: float) -> float:
    """The multiple of ``axis`` at which the objective has left its tangent by about ``wanted``."""
    short, long, length, matters = 0.0, np.inf, 1.0, bool(point.gradient @ axis)
    for _ in range(_PROBES):
        bend = max(_bend(objective, point, sign * length * axis) for sign in (1, -1))
        if wanted / _BAND <= bend <= wanted * _BAND:
            return length
        matters |= 0 < bend < np.inf
        short, long = (length, long) if bend < wanted else (short, length)
        if long < 1.2 * short:
            break
        if short and np.isfinite(long):
            length = np.sqrt(short * long)
        else:
            length *= np.clip(np.sqrt(wanted / bend) if bend else _LEAP, 1 / _LEAP, _LEAP)
    return (short or length) if matters or _bend(objective, point, length * axis) else 0.0


def _bend(objective: Objective, point: Point, step: np.ndarray) -> float:
    there = evaluate(objective, point.position + step)
    return abs(there.value - point.value - point.gradient @ step)


def _gradient_change(objective: Objective, point: Point, axis: np.ndarray) -> np.ndarray:
    """The Hessian times ``axis``. Zero if the objective is not finite on both sides."""
    ahead, behind = (evaluate(objective, point.position + s * _DIFFERENCE * axis) for s in (1, -1))
    if np.isinf(ahead.value + behind.value):
        return np.zeros_like(axis)
    return (ahead.gradient - behind.gradient) / (2 * _DIFFERENCE)
