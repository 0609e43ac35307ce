"""The bootstrap particle recursion, on checked data."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxasp._core.precision import precise
from jaxasp._core.pytree import Pytree
from jaxasp._statespace.models import data, sampling
from jaxasp._statespace.models.sampling import Model
from jaxasp._statespace.particle.cloud import Difference, moments
from jaxasp._statespace.particle.resampling import ancestors


class ParticleState(NamedTuple):
    """The predicted cloud at the next observation."""

    particles: Array  # (N, n)
    log_weights: Array  # (N,), normalised
    key: Array  # raw bits, so that the state can be saved like any arrays


class ParticleEstimate(Pytree):
    """What the filter knows after one observation, before it resamples."""

    mean: Array  # (n,)
    cov: Array  # (n, n)
    log_likelihood: Array  # of this observation, given the earlier ones
    effective_size: Array  # 1 / Σ w²
    resampled: Array
    collapsed: Array  # whether every weight was zero
    particles: Array  # (N, n)
    log_weights: Array  # (N,), normalised


class ParticlePosterior(Pytree):
    """Estimates for a series."""

    mean: Array  # (T, n)
    cov: Array  # (T, n, n)
    log_likelihood: Array  # the log of an unbiased estimate of the likelihood
    step_log_likelihood: Array  # (T,): its terms
    effective_size: Array  # (T,)
    resampled: Array  # (T,)
    collapsed: Array  # (T,)
    diverged: Array  # whether any step collapsed or was not finite
    state: ParticleState
    particles: Array | None  # (T, N, n), with history=True
    log_weights: Array | None  # (T, N), with history=True


def _uniform(count: int, dtype: DTypeLike) -> Array:
    return jnp.full(count, -math.log(count), jnp.finfo(dtype).dtype)


@functools.partial(jax.jit, static_argnames=("count", "dtype"))
@precise
def init(model: Model, key: Array, count: int, dtype: DTypeLike) -> ParticleState:
    draw_key, next_key = jax.random.split(sampling.own_key(key))
    cloud = sampling.start(model, draw_key, count, dtype)
    return ParticleState(cloud, _uniform(count, dtype), jax.random.key_data(next_key))


def step(
    model: Model,
    state: ParticleState,
    y: Array,
    inputs: Array | None,
    *,
    threshold: Array,
    method: str,
    difference: Difference | None,
) -> tuple[ParticleState, ParticleEstimate]:
    """Weigh by ``y``, resample if the weights are too uneven, and move."""
    cloud, count = state.particles, len(state.particles)
    joint = state.log_weights + sampling.weigh(model, y, cloud, inputs)
    joint = jnp.where(jnp.isnan(joint), -jnp.inf, joint)
    collapsed = ~jnp.isfinite(jnp.max(joint))
    joint = jnp.where(collapsed, state.log_weights, joint)  # carry on as if y were missing
    # Shift first: subtracting a huge total would round the weights away from summing to 1.
    peak = lax.stop_gradient(jnp.max(joint))
    excess = jnp.log(jnp.sum(jnp.exp(joint - peak)))
    log_weights = joint - peak - excess
    evidence = jnp.where(collapsed, -jnp.inf, jnp.where(jnp.isnan(y).all(), 0, peak + excess))

    weights = jnp.exp(log_weights)
    mean, cov = moments(cloud, weights, difference)
    effective_size = 1 / jnp.sum(weights**2)

    keys = jax.random.split(sampling.stream(state.key), 3)
    due = (effective_size < threshold * count) | (threshold >= 1)
    survivors, carried = lax.cond(
        due,
        lambda: (
            cloud[ancestors(keys[0], lax.stop_gradient(weights), method)],
            _uniform(count, weights.dtype),
        ),
        lambda: (cloud, log_weights),
    )
    moved = sampling.move(model, keys[1], survivors, inputs)
    estimate = (mean, cov, evidence, effective_size, due, collapsed, cloud, log_weights)
    return ParticleState(moved, carried, jax.random.key_data(keys[2])), ParticleEstimate(*estimate)


@functools.partial(jax.jit, static_argnames=("method", "history"))
@precise
def run(
    model: Model,
    state: ParticleState,
    y: Array,
    inputs: Array | None,
    threshold: Array,
    method: str,
    difference: Difference | None,
    history: bool,
) -> ParticlePosterior:
    advance = functools.partial(step, threshold=threshold, method=method, difference=difference)
    state, each = data.scan(advance, sampling.ready(model), state, y, inputs)
    return ParticlePosterior(
        mean=each.mean,
        cov=each.cov,
        log_likelihood=jnp.sum(each.log_likelihood),
        step_log_likelihood=each.log_likelihood,
        effective_size=each.effective_size,
        resampled=each.resampled,
        collapsed=each.collapsed,
        diverged=each.collapsed.any() | ~jnp.isfinite(each.cov).all(),
        state=state,
        particles=each.particles if history else None,
        log_weights=each.log_weights if history else None,
    )


@functools.partial(jax.jit, static_argnames="method")
@precise
def run_once(
    model: Model,
    state: ParticleState,
    y: Array,
    inputs: Array | None,
    threshold: Array,
    method: str,
    difference: Difference | None,
) -> tuple[ParticleState, ParticleEstimate]:
    advance = functools.partial(step, threshold=threshold, method=method, difference=difference)
    state, each = data.scan(advance, sampling.ready(model), state, y, inputs)
    return state, jax.tree.map(lambda field: field[0], each)
