"""Paths through a particle filter's clouds, drawn from the last step to the first."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import energy
from jaxasp._core.precision import precise
from jaxasp._core.pytree import Pytree
from jaxasp._statespace.covariances.roots import diagonal, invert_lower, product
from jaxasp._statespace.models import data, sampling
from jaxasp._statespace.models.additive import GaussianModel, call, vector
from jaxasp._statespace.models.sampling import Model
from jaxasp._statespace.particle.bootstrap import ParticlePosterior
from jaxasp._statespace.particle.cloud import Difference, moments
from jaxasp._statespace.particle.resampling import pick


class ParticlePaths(Pytree):
    """The states given all the observations."""

    mean: Array  # (T, n)
    cov: Array  # (T, n, n)
    paths: Array  # (draws, T, n)
    log_likelihood: Array  # the filter's
    diverged: Array  # whether the filter did, or a path found no particle to have come from
    filtered: ParticlePosterior


_Smoothed = tuple[Array, Array, Array, Array]  # the mean, the cov, the draws, and if any was lost


def _log_densities(
    model: Model, cloud: Array, inputs: Array | None, difference: Difference | None
) -> Callable[[Array], Array]:
    """``log p(later | particle)`` for each particle, as a function of ``later``."""
    if not isinstance(model, GaussianModel):

        def own(later: Array, state: Array) -> Array:
            assert model.log_transition is not None  # as the driver has checked
            value = jnp.asarray(call(model.log_transition, later, state, inputs))
            return vector("log_transition", value, 1, value.real * 1.0)[0]

        return lambda later: jax.vmap(own, (None, 0))(later, cloud)

    means = jax.vmap(lambda state: model._advance(state, inputs))(cloud)
    whitener, half = invert_lower(model.process_cov), 1 if jnp.iscomplexobj(cloud) else 0.5
    whitener = jnp.where(jnp.all(diagonal(whitener) != 0), whitener, jnp.nan)  # or it has none

    def gaussian(later: Array, mean: Array) -> Array:
        noise = (difference or jnp.subtract)(later, mean)
        return -half * energy(product(whitener, vector("state_residual", noise, len(mean), mean)))

    return lambda later: jax.vmap(gaussian, (None, 0))(later, means)


@functools.partial(jax.jit, static_argnames="draws")
@precise
def run(
    model: Model,
    filtered: ParticlePosterior,
    inputs: Array | None,
    difference: Difference | None,
    draws: int,
) -> ParticlePaths:
    assert filtered.particles is not None  # it was run with its history
    clouds, key = filtered.particles, jax.random.fold_in(sampling.stream(filtered.state.key), 2**31)

    def step(
        model: Model, later: Array, time: Array, cloud: Array, *now: Array
    ) -> tuple[Array, _Smoothed]:
        log_weights, inputs = now
        logs = jax.vmap(_log_densities(model, cloud, inputs, difference))(later)
        logs = log_weights[None] + jnp.where(
            time == len(clouds) - 1, 0, logs.astype(log_weights.dtype)
        )
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        is_lost = ~jnp.isfinite(logs.max(axis=1, keepdims=True))
        weights = jax.nn.softmax(jnp.where(is_lost, log_weights[None], logs), axis=1)
        chosen = cloud[pick(jax.random.fold_in(key, time), lax.stop_gradient(weights))]
        # The weights say more than the one particle that each row of them picks.
        return chosen, (*moments(cloud, weights.mean(axis=0), difference), chosen, is_lost.any())

    start = jnp.broadcast_to(filtered.state.particles[0], (draws, clouds.shape[-1]))
    series = jnp.arange(len(clouds)), clouds, filtered.log_weights, inputs
    mean, cov, paths, lost = data.scan(step, sampling.ready(model), start, *series, reverse=True)[1]
    diverged = filtered.diverged | lost.any()
    return ParticlePaths(
        mean, cov, paths.swapaxes(0, 1), filtered.log_likelihood, diverged, filtered
    )
