"""Minimise a function of a few unconstrained numbers: optax's L-BFGS, with a guarded line search.

The search runs on the host, for three reasons. The objective compiles once. It may be infinite,
where a filter diverges. And in float32 its value is flat to rounding well before its slope is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxasp._core.pytree import PyTree

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and the gradient
Noise = Callable[[float], float]  # the rounding error of a value

# These are empirical.
_LONGEST_MOVE = 3.0  # on a log scale, a factor of 20
_SHORTEST_MOVE = 1e-6
_TRIES = 16
# Wolfe's conditions on a step, as shares of the first slope: the least fall, the steepest slope
# left, and the steepest rise that may stand in for a fall that rounding hides.
_FALL, _FLATTENED, _OVERSHOT = 1e-4, 0.9, 0.8


class Point(NamedTuple):
    position: np.ndarray
    value: float  # infinite if it or the gradient is not finite
    gradient: np.ndarray


class Minimum(NamedTuple):
    point: Point
    iterations: int
    converged: bool


def evaluate(objective: Objective, position: np.ndarray) -> Point:
    value, gradient = objective(position)
    finite = np.isfinite(value) and np.isfinite(gradient).all()
    return Point(position, float(value) if finite else np.inf, np.asarray(gradient, float))


@functools.cache
def _lbfgs() -> tuple[Callable[..., PyTree], Callable[..., PyTree]]:
    import optax

    method = optax.scale_by_lbfgs()
    return jax.jit(method.init), jax.jit(method.update)


def minimize(
    objective: Objective, start: Point, *, iterations: int, tolerance: float, noise: Noise
) -> Minimum:
    """Descend until a step gains less than ``tolerance``, and the slope promises no more."""
    (init, update), point = _lbfgs(), start
    state, calm = None, 0
    for iteration in range(iterations):
        if not point.gradient.any():
            return Minimum(point, iteration, True)
        position, gradient = jnp.asarray(point.position), jnp.asarray(point.gradient)
        fresh = state is None
        scaled, state = update(gradient, init(position) if fresh else state, position)
        direction = -np.asarray(scaled, float)
        if fresh or not direction @ point.gradient < 0:
            direction = -point.gradient / np.abs(point.gradient).max()
        found, curved = _search(objective, point, direction, noise(point.value))
        promised = -point.gradient @ (found.position - point.position)
        if found is point and fresh:  # even the gradient leads nowhere
            level = point.gradient @ point.gradient < tolerance  # or else it has met a cliff
            return Minimum(point, iteration, bool(level))
        calm = calm + 1 if curved and promised < tolerance else 0
        point, state = found, state if curved else None
        if calm == 2:
            return Minimum(point, iteration + 1, True)
    return Minimum(point, iterations, False)


def _search(
    objective: Objective, start: Point, direction: np.ndarray, noise: float
) -> tuple[Point, bool]:
    """A lower point along the direction, and whether the slope has eased there (Wolfe's tests).

    Where it has not, the search is on a plateau, and the step says nothing of the curvature.
    """
    slope, size = start.gradient @ direction, np.abs(direction).max()
    longest, best = _LONGEST_MOVE / size, start
    low, high, length = 0.0, np.inf, min(1.0, longest)
    for _ in range(_TRIES):
        point = evaluate(objective, start.position + length * direction)
        rise, later = point.value - start.value, point.gradient @ direction
        lower = rise < _FALL * length * slope or (rise <= noise and later < -_OVERSHOT * slope)
        if lower and later >= _FLATTENED * slope:
            return point, True
        if lower:
            best, low = point, length
        else:
            high = length
        if low == longest or (high - low) * size < _SHORTEST_MOVE:
            break
        length = min(4 * length, longest) if np.isinf(high) else low + (high - low) / 3
    return best, False
