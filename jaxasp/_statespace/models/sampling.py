"""Models as things to draw from and to weigh, a whole cloud of states at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.checks import check_instance
from jaxasp._core.equation import matmul
from jaxasp._core.pytree import Pytree, hold_modules
from jaxasp._core.user_code.purity import FROM_THE_KEY, trace_pure
from jaxasp._statespace.covariances.differentiable import cholesky, log_normal
from jaxasp._statespace.covariances.roots import adjoint, invert_lower, largest, square_root
from jaxasp._statespace.covariances.triangular import reveal_rank
from jaxasp._statespace.models import data, fields, prior
from jaxasp._statespace.models.additive import GaussianModel, call, vector


class SampledModel(Pytree):
    """Any state-space model, given as JAX functions of one state vector::

        sample_initial(key)              a draw of x[0]
        sample_transition(key, state)    a draw of x[t+1] given x[t]
        log_density(y, state)            log p(y[t] | x[t]); −inf where impossible
        sample_observation(key, state)   a draw of y[t]; needed only to simulate
        log_transition(later, state)     log p(x[t+1] | x[t]); needed only to smooth

    If there are ``inputs``, all but the first take ``u[t]`` as a further argument. A row of ``y``
    that is all NaN is skipped; one that is partly NaN is left to ``log_density``.

    >>> counts = asp.SampledModel(
    ...     sample_initial=lambda key: jax.random.normal(key, (1,)),
    ...     sample_transition=lambda key, x: x + 0.1 * jax.random.normal(key, (1,)),
    ...     log_density=lambda y, x: jax.scipy.stats.poisson.logpmf(y, jnp.exp(x)).sum(),
    ... )
    >>> asp.particle_init(counts, particles=500, key=jax.random.key(0)).particles.shape
    (500, 1)
    """

    sample_initial: Callable[..., ArrayLike]
    sample_transition: Callable[..., ArrayLike]
    log_density: Callable[..., ArrayLike]
    sample_observation: Callable[..., ArrayLike] | None = None
    log_transition: Callable[..., ArrayLike] | None = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is not None or name not in ("sample_observation", "log_transition"):
                self._set(**{name: fields.function(name, value, "help(asp.SampledModel)")})
        hold_modules(self)


Model = GaussianModel | SampledModel


def check_model(model: object) -> None:
    example = "asp.LinearGaussian(...), asp.NonlinearGaussian(...) or asp.SampledModel(...)"
    check_instance("model", model, (GaussianModel, SampledModel), example)


def as_key(key: Any) -> Array:
    """A typed key from a typed or a raw one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape in [(2,), (4,)]:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, as in jax.random.key(0), got {key!r}.")


def stream(bits: Array) -> Array:
    """A key of the Philox generator, which draws and compiles faster than the default."""
    return jax.random.wrap_key_data(bits, impl="philox4x32")


def own_key(key: Array) -> Array:
    """The `stream` that a user's key, of any generator, stands for."""
    return stream(jax.random.bits(key, (2,), jnp.uint32))


def _cholesky(matrix: Array) -> Array:
    """The triangular root: unlike a pivoted one, it moves continuously with the matrix."""
    root = square_root((matrix + adjoint(matrix)) / 2)
    return reveal_rank(root, largest(root))


def ready(model: Model) -> Model:
    """The form that `move`, `observe` and `weigh` take."""
    return data.with_roots(model, _cholesky) if isinstance(model, GaussianModel) else model


def _noise(key: Array, root: Array, count: int) -> Array:
    return matmul(jax.random.normal(key, (count, len(root)), root.dtype), root.T)


def _draws(
    name: str, function: Callable[..., ArrayLike], key: Array, count: int, *cloud: Array
) -> Array:
    trace_pure(name, FROM_THE_KEY, function, key, *(states[0] for states in cloud))
    values = jax.vmap(lambda *each: jnp.atleast_1d(jnp.asarray(function(*each))))(
        jax.random.split(key, count), *cloud
    )
    if values.ndim != 2:
        raise ValueError(f"{name} must return a number or a vector, got shape {values.shape[1:]}.")
    return values


def start(model: Model, key: Array, count: int, dtype: DTypeLike) -> Array:
    """Draw ``count`` first states. A user's integer states stay integers."""
    if isinstance(model, GaussianModel):
        if prior.diffuse_states(model).any():
            raise ValueError(
                "The model has a diffuse prior, from which no first state can be drawn. "
                "Give it an initial_cov, with model.replace(initial_cov=..., diffuse=())."
            )
        is_named = isinstance(model.initial_cov, str)
        root = cholesky(prior.finite_part(model))[0] if is_named else _cholesky(model.initial_cov)
        return model.initial_mean[None] + _noise(key, root, count)
    cloud = _draws("sample_initial", model.sample_initial, key, count)
    return data.cast_floats(cloud, dtype)


def move(model: Model, key: Array, cloud: Array, inputs: Array | None) -> Array:
    if isinstance(model, GaussianModel):
        means = jax.vmap(lambda state: model._advance(state, inputs))(cloud)
        return means + _noise(key, model.process_cov, len(cloud))

    def draw(key: Array, state: Array) -> Array:
        value = call(model.sample_transition, key, state, inputs)
        return vector("sample_transition", value, len(state), state)

    return _draws("sample_transition", draw, key, len(cloud), cloud)


def observe(model: Model, key: Array, cloud: Array, inputs: Array | None) -> Array:
    if isinstance(model, GaussianModel):
        root = model.observation_cov
        means = jax.vmap(lambda state: model._observe(state, inputs, len(root)))(cloud)
        return means + _noise(key, root, len(cloud))

    def draw(key: Array, state: Array) -> ArrayLike:
        assert model.sample_observation is not None  # as `simulate` has checked
        return call(model.sample_observation, key, state, inputs)

    return _draws("sample_observation", draw, key, len(cloud), cloud)


def weigh(model: Model, y: Array, cloud: Array, inputs: Array | None) -> Array:
    """``log p(y | state)`` for each state, over the components that are not missing."""
    observed = ~jnp.isnan(y)
    if isinstance(model, GaussianModel):
        root = model.observation_cov * observed[:, None]
        root = reveal_rank(root, largest(root))
        whitener = invert_lower(root)
        means = jax.vmap(lambda state: model._observe(state, inputs, len(y)))(cloud)
        innovations = jax.vmap(lambda mean: model._innovation(y, observed, mean))(means)
        densities = jax.vmap(log_normal, (0, None))(matmul(innovations, whitener.T), whitener)
        # An exact observation has no density, and must not pass for a missing one.
        return jnp.where(jnp.any(observed & (jnp.diagonal(root) == 0)), -jnp.inf, densities)

    def density(state: Array) -> Array:
        value = call(model.log_density, y, state, inputs)
        return vector("log_density", value, 1, y.real)[0]

    nothing = jnp.zeros(len(cloud), y.real.dtype)
    return lax.cond(observed.any(), lambda: jax.vmap(density)(cloud), lambda: nothing)
