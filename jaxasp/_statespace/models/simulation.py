"""Draw states and observations from a model."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_size
from jaxasp._core.precision import lenient, precise
from jaxasp._core.pytree import cast
from jaxasp._statespace.models import data, sampling
from jaxasp._statespace.models.resolution import check_draws
from jaxasp._statespace.models.sampling import Model, SampledModel


class Simulation(NamedTuple):
    states: Array  # (steps, n)
    observations: Array  # (steps, m)


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
@precise
def _simulate(
    model: Model, key: Array, inputs: Array | None, steps: int, dtype: np.dtype
) -> Simulation:
    first_key, key = jax.random.split(sampling.own_key(key))

    def step(
        model: Model, state: Array, time: Array, inputs: Array | None
    ) -> tuple[Array, Simulation]:
        observe_key, move_key = jax.random.split(jax.random.fold_in(key, time))
        y = sampling.observe(model, observe_key, state, inputs)
        return sampling.move(model, move_key, state, inputs), Simulation(state[0], y[0])

    first = sampling.start(model, first_key, 1, dtype)
    return data.scan(step, sampling.ready(model), first, jnp.arange(steps), inputs)[1]


@lenient
def simulate(
    model: Model, *, steps: int, key: Array, inputs: ArrayLike | None = None
) -> Simulation:
    """Draw one run of a model, in the model's dtype. A longer run extends a shorter one.

    >>> model = asp.LinearGaussian(0.5, 2, 0, 0, initial_mean=4, initial_cov=0)
    >>> states, y = asp.simulate(model, steps=3, key=jax.random.key(0))
    >>> print(states[:, 0], y[:, 0])
    [4. 2. 1.] [8. 4. 2.]
    """
    sampling.check_model(model)
    check_size("steps", steps, at_least=0)
    if isinstance(model, SampledModel) and model.sample_observation is None:
        raise ValueError("model has no sample_observation. Give it one in order to simulate.")
    inputs = data.check_inputs(model, inputs, (steps,))
    dtype = data.stated_dtype(data.own_dtype(model), inputs)
    model = data.cast_model(model, dtype)
    run = _simulate(model, sampling.as_key(key), cast(inputs, dtype), steps, dtype)
    check_draws(model, run.observations, run.states)
    return run
