"""Use a Kalman filter one observation at a time, and look ahead of the last one."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.checks import check_size
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import Pytree
from jaxasp._statespace.gaussian.diffuse import first_state
from jaxasp._statespace.gaussian.driver import check_state, drive
from jaxasp._statespace.gaussian.kalman import check_gaussian
from jaxasp._statespace.gaussian.passes import filter_series, with_records
from jaxasp._statespace.gaussian.results import Estimate, State
from jaxasp._statespace.models import data
from jaxasp._statespace.models.additive import GaussianModel


class Forecast(Pytree):
    """The states and observations that `forecast` expects."""

    mean: Array  # (steps, n)
    cov: Array  # (steps, n, n)
    observation_mean: Array  # (steps, m)
    observation_cov: Array  # (steps, m, m), noise included


_init = jax.jit(first_state)


@lenient
def kalman_init(model: GaussianModel, *, dtype: DTypeLike | None = None) -> State:
    """The state before any observation, for `kalman_step`. ``dtype`` defaults to the model's."""
    check_gaussian(model)
    return _init(data.cast_model(model, data.stated_dtype(dtype, model)))


def _step(*arguments: Any, **options: Any) -> tuple[State, Estimate]:
    found = filter_series(*arguments, **options)
    fields = (
        found.mean,
        found.cov,
        found.innovation,
        found.innovation_cov,
        found.step_log_likelihood,
    )
    return found.state, Estimate(*(field[0] for field in fields), found.unresolved)  # type: ignore[call-arg]


@lenient
def kalman_step(
    model: GaussianModel,
    state: State,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    order: int = 1,
) -> tuple[State, Estimate]:
    """One step of `kalman_filter`, or of `extended_kalman_filter` if the model is nonlinear.

    It takes one observation (m,) and returns the next state and the estimate, as the body of a
    ``lax.scan`` does. The model may differ from one call to the next. In a tight loop, put it under
    ``jax.jit``, so that its checks run once.

    >>> model = asp.LinearGaussian(1, 1, 0, 1, initial_mean=0, initial_cov=1)
    >>> state, estimate = asp.kalman_step(model, asp.kalman_init(model), 2.0)
    >>> print(estimate.mean.round(3), estimate.cov.round(3))
    [1.] [[0.5]]
    """
    check_gaussian(model)
    check_state(state)
    return drive(_step, model, *data.one_row(model, y, inputs, state.mean.dtype), state, order)


def _look_ahead(*arguments: Any, **options: Any) -> Forecast:
    posterior, records = with_records(*arguments, **options, wanted=["predicted"])
    return Forecast(posterior.mean, posterior.cov, records.predicted, posterior.innovation_cov)


@lenient
def forecast(
    model: GaussianModel,
    state: State,
    *,
    steps: int,
    inputs: ArrayLike | None = None,
    order: int = 1,
) -> Forecast:
    """Predict the states and observations of the ``steps`` after a filter's last (Eq. 34).

    ``inputs`` and any time-varying matrices are those of the future steps.

    >>> model = asp.LinearGaussian(0.5, 1, 1, 1, initial_mean=0, initial_cov=1)
    >>> future = asp.forecast(model, asp.kalman_filter(model, [8]).state, steps=3)
    >>> print(future.observation_mean[:, 0].round(3))
    [2.  1.  0.5]
    """
    check_gaussian(model)
    check_state(state)
    check_size("steps", steps, at_least=0)
    shape = (*state.mean.shape[:-1], steps, model.observation_cov.shape[-1])
    return drive(_look_ahead, model, np.full(shape, np.nan, state.mean.dtype), inputs, state, order)
