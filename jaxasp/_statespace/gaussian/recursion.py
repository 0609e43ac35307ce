"""The Kalman recursion, linear or extended, on one series of checked data."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.equation import correct, matmul
from jaxasp._core.pytree import Pytree
from jaxasp._statespace.covariances.differentiable import (
    Conditioned,
    Covariance,
    condition,
    factor,
    log_normal,
    propagate,
)
from jaxasp._statespace.covariances.roots import adjoint, diagonal, magnitude, product
from jaxasp._statespace.gaussian.taylor import expand
from jaxasp._statespace.models import data
from jaxasp._statespace.models.additive import GaussianModel, LinearGaussian
from jaxasp._statespace.models.resolution import too_coarse


class KalmanState(NamedTuple):
    """The prediction of the state at the next observation."""

    mean: Array  # (n,)
    root: Array  # (n, 2n): the covariance is root rootᴴ
    slope: Any  # (n, n): zeros, through which derivatives pass from one chunk to the next

    @property
    def cov(self) -> Array:
        root = lax.stop_gradient(self.root)
        return matmul(root, adjoint(root)) + self.slope


class Estimate(Pytree):
    """What the filter knows after one observation."""

    mean: Array  # (n,)
    cov: Array  # (n, n)
    innovation: Array  # (m,): y minus its prediction, NaN where y is missing
    innovation_cov: Array  # (m, m)
    log_likelihood: Array  # of this observation, given the earlier ones
    unresolved: ArrayLike = False  # whether the dtype is too coarse for the noise


class Record(NamedTuple):
    """All that a step found. The compiler drops what a caller does not use."""

    estimate: Estimate
    predicted: Array  # the observation
    update: Conditioned
    whitened: Array  # the innovation
    H: Array
    F: Array


class Posterior(Pytree):
    """Estimates for a series. With many series, every field gains a leading axis."""

    mean: Array  # (T, n)
    cov: Array  # (T, n, n)
    log_likelihood: Array  # of these observations, given any before them
    step_log_likelihood: Array  # (T,): its terms
    innovation: Array  # (T, m): y minus its prediction, NaN where y is missing
    innovation_cov: Array  # (T, m, m)
    diverged: Array  # whether anything stopped being finite
    state: KalmanState  # to continue, or to forecast
    unresolved: ArrayLike = False  # whether the dtype was ever too coarse for the noise


def init(model: GaussianModel, derivatives: bool = True) -> KalmanState:
    root, slope = factor(model.initial_cov, derivatives)
    return KalmanState(model.initial_mean, jnp.hstack([root, jnp.zeros_like(root)]), slope)


def step(
    model: GaussianModel,
    state: KalmanState,
    y: Array,
    observed: Array,
    inputs: Array | None,
    *,
    order: int,
    exact: bool,
    tracked: int = 0,
) -> tuple[KalmanState, Record]:
    """Update with ``y``, then predict. The model's noises are already factored.

    ``exact`` says whether some outputs may have no noise.
    """

    def linearize(function: Any, matrix: Any, mean: Array, *covs: Covariance) -> tuple[Any, ...]:
        if isinstance(model, LinearGaussian):
            return function(mean), matrix, covs[1]
        return expand(function, mean, covs[0], covs[1], order)

    prior = Covariance(state.root, state.slope)
    observe = functools.partial(model._observe, inputs=inputs, outputs=len(y))
    predicted, H, R = linearize(
        observe, model.observation, state.mean, prior, model.observation_cov
    )
    innovation_cov = propagate(prior, H, R).matrix

    update = condition(prior, H, R, observed, tracked, exact)
    innovation = model._innovation(y, observed, predicted)
    mean = correct(state.mean, functools.partial(product, update.gain), innovation)
    whitened = product(update.whitener, innovation)
    sizes = jnp.maximum(magnitude(predicted), product(magnitude(H), magnitude(mean)))

    advance = functools.partial(model._advance, inputs=inputs)
    following, F, Q = linearize(advance, model.transition, mean, update.cov, model.process_cov)
    estimate = Estimate(
        mean,
        update.cov.matrix,
        jnp.where(observed, innovation, jnp.nan),
        innovation_cov,
        log_normal(whitened, update.whitener),
        too_coarse(sizes * diagonal(update.whitener)).any(),
    )
    record = Record(estimate, predicted, update, whitened, jnp.where(observed[:, None], H, 0), F)
    return KalmanState(following, *propagate(update.cov, F, Q)), record


def forward(
    model: GaussianModel, state: KalmanState | None, *series: Any, derivatives: bool, **options: Any
) -> tuple[Posterior, Record]:
    """Filter ``series`` = (y, observed, inputs), with slopes if there may be ``derivatives``."""

    def accumulate(model: GaussianModel, carry: Any, *now: Any) -> tuple[Any, Record]:
        state, total, lost = carry
        state, record = step(model, state, *now, **options)
        term = record.estimate.log_likelihood - lost  # Kahan's sum: a plain one drifts in float32
        return (state, total + term, lax.stop_gradient((total + term - total) - term)), record

    state = init(model, derivatives) if state is None else state
    state = KalmanState(
        state.mean, lax.stop_gradient(state.root), state.slope if derivatives else None
    )
    model = data.with_roots(model, functools.partial(factor, derivatives=derivatives))
    zero = jnp.zeros((), series[0].real.dtype)
    (last, total, _), records = data.scan(accumulate, model, (state, zero, zero), *series)
    if not derivatives:
        last = last._replace(slope=jnp.zeros_like(model.initial_cov))
    mean, cov, innovation, innovation_cov, terms, coarse = jax.tree.leaves(records.estimate)
    finite = jnp.isfinite(total) & jnp.isfinite(last.mean).all() & jnp.isfinite(last.cov).all()
    found = mean, cov, total, terms, innovation, innovation_cov
    return Posterior(*found, ~finite, last, finite & coarse.any()), records


def filter_series(*arguments: Any, **options: Any) -> Posterior:
    return forward(*arguments, **options)[0]
