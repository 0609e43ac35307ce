"""Draw whole paths of the state, given the observations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.checks import check_size
from jaxasp._core.precision import lenient, precise
from jaxasp._core.pytree import is_concrete
from jaxasp._statespace.covariances.differentiable import Covariance, cholesky
from jaxasp._statespace.covariances.evidence import unknown_part
from jaxasp._statespace.covariances.exact import may_be_exact
from jaxasp._statespace.covariances.roots import product
from jaxasp._statespace.gaussian.diffuse import first_state, last_fit
from jaxasp._statespace.gaussian.driver import checked
from jaxasp._statespace.gaussian.kalman import check_linear
from jaxasp._statespace.gaussian.passes import filter_series
from jaxasp._statespace.gaussian.recursion import Record, forward
from jaxasp._statespace.gaussian.results import DiffuseKalmanState, KalmanState, State
from jaxasp._statespace.gaussian.smoothing import smooth
from jaxasp._statespace.models import data, sampling
from jaxasp._statespace.models.additive import LinearGaussian
from jaxasp._statespace.models.resolution import warn_unresolved

_Drawn = tuple[Array, Array, ArrayLike]  # the paths, the undetermined states, and `unresolved`


@lenient
def sample_posterior(
    model: LinearGaussian,
    y: ArrayLike,
    *,
    draws: int = 1,
    key: Array,
    inputs: ArrayLike | None = None,
    state: State | None = None,
) -> Array:
    """Draw paths of the state from their joint distribution given ``y``: ``(draws, T, n)``.

    A path is the smoothed mean, plus the error that the smoother would make on a simulated run.
    Only that run's errors are simulated, so an unstable transition does no harm. Any covariance may
    be singular. A draw costs O(T n²), and depends on ``key`` and its index alone. For ``y`` of
    shape (series, T, m), the result has the series first, and they are independent.

    The data must determine every diffuse state. Derivatives hold while the rank of each covariance
    stays the same.

    >>> model = asp.LinearGaussian(1, 1, 1, 0, initial_cov="diffuse")  # a walk, seen exactly
    >>> paths = asp.sample_posterior(model, [0, np.nan, 4], draws=4000, key=jax.random.key(0))
    >>> print(abs(paths.mean(axis=0)[:, 0]).round(1), paths.var(axis=0)[:, 0].round(1))
    [0. 2. 4.] [0.  0.5 0. ]
    """
    check_linear(model, "particle_smoother, which draws paths")
    check_size("draws", draws)
    model, y, inputs, state = checked(model, y, inputs, state)
    key, exact = sampling.own_key(sampling.as_key(key)), may_be_exact(model.observation_cov)
    paths, unknown, unresolved = _draw(model, state, y, inputs, key, draws=draws, exact=exact)
    if is_concrete(unknown) and np.any(unknown):
        raise ValueError(
            f"y leaves the diffuse state {np.argwhere(unknown)[0, -1]} undetermined, so it has no "
            "distribution to draw from. Give that state a prior."
        )
    warn_unresolved(unresolved, y.dtype)
    return paths


@functools.partial(jax.jit, static_argnames=("draws", "exact"))
@precise
def _draw(
    model: LinearGaussian,
    state: State | None,
    y: Array,
    inputs: Array | None,
    key: Array,
    *,
    draws: int,
    exact: bool,
) -> _Drawn:
    one = functools.partial(_of_one_series, model, draws=draws, exact=exact)
    if y.ndim == 2:
        return one(state, y, inputs, key)
    axes = 0, 0, 0 if inputs is not None and inputs.ndim == 3 else None, 0
    return jax.vmap(one, axes)(state, y, inputs, jax.random.split(key, len(y)))


def _of_one_series(
    model: LinearGaussian,
    state: State | None,
    y: Array,
    inputs: Array | None,
    key: Array,
    *,
    draws: int,
    exact: bool,
) -> _Drawn:
    state, observed = first_state(model) if state is None else state, ~jnp.isnan(y)
    (steps, outputs), size = y.shape, len(state.mean)
    options: Any = {"order": 1, "exact": exact, "derivatives": True}
    first = cholesky(Covariance(lax.stop_gradient(state.root), state.slope))[0]
    offset, unknown = jnp.zeros_like(state.mean), jnp.zeros(size, bool)
    if isinstance(state, DiffuseKalmanState):  # its part of the first state is drawn first
        last: Any = filter_series(model, state, y, observed, inputs, **options).state
        found, unknown = last_fit(last), unknown_part(state.reach, last.unseen).any(axis=1)
        first = jnp.hstack([first, product(state.reach, found.root)])
        offset, state = product(state.reach, found.mean), KalmanState(*state[2:5])
    filtered, records = forward(model, state, y, observed, inputs, **options, tracked=size)
    noisy = sampling.ready(model)

    def step(
        model: LinearGaussian, error: Array, record: Record, seen: Array, white: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        noise = jnp.where(seen, product(model.observation_cov, white[size:]), 0)
        surprise = product(record.H, error) + noise
        error -= product(record.update.gain, surprise)
        ahead = product(record.F, error) + product(model.process_cov, white[:size])
        return ahead, (error, product(record.update.whitener, surprise))

    def path(index: Array) -> Array:
        first_key, later_key = jax.random.split(jax.random.fold_in(key, index))
        start = offset + product(first, jax.random.normal(first_key, first.shape[1:], y.dtype))
        white = jax.random.normal(later_key, (steps, size + outputs), y.dtype)
        errors, whitened = data.scan(step, noisy, start, records, observed, white)[1]
        estimate = records.estimate.replace(mean=records.estimate.mean + errors)
        moved = records._replace(estimate=estimate, whitened=records.whitened - whitened)
        return smooth(moved, derivatives=True)["mean"]

    paths = jax.vmap(path)(jnp.arange(draws))
    return jnp.where(unknown.any(), jnp.nan, paths), unknown, filtered.unresolved
