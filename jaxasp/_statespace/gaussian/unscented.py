"""The unscented Kalman filter and smoother."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_one_number
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import assemble, hold_modules, is_concrete
from jaxasp._statespace.gaussian.driver import drive
from jaxasp._statespace.gaussian.kalman import check_gaussian
from jaxasp._statespace.gaussian.passes import filter_series, smooth_series
from jaxasp._statespace.gaussian.results import KalmanState, Posterior
from jaxasp._statespace.gaussian.sigma_points import Unscented
from jaxasp._statespace.models import fields
from jaxasp._statespace.models.additive import GaussianModel, LinearGaussian


@lenient
def unscented_kalman_filter(
    model: GaussianModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    state: KalmanState | None = None,
    alpha: ArrayLike = 1.0,
    beta: ArrayLike = 2.0,
    kappa: ArrayLike = 0.0,
    state_residual: Callable[[Array, Array], Array] | None = None,
) -> Posterior:
    """`kalman_filter` with each function's moments taken at ``2n + 1`` sigma points.

    The points are the mean, and ``α √(n + κ)`` times each column of the covariance's Cholesky
    factor to either side of it. With ``λ = α² (n + κ) − n``, the mean has the weight
    ``λ / (n + λ)`` and the others share the rest. In a covariance the mean's weight gains
    ``1 − α² + β``. The points are drawn afresh for each function. No derivative of the model is
    needed. A small ``α`` magnifies rounding by ``1/α²``: where that matters, the result is
    ``unresolved``, with a warning.

    Outputs are subtracted by the model's ``residual``, so an angle's points must stay within half a
    turn of the mean. A complex state has ``4n + 1`` points, and its functions need not be
    holomorphic. Derivatives hold while the rank of the state's covariance stays the same. To
    forecast, filter rows of NaN from the last ``state``.

    Args:
        model: A `NonlinearGaussian` or a `LinearGaussian`.
        y: As for `kalman_filter`.
        inputs: As for `kalman_filter`.
        state: As for `kalman_filter`.
        alpha: The spread α. In float32, keep it at 1 if the state is far from 0.
        beta: Extra weight for the centre. ``α² κ + β n`` must be at least 0, which keeps every
            variance positive.
        kappa: The κ of the spread.
        state_residual: ``state_residual(state, other)`` is the wrapped difference of two states.
            Give it if ``transition`` wraps an angle.

    >>> model = asp.NonlinearGaussian(jnp.sin, jnp.square, 0, 1, initial_mean=1, initial_cov=1)
    >>> post = asp.unscented_kalman_filter(model, [2])  # x² has mean 2 and variance 6
    >>> print(abs(post.innovation).round(), post.innovation_cov.round())
    [[0.]] [[[7.]]]
    """
    model = _with_sigma_points(model, alpha, beta, kappa, state_residual)
    return drive(filter_series, model, y, inputs, state)


@lenient
def unscented_kalman_smoother(
    model: GaussianModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    state: KalmanState | None = None,
    alpha: ArrayLike = 1.0,
    beta: ArrayLike = 2.0,
    kappa: ArrayLike = 0.0,
    state_residual: Callable[[Array, Array], Array] | None = None,
    cross_cov: bool = False,
) -> Posterior:
    """`kalman_smoother` on the moments that `unscented_kalman_filter` finds, in one pass.

    >>> model = asp.NonlinearGaussian(lambda x: x, jnp.square, 0, 1, initial_mean=1, initial_cov=1)
    >>> print(asp.unscented_kalman_smoother(model, [np.nan, 9]).mean[:, 0].round())
    [3. 3.]
    """
    model = _with_sigma_points(model, alpha, beta, kappa, state_residual)
    return drive(smooth_series, model, y, inputs, state, cross=bool(cross_cov))


def _with_sigma_points(model: Any, alpha: Any, beta: Any, kappa: Any, difference: Any) -> Any:
    check_gaussian(model)
    size, spread = len(model.initial_mean), {"alpha": alpha, "beta": beta, "kappa": kappa}
    for (name, value), least in zip(spread.items(), (0, None, -size), strict=True):
        check_one_number(name, value, "Sweep it with jax.vmap.", above=least)
    if is_concrete(spread) and alpha**2 * kappa + beta * size < 0:
        raise ValueError(
            f"With alpha={alpha}, beta={beta} and kappa={kappa}, the sigma points of {size} states "
            "can give a negative variance. Make alpha² kappa + beta × states at least 0."
        )
    if isinstance(model, LinearGaussian):  # any points give its own matrices
        return model
    values = (np if is_concrete(spread) else jnp).array([alpha, beta, kappa]) * 1.0
    difference = fields.state_residual(difference)
    unscented = assemble(Unscented, vars(model) | {"spread": values, "state_residual": difference})
    hold_modules(unscented)
    return unscented
