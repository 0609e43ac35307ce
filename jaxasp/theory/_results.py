"""What the theory returns. A grid of settings puts its axes in front of every value."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxasp._core.checks import check_instance
from jaxasp._core.pytree import Pytree, is_concrete
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.grid import Grid, Points, base_of

Values = float | np.ndarray  # an array for a grid
Flags = bool | np.ndarray


class NoTheory(ValueError):
    """The library has no theory for this algorithm on this problem. The message says why.

    One such point is enough to refuse a grid. A subclass of a problem has its parent's theory,
    unless it draws its data otherwise. There is none for:

    - a filter that declares none and has no nonlinear error, ``Kalman`` with a ``transition``, or
      the ``stability`` of a filter with leakage;
    - a recording (but for ``stability``), or a delay line that starts empty;
    - input that is not Gaussian, not circular, noisy, or has several channels;
    - noise that is coloured, comes in bursts or has no variance;
    - a Markov, decaying or nonlinear plant, or a drifting plant that is longer than the filter;
    - several switches, or a ``Plant`` with a ``shift`` or a ``switch``;
    - ``initial_weights``, a drifting or oversampled equaliser, and other kinds of problem.
    """


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """Learning curves, as a study's ``Curves`` has them: linear scale, before each update.

    ``exact`` says that the problem meets every one of the ``assumptions``, so that a simulation
    differs by sampling error alone. ``in_range`` says that each curve is within about 1 dB of a
    simulation at every step, for least squares from step ``3 * taps`` on. If it is false, the last
    assumption says why. ``nmsd`` is ``msd`` over the plant's squared norm; if the plant drifts, the
    two are taken as independent. Before step ``3 * taps``, rare trials rule the mean error of least
    squares, and the curve may be 20 dB off.

    No prediction is in range once its error is within 100 times the rounding of the problem's
    dtype, which is 98 dB down in float32. Short of that, an exact one always is. So are NLMS and
    affine projection that identify a random plant from white input. Otherwise the rules below
    apply, which are empirical. A *share* is the part of a mode's squared error that one step
    removes: ``2μλᵢ`` for LMS, and ``2 (1 − forgetting)`` for RLS. On a delay line,
    ``T = 2 Σ |rₖ / r₀|²`` over the lags ``k > 0`` is the input's correlation time.

    - Every filter but LMS needs four taps or more.
    - For LMS, NLMS, affine projection and a nonlinear error, the largest share is at most ``1 / n``
      and ``0.3 / T``. On a delay line the curve must not fall far and fast: if it falls by ``f``
      nepers at each step, ``Σ f²`` is at most ``0.25 / (T + 0.06 n)``.
    - The shares add up to at most 0.2 for affine projection, and 0.6 for a nonlinear error at any
      size of the error. For gradient filters on a problem other than ``SystemIdentification``, the
      limit is 0.15.
    - For RLS, QRRLS and Kalman, the largest share is at most ``2.5 / T``, or ``0.1 / T`` if the
      plant switches. After a switch, or on another problem, the shares add up to at most 1. On a
      coloured delay line, a drifting or longer plant must leave less excess error than noise. The
      default ``regularization`` must be small beside the noise.
    - Kalman's memory must also be longer than the filter, and rounding must not slow its start. It
      does in float32 with 8 taps, if ``initial_var`` is 30,000 times ``observation_var``.
    - Some filters are biased, and never in range: NLMS and affine projection as equalisers, and
      affine projection and least squares as predictors. Nor is the curve of steepest descent
      without ``R`` and ``p``.
    """

    step: np.ndarray = dataclasses.field(repr=False)
    mse: np.ndarray
    excess_mse: np.ndarray
    msd: np.ndarray
    exact: bool
    assumptions: tuple[str, ...]
    _mean_weights: Callable[[], np.ndarray] = dataclasses.field(repr=False)
    nmsd: np.ndarray
    in_range: Flags = True

    @functools.cached_property
    def mean_weights(self) -> np.ndarray:
        """``(steps, taps)``, so it is worked out only when asked for."""
        return self._mean_weights()


class SteadyState(Pytree):
    """Where the learning curves end. An unstable filter has infinite values."""

    mse: Values
    excess_mse: Values  # the MSE less the noise
    msd: Values
    misadjustment: Values  # the excess MSE over the noise power
    tracking_error: Values  # the part of the excess MSE that the plant's drift causes
    exact: bool
    assumptions: tuple[str, ...]
    nmsd: Values | None = None  # the MSD over the plant's squared norm, before any drift
    in_range: Flags = True  # as in a Prediction


class Stability(Pytree):
    """The largest stable steps, and how fast each mode of the input converges."""

    mean_bound: Values  # below this step the mean weights converge
    mean_square_bound: Values  # below this one the MSE stays finite, on independent rows
    stable: Flags  # whether the algorithm's step is below the mean-square bound
    eigenvalue_spread: Values  # of R: the largest over the smallest
    eigenvalues: np.ndarray  # in rising order
    time_constants: np.ndarray  # the steps in which each mode's mean error falls by a factor e
    exact: bool
    assumptions: tuple[str, ...]
    safe_bound: Values | None = (
        None  # below this step no burst of the input makes it diverge: the one to use
    )


class Optimum(Pytree):
    """The filter that tracks best, and its steady state, which lists the assumptions."""

    algorithm: Filter
    steady_state: SteadyState


class Riccati(Pytree):
    """The limits of a Kalman filter's covariances and gain."""

    cov: np.ndarray  # after an observation: where `kalman_filter(...).cov` ends
    predicted_cov: np.ndarray  # before one
    gain: np.ndarray
    assumptions: tuple[str, ...]


def check_concrete(algorithm: Filter | Grid) -> None:
    check_instance("algorithm", base_of(algorithm), Filter, "asp.LMS(step_size=0.01)")
    if not is_concrete(base_of(algorithm)):
        raise TypeError(
            "The theory runs in NumPy, so it cannot take traced settings. Call it outside jit, "
            "grad and vmap; to sweep a setting, give it a list."
        )


Result = TypeVar("Result", Prediction, SteadyState, Stability)
P = TypeVar("P")  # a problem, or a signal


def gather(
    algorithm: Filter | Grid, problem: P | Grid, prepare: Callable[[P], Callable[[Filter], Result]]
) -> Result:
    """One result for grids of both, with the problem's axes first, as a study has them.

    ``prepare(problem)`` gives the function that takes one filter.
    """
    check_concrete(algorithm)
    filters: Points = Points(algorithm)
    problems: Points = Points(problem)
    shape: tuple[int, ...] = (*problems.shape, *filters.shape)
    results = [x for one in problems for x in map(prepare(one), filters)]

    def stack(values: list[Any], filling: float = np.nan) -> Any:
        if np.ndim(values[0]):  # filters of several lengths have as many modes
            size = max(x.shape[-1] for x in values)
            padding = [[(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])] for x in values]
            values = [
                np.pad(x, pad, constant_values=filling)
                for x, pad in zip(values, padding, strict=True)
            ]
        return np.reshape(values, shape + np.shape(values[0]))[()]

    def joined(name: str) -> Any:
        values = [getattr(result, name) for result in results]
        match name:
            case "step":
                return values[0]
            case "exact":
                return all(values)
            case "assumptions":
                return tuple(dict.fromkeys(sum(values, ())))
            case "_mean_weights":
                return lambda: stack([value() for value in values], 0)
        return stack(values)

    names = (field.name for field in dataclasses.fields(results[0]))  # type: ignore[arg-type]
    return type(results[0])(**{name: joined(name) for name in names})
