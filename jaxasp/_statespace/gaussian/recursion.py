"""The Kalman recursion, linear, extended or unscented, on one series of checked data."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import power
from jaxasp._core.equation import correct
from jaxasp._statespace.covariances.differentiable import (
    Conditioned,
    Covariance,
    condition,
    factor,
    log_normal,
    propagate,
)
from jaxasp._statespace.covariances.roots import diagonal, magnitude, product
from jaxasp._statespace.gaussian.results import (
    Estimate,
    KalmanState,
    Posterior,
)
from jaxasp._statespace.gaussian.sigma_points import Unscented
from jaxasp._statespace.gaussian.taylor import expand
from jaxasp._statespace.models import data, prior
from jaxasp._statespace.models.additive import GaussianModel, LinearGaussian
from jaxasp._statespace.models.resolution import too_coarse


class Record(NamedTuple):
    """All that a step found."""

    estimate: Estimate
    predicted: Array  # the observation
    update: Conditioned
    whitened: Array  # the innovation
    H: Array  # 0 where missing
    F: Array
    following: KalmanState


_Summed = tuple[KalmanState, Array, Array]  # with the log-likelihood, and what its rounding lost


def init(model: GaussianModel, derivatives: bool = True) -> KalmanState:
    """Any diffuse part of the prior is left out."""
    root, slope = prior.finite_part(model, derivatives)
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

    def linearize(
        name: str, function: Callable[[Array], Array], mean: Array, *covs: Covariance
    ) -> tuple[Array, Array, Covariance]:
        if isinstance(model, LinearGaussian):
            return function(mean), getattr(model, name), covs[1]
        if isinstance(model, Unscented):
            return model.regress(name, function, mean, *covs)
        return expand(function, mean, covs[0], covs[1], order)

    before = Covariance(state.root, state.slope)
    observe = functools.partial(model._observe, inputs=inputs, outputs=len(y))
    predicted, H, R = linearize("observation", observe, state.mean, before, model.observation_cov)
    innovation_cov = propagate(before, H, R).matrix

    update = condition(before, H, R, observed, tracked, exact)
    innovation = model._innovation(y, observed, predicted)
    mean = correct(state.mean, functools.partial(product, update.gain), innovation)
    whitened = product(update.whitener, innovation)
    sizes = jnp.maximum(magnitude(predicted), product(magnitude(H), magnitude(mean)))

    advance = functools.partial(model._advance, inputs=inputs)
    ahead, F, Q = linearize("transition", advance, mean, update.cov, model.process_cov)
    following = KalmanState(ahead, *propagate(update.cov, F, Q))
    unresolved = too_coarse(sizes * diagonal(update.whitener)).any()
    if isinstance(model, Unscented):
        unresolved |= model.is_too_close(predicted, diagonal(innovation_cov).real, observed)
        unresolved |= model.is_too_close(ahead, power(following.root).sum(axis=1))
    estimate = Estimate(
        mean,
        update.cov.matrix,
        jnp.where(observed, innovation, jnp.nan),
        innovation_cov,
        log_normal(whitened, update.whitener),
        unresolved,
    )
    H = jnp.where(observed[:, None], H, 0)
    return following, Record(estimate, predicted, update, whitened, H, F, following)


def forward(
    model: GaussianModel,
    state: KalmanState,
    *series: Any,
    derivatives: bool,
    wanted: Sequence[str] = Record._fields,
    **options: Any,
) -> tuple[Posterior, Record]:
    """Filter ``series`` = (y, observed, inputs), with slopes if there may be ``derivatives``.

    The records have the estimate and the ``wanted`` fields. The others would only take memory.
    """

    def accumulate(model: GaussianModel, carry: _Summed, *now: Array) -> tuple[_Summed, Record]:
        state, total, lost = carry
        state, record = step(model, state, *now, **options)
        unused: Any = {name: None for name in Record._fields[1:] if name not in wanted}
        record = record._replace(**unused)
        term = record.estimate.log_likelihood - lost  # Kahan's sum: a plain one drifts in float32
        return (state, total + term, lax.stop_gradient((total + term - total) - term)), record

    state = state._replace(
        root=lax.stop_gradient(state.root), slope=state.slope if derivatives else None
    )
    model = data.with_roots(model, functools.partial(factor, derivatives=derivatives))
    zero = jnp.zeros((), series[0].real.dtype)
    (last, total, _), records = data.scan(accumulate, model, (state, zero, zero), *series)
    if not derivatives:
        last = last._replace(slope=jnp.zeros((len(last.mean),) * 2, last.mean.dtype))
    return summarize(records.estimate, total, last), records


def summarize(estimates: Estimate, total: Array, last: KalmanState) -> Posterior:
    mean, cov, innovation, innovation_cov, terms, coarse = jax.tree.leaves(estimates)
    finite = jnp.isfinite(total) & jnp.isfinite(last.mean).all() & jnp.isfinite(last.cov).all()
    found = mean, cov, total, terms, innovation, innovation_cov
    return Posterior(*found, ~finite, last, finite & coarse.any())
