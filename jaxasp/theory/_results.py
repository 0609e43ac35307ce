"""What the theory returns. A grid of settings puts its axes in front of every value."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxasp._core.checks import check_instance
from jaxasp._core.pytree import Pytree, is_concrete
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.grid import expand

Stack = Callable[[list[Any]], Any]


class NoTheory(ValueError):
    """The library has no theory for this algorithm on this problem. The message says why."""


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """Learning curves, as a study's ``Curves`` has them: linear scale, before each update.

    ``exact`` says that the problem meets every one of the ``assumptions``, so that a simulation
    differs by sampling error alone.
    """

    step: np.ndarray = dataclasses.field(repr=False)
    mse: np.ndarray
    excess_mse: np.ndarray
    msd: np.ndarray
    exact: bool
    assumptions: tuple[str, ...]
    _mean_weights: Callable[[], np.ndarray] = dataclasses.field(repr=False)

    @functools.cached_property
    def mean_weights(self) -> np.ndarray:
        """``(steps, taps)``, so it is worked out only when asked for."""
        return self._mean_weights()


class SteadyState(Pytree):
    """Where the learning curves end. An unstable filter has infinite values."""

    mse: Any
    excess_mse: Any  # the MSE less the noise
    msd: Any
    misadjustment: Any  # the excess MSE over the noise power
    tracking_error: Any  # the part of the excess MSE that the plant's drift causes
    exact: bool
    assumptions: tuple[str, ...]


class Stability(Pytree):
    """The largest stable steps, and how fast each mode of the input converges."""

    mean_bound: Any  # below this step the mean weights converge
    mean_square_bound: Any  # below this one the MSE stays finite: the bound that matters
    stable: Any  # whether the algorithm's step is below the mean-square bound
    eigenvalue_spread: Any  # of R: the largest over the smallest
    eigenvalues: np.ndarray  # in rising order
    time_constants: np.ndarray  # the steps in which each mode's mean error falls by a factor e
    exact: bool
    assumptions: tuple[str, ...]


class Optimum(Pytree):
    """The filter that tracks best, and its steady state, which lists the assumptions."""

    algorithm: Any
    steady_state: SteadyState


class Riccati(Pytree):
    """The limits of a Kalman filter's covariances and gain."""

    cov: np.ndarray  # after an observation: where `kalman_filter(...).cov` ends
    predicted_cov: np.ndarray  # before one
    gain: np.ndarray
    assumptions: tuple[str, ...]


def over_grid(algorithm: Filter, evaluate: Callable[[Any], Any]) -> tuple[list[Any], Stack]:
    """The result at each point of a grid, and a function that gives values the grid's axes."""
    check_instance("algorithm", algorithm, Filter, "asp.LMS(step_size=0.01)")
    if not is_concrete(algorithm):
        raise TypeError(
            "The theory runs in NumPy, so it cannot take traced settings. Call it outside jit, "
            "grad and vmap; to sweep a setting, give it a list."
        )
    swept, points = expand(algorithm)
    shape = np.broadcast_shapes(*(values.shape for values in swept.values()))

    def stack(values: list[Any]) -> Any:
        return np.reshape(values, shape + np.shape(values[0]))[()]

    return [evaluate(point) for point in points], stack


Result = TypeVar("Result", SteadyState, Stability)


def gather(algorithm: Filter, evaluate: Callable[[Any], Result]) -> Result:
    """One result for a whole grid."""
    stack: Stack
    results, stack = over_grid(algorithm, evaluate)
    rows = (vars(result).values() for result in results)
    *values, exact, assumptions = (list(column) for column in zip(*rows, strict=True))
    stated = tuple(dict.fromkeys(sum(assumptions, ())))
    return type(results[0])(*[*(stack(column) for column in values), all(exact), stated])
