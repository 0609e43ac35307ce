"""Standard errors at a maximum of the likelihood, from its curvature: the observed information."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxasp._core.pytree import PyTree
from jaxasp._tuning.minimize import Objective, Point, evaluate

# All empirical, and in units that bend the log-likelihood by about ½.
_SHORTEST, _LONGEST = 1e-3, 0.05  # steps of a finite difference
_LEVEL = 0.02  # an axis with less curvature has run out to the edge of its range
_INVOLVED = 1e-3  # the share of a parameter's change that puts it in a direction


Tree = TypeVar("Tree")


def standard_errors(
    objective: Objective,
    point: Point,
    units: np.ndarray,
    parameters: Callable[[np.ndarray], Tree],
    noise: float,
) -> Tree:
    """In the form of ``parameters``. NaN for one that the curvature does not bound.

    The Hessian comes from differences of the gradient, which is compiled already. ``noise`` is the
    rounding error of a value.
    """
    step = np.clip(noise ** (1 / 3), _SHORTEST, _LONGEST)

    def slopes(function: Callable[[np.ndarray], PyTree]) -> PyTree:
        """Along each axis, which comes last."""
        ends = [
            function(point.position + s * axis) for s in (step, -step) for axis in np.diag(units)
        ]
        halves = jax.tree.map(lambda *x: np.split(np.stack(x, -1) * np.float64(1), 2, -1), *ends)
        return jax.tree.map(lambda _, x: (x[0] - x[1]) / (2 * step), ends[0], halves)

    def gradient(position: np.ndarray) -> np.ndarray:
        there = evaluate(objective, position)
        return there.gradient * units + 0 * there.value

    hessian = slopes(gradient)
    inside = np.diag(hessian) > _LEVEL
    hessian = hessian[np.ix_(inside, inside)]
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    is_flat = curvatures <= 4 * np.abs(hessian - hessian.T).max(initial=noise)  # within its error

    def spread(slope: np.ndarray, value: np.ndarray) -> np.ndarray:
        squares = np.abs(slope[..., inside] @ directions) ** 2
        variance = squares[..., ~is_flat] @ (1 / curvatures[~is_flat])
        is_loose = squares[..., is_flat].sum(axis=-1) > _INVOLVED * squares.sum(axis=-1)
        is_at_an_edge = np.abs(slope[..., ~inside]).sum(axis=-1) > np.sqrt(variance)
        return np.where(is_loose | is_at_an_edge, np.nan, np.sqrt(variance)).astype(
            value.real.dtype
        )

    return jax.tree.map(spread, slopes(parameters), parameters(point.position))
