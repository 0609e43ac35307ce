"""Kalman filters and smoothers, linear and extended."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxasp._core.checks import check_instance
from jaxasp._core.precision import lenient
from jaxasp._statespace.gaussian.driver import drive
from jaxasp._statespace.gaussian.parallel import (
    check_parallel,
)
from jaxasp._statespace.gaussian.passes import filter_series, smooth_series
from jaxasp._statespace.gaussian.results import Posterior, State
from jaxasp._statespace.models.additive import GaussianModel, LinearGaussian, NonlinearGaussian


def check_gaussian(model: object) -> None:
    example = "asp.LinearGaussian(...) or asp.NonlinearGaussian(...)"
    check_instance("model", model, (LinearGaussian, NonlinearGaussian), example)


def check_linear(model: Any, instead: str, parallel: bool = False) -> None:
    if isinstance(model, NonlinearGaussian):
        raise TypeError(f"model is a NonlinearGaussian. Use asp.{instead}.")
    check_instance("model", model, LinearGaussian, "asp.LinearGaussian(...)")
    if not isinstance(parallel, bool | np.bool_):
        raise TypeError(f"parallel must be True or False, got {parallel!r}.")
    if parallel:
        check_parallel(model)


@lenient
def kalman_filter(
    model: LinearGaussian,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    state: State | None = None,
    parallel: bool = False,
) -> Posterior:
    """Estimate each state from the observations up to it. Each step is::

        K = P Hᴴ (H P Hᴴ + R)⁻¹
        x ← x + K (y − H x),    P ← P − K H P       the estimate at t
        x ← F x + B u,          P ← F P Fᴴ + Q      the prediction for t + 1

    This is Eq. 34–37 of Anjum (2015) with covariances. Only square roots of ``P`` are formed, so
    it stays positive in float32. A step costs O((n + m)³).

    Each state and output may have its own units. A step that would lose digits, as when a vague
    prior meets a precise sensor, is redone by a slower, more careful method. So is every step of a
    model whose state covariance stays singular.

    Series with no gaps, or the same gaps, share one computation of the covariances. Under ``vmap``
    or ``jit`` they share it when they start from one state and none has a gap. On a CPU, the series
    of a small model run side by side in one kernel, with gaps or without.

    First and second derivatives follow the recursion of ``P`` itself, so they are right even at a
    variance of zero. They need the innovation covariance to be nonsingular.

    With ``parallel``, ``H Q Hᴴ + R`` must be nonsingular, and the model may have no ``residual``.
    The scan loses digits if an error in an exactly known state would grow: in an unstable mode with
    no process noise, or in a moving average that is not invertible and is observed exactly. Once it
    has lost three quarters of them, ``unresolved`` or ``diverged`` is set. With a diffuse prior, a
    light loop runs in turn until the outputs have seen every diffuse state.

    Args:
        model: It is cast to the precision of ``y``.
        y: (T,), (T, m) or (series, T, m). A missing value is NaN, a masked entry, ``pd.NA``, or
            ``None`` in a list. A lone ``None`` may stand for a whole row.
        inputs: (T, k) or (series, T, k), with no gaps.
        state: That of an earlier result, to continue from in place of the model's prior.
        parallel: Take O(log T) sequential steps, by an associative scan, for one long series on a
            GPU. The results are the same to rounding.

    >>> model = asp.LinearGaussian(1, 1, 0, 1, initial_mean=0, initial_cov=1)
    >>> post = asp.kalman_filter(model, [2, np.nan, 4])
    >>> print(post.mean[:, 0].round(3), post.cov[:, 0, 0].round(3))
    [1. 1. 2.] [0.5   0.5   0.333]
    """
    check_linear(model, "extended_kalman_filter", parallel)
    return drive(filter_series, model, y, inputs, state, parallel=parallel)


@lenient
def kalman_smoother(
    model: LinearGaussian,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    state: State | None = None,
    parallel: bool = False,
    cross_cov: bool = False,
) -> Posterior:
    """Estimate each state from all of ``y``: the Rauch-Tung-Striebel smoother::

        J = P[t] Fᴴ (F P[t] Fᴴ + Q)⁻¹
        x[t] ← x[t] + J (x[t+1] − F x[t] − B u[t])      from the last step to the first

    These are the old states of Eq. 36 in Anjum (2015). It runs on square roots and never forms
    that inverse, so the matrix may be singular. A step costs O((n + m)³). The arguments, and every
    result but ``mean`` and ``cov``, are those of `kalman_filter`. With ``cross_cov``, the result
    also has the covariance of each state with the one before it, which EM needs.

    >>> model = asp.LinearGaussian(1, 1, 0, 1, initial_mean=0, initial_cov=1)
    >>> print(asp.kalman_smoother(model, [2, np.nan, 4]).mean[:, 0].round(3))
    [2. 2. 2.]
    """
    check_linear(model, "extended_kalman_smoother", parallel)
    return drive(smooth_series, model, y, inputs, state, parallel=parallel, cross=bool(cross_cov))


@lenient
def extended_kalman_filter(
    model: GaussianModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    state: State | None = None,
    order: int = 1,
) -> Posterior:
    """`kalman_filter` on the model's Taylor series about each estimate (Anjum 2015, §11.2–11.3).

    ``H`` and ``F`` are Jacobians from autodiff, and the update is ``x ← x + K (y − h(x))``.
    With ``order=2`` the Hessians ``Gᵢ`` of each function add ``½ tr(Gᵢ P)`` to its value and
    ``½ tr(Gᵢ P Gⱼ P)`` to its noise, which raises a step's cost from O(n³) to O(n⁴). Neither order
    is sure to converge: the model must be nearly linear, or quadratic, over the estimate's spread.

    The second order's added noise grows as ``P²``. So where a transition curves sharply within that
    spread, it can overflow although the first order does not.

    >>> model = asp.NonlinearGaussian(jnp.sin, jnp.square, 0, 1, initial_mean=1, initial_cov=1)
    >>> for order in 1, 2:  # E[x²] is 2, which only the second order knows
    ...     print(asp.extended_kalman_filter(model, [2], order=order).innovation)
    [[1.]]
    [[0.]]
    """
    check_gaussian(model)
    return drive(filter_series, model, y, inputs, state, order)


@lenient
def extended_kalman_smoother(
    model: GaussianModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    state: State | None = None,
    order: int = 1,
    cross_cov: bool = False,
) -> Posterior:
    """`kalman_smoother` on the expansions that `extended_kalman_filter` makes, in one pass.

    >>> model = asp.NonlinearGaussian(jnp.sin, jnp.sin, 0, 1, initial_mean=0, initial_cov=1)
    >>> print(asp.extended_kalman_smoother(model, [np.nan, 0.5]).mean[:, 0].round(3))
    [0.25 0.25]
    """
    check_gaussian(model)
    return drive(smooth_series, model, y, inputs, state, order, cross=bool(cross_cov))
