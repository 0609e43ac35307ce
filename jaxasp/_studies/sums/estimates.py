"""Sum up a state estimator's errors on the device, for one tile of trials.

Errors are squared in units of the largest, since a square could leave the range of float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._studies.sums.moments import Moments, absolute, over_lanes
from jaxasp._studies.sums.totals import Totals


class Summary(NamedTuple):
    """Each dict is by the names of series. Squared errors come with their unit."""

    moments: dict[str, tuple[Moments, Array]]
    trials: dict[str, tuple[Array, Array]]
    diverged: Array


def summarise(errors: Array, nees: Array, diverged: Array, count: Array) -> Summary:
    """The sizes of the ``errors`` are ``(trials, steps, n)``. Only ``count`` trials are real."""
    is_kept = ~diverged & (jnp.arange(len(diverged)) < count)
    errors = jnp.moveaxis(jnp.where(is_kept[:, None, None], errors, 0), 0, -1)

    def squares(*axes: int) -> tuple[Array, Array]:
        unit = jnp.maximum(errors.max(axes, keepdims=True), jnp.finfo(errors.dtype).tiny)
        return (errors / unit) ** 2, unit.squeeze(axes)

    (parts, of_a_part), (steps, of_a_step), (own, of_a_trial) = (
        squares(*axes) for axes in ([2], [1, 2], [0, 1])
    )
    one = jnp.ones((), nees.dtype)
    curves = {"parts": (parts, of_a_part), "mse": (steps.sum(1), of_a_step), "nees": (nees.T, one)}
    return Summary(
        {name: (over_lanes(x, is_kept, squares=True), unit) for name, (x, unit) in curves.items()},
        {"mse": (own.sum(1).mean(0), of_a_trial), "nees": (nees.mean(1), one)},
        diverged,
    )


def totals(fetched: Summary, count: int) -> Totals:
    """In the errors' own units again, in float64."""

    def curve(moments: Moments, unit: Array) -> Moments:
        square, (kept, mean, scatter) = np.square(unit, dtype=float), absolute(moments)
        return Moments(np.float64(kept.flat[0]), mean * square, scatter * square**2)

    def each(mean: Array, unit: Array) -> np.ndarray:
        return np.where(fetched.diverged, np.nan, mean * np.square(unit, dtype=float))[:count]

    with np.errstate(all="ignore"):
        curves = {name: curve(*pair) for name, pair in fetched.moments.items()}
        trials = {name: (each(*pair),) for name, pair in fetched.trials.items()}
    return Totals(curves, fetched.diverged[:count].sum(), {}, dict(trials), {})
