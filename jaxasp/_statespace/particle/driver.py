"""The particle filter and smoother (Anjum 2015, §11.3)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.arrays import EitherArray
from jaxasp._core.checks import (
    check_choice,
    check_instance,
    check_one_number,
    check_size,
)
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import cast, is_concrete
from jaxasp._statespace.covariances.exact import is_nearly_singular
from jaxasp._statespace.models import data, fields
from jaxasp._statespace.models.additive import GaussianModel
from jaxasp._statespace.models.resolution import check_draws
from jaxasp._statespace.models.sampling import Model, as_key, check_model
from jaxasp._statespace.particle import backward, bootstrap
from jaxasp._statespace.particle.backward import ParticlePaths
from jaxasp._statespace.particle.bootstrap import ParticleEstimate, ParticlePosterior, ParticleState
from jaxasp._statespace.particle.cloud import Difference
from jaxasp._statespace.particle.resampling import METHODS


@lenient
def particle_filter(
    model: Model,
    y: ArrayLike,
    *,
    particles: int | None = None,
    key: Array | None = None,
    inputs: ArrayLike | None = None,
    state: ParticleState | None = None,
    resampling: str = "systematic",
    resample_below: ArrayLike = 0.5,
    history: bool = False,
    state_residual: Difference | None = None,
) -> ParticlePosterior:
    """The bootstrap filter, or sequential importance resampling. Each step is::

        wᵢ ← wᵢ p(y | xᵢ), normalised           in logarithms
        resample if 1 / Σ wᵢ² < resample_below · particles
        xᵢ ← a draw from p(· | xᵢ)

    A step costs O(particles), and errors fall as 1 / √particles. ``exp(log_likelihood)`` is an
    unbiased estimate. A particle whose density is NaN gets no weight. If none has any, the step is
    marked ``collapsed``, its log-likelihood is −inf, and the cloud goes on as it was.

    Gradients ignore resampling. With none they are exact for the given key, provided that no
    covariance being differentiated is singular. One key gives other draws on JAX 0.12 than on 0.10,
    but a saved state continues on either. For many series, use ``jax.vmap``.

    Args:
        model: A `SampledModel`, or a Gaussian model whose ``observation_cov`` is nonsingular.
        y: (T,) or (T, m), with NaN for a missing value.
        particles: How many.
        key: A JAX random key.
        inputs: (T, k).
        state: That of an earlier result. It holds its own particles and random stream, so ``key``
            is then not used.
        resampling: A method of `resample`.
        resample_below: A share of the particles, from 0 (never resample) to 1 (always).
        history: Return every step's ``particles`` and ``log_weights``.
        state_residual: ``state_residual(state, other)`` is the wrapped difference of two states, if
            one is an angle. ``mean`` is then the point from which the weighted differences sum to
            zero, and ``cov`` is their covariance. The model's ``residual`` wraps only the outputs.

    >>> model = asp.LinearGaussian(1, 1, 0, 1, initial_mean=0, initial_cov=1)
    >>> post = asp.particle_filter(model, [2, np.nan, 1], particles=10000, key=jax.random.key(0))
    >>> print(post.mean[:, 0].round(1))
    [1. 1. 1.]
    """
    model, y, inputs, threshold = _prepare(model, y, inputs, state, resample_below, resampling)
    if state is None:
        check_size("particles", particles)
        state = bootstrap.init(model, as_key(key), particles, np.dtype(y.dtype))
    else:
        state = _resume(model, state, y.dtype, particles)
    options = resampling, fields.state_residual(state_residual), bool(history)
    posterior = bootstrap.run(model, state, y, inputs, threshold, *options)
    check_draws(model, y, posterior.mean)
    return posterior


@lenient
def particle_smoother(
    model: Model,
    y: ArrayLike,
    *,
    particles: int,
    key: Array,
    draws: int = 256,
    inputs: ArrayLike | None = None,
    resampling: str = "systematic",
    resample_below: ArrayLike = 0.5,
    state_residual: Difference | None = None,
) -> ParticlePaths:
    """Run `particle_filter`, then draw paths backward through its clouds::

        x[t] ← particle i of step t, with a chance in proportion to wᵢ p(x[t+1] | xᵢ)

    A step costs O(particles × draws), in time and in memory. It needs the density of a transition:
    a nonsingular ``process_cov``, or a `SampledModel` with a ``log_transition``, which may leave
    out a constant.

    >>> model = asp.LinearGaussian(1, 1, 1, 1, initial_mean=0, initial_cov=1)
    >>> post = asp.particle_smoother(model, [np.nan, 3], particles=9000, key=jax.random.key(0))
    >>> print(post.mean[:, 0].round(), post.paths.shape)
    [1. 2.] (256, 2, 1)
    """
    check_size("particles", particles)
    check_size("draws", draws)
    model, y, inputs, threshold = _prepare(model, y, inputs, None, resample_below, resampling)
    if not isinstance(model, GaussianModel):
        if model.log_transition is None:
            raise ValueError("model has no log_transition. Give it one in order to smooth.")
    elif _is_singular(model.process_cov):
        raise ValueError(
            "process_cov is singular, so a particle can have come only from its own ancestor. "
            "Give every state some noise, or use a Kalman smoother or sample_posterior."
        )
    state = bootstrap.init(model, as_key(key), particles, np.dtype(y.dtype))
    difference = fields.state_residual(state_residual)
    filtered = bootstrap.run(model, state, y, inputs, threshold, resampling, difference, True)
    check_draws(model, y, filtered.mean)
    return backward.run(model, filtered, inputs, difference, draws)


@lenient
def particle_init(
    model: Model, *, particles: int, key: Array, dtype: DTypeLike | None = None
) -> ParticleState:
    """A cloud drawn from the prior, for `particle_step`. ``dtype`` defaults to the model's."""
    check_model(model)
    check_size("particles", particles)
    dtype = data.stated_dtype(dtype, model)
    return bootstrap.init(data.cast_model(model, dtype), as_key(key), particles, dtype)


@lenient
def particle_step(
    model: Model,
    state: ParticleState,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    resampling: str = "systematic",
    resample_below: ArrayLike = 0.5,
    state_residual: Difference | None = None,
) -> tuple[ParticleState, ParticleEstimate]:
    """One step of `particle_filter`: the next state, and the estimate with its weighted cloud."""
    _check_state(state)
    row, inputs = data.one_row(model, y, inputs, state.log_weights.dtype)
    model, row, inputs, threshold = _prepare(model, row, inputs, state, resample_below, resampling)
    state = _resume(model, state, row.dtype, None)
    options = resampling, fields.state_residual(state_residual)
    state, estimate = bootstrap.run_once(model, state, row, inputs, threshold, *options)
    check_draws(model, row, estimate.mean)
    return state, estimate


def _prepare(
    model: Model,
    y: ArrayLike,
    inputs: ArrayLike | None,
    state: ParticleState | None,
    below: ArrayLike,
    method: str,
) -> tuple[Model, EitherArray, EitherArray | None, ArrayLike]:
    check_model(model)
    check_choice("resampling", method, METHODS)
    check_one_number("resample_below", below, "Sweep it with jax.vmap.", at_least=0, at_most=1)
    if state is not None:
        _check_state(state)
    if isinstance(model, GaussianModel) and _is_singular(model.observation_cov):
        raise ValueError(
            "observation_cov is singular, so no particle can match an observation. "
            "Give every output some noise, or use a Kalman filter."
        )
    model, y, inputs = data.prepare(model, y, inputs, state)
    return model, y, inputs, cast(below, y.dtype)


def _is_singular(cov: EitherArray) -> bool:
    """To rounding. False for a traced one, which cannot be read."""
    return is_concrete(cov) and is_nearly_singular(cov, 16 * np.finfo(cov.dtype).eps)


def _check_state(state: ParticleState) -> None:
    check_instance("state", state, ParticleState, "the .state of an earlier particle filter")


def _resume(
    model: Model, state: ParticleState, dtype: DTypeLike, count: int | None
) -> ParticleState:
    cloud = jnp.asarray(state.particles)
    size = len(model.initial_mean) if isinstance(model, GaussianModel) else cloud.shape[-1]
    wanted = (count or len(state.log_weights), size)
    if cloud.shape != wanted:
        raise ValueError(
            f"state has particles of shape {cloud.shape}, but {wanted} is needed. "
            "Continue with the model and the number of particles that the state came from."
        )
    change = data.convert if isinstance(model, GaussianModel) else data.cast_floats
    return ParticleState(
        change(cloud, dtype), cast(jnp.asarray(state.log_weights), dtype), state.key
    )
