"""Give a random filter its own stream of numbers in each trial.

Every trial starts from the same state. So each key in that state has the trial's key folded in.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.checks import check_instance
from jaxasp._core.describe import has_own_code
from jaxasp._core.fields import is_key
from jaxasp._core.user_code import traces
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.outputs import for_outputs
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state, zeros_for_a_step
from jaxasp._filters.contract.wrapper import Wrapper
from jaxasp._studies.problems.seeds import check_seed, trial_key

NO_KEY = (
    "draws random numbers but keeps no key in its memory, so every trial gets the same ones, and "
    "a study's bands are too narrow. Return a key from init_memory, and split it at each step."
)


def as_in_trial(algorithm: Filter, trial: int, *, seed: int = 0) -> Filter:
    """The filter, with the random numbers that ``monte_carlo`` gives it in this trial.

    With the data from ``replay``, it repeats the trial of a filter that keeps a key in its memory.

    >>> class Coin(asp.Filter):
    ...     def init_memory(self, weights):
    ...         return jax.random.key(0)
    ...     def gain(self, state, row, error):
    ...         key, toss = jax.random.split(state.memory)
    ...         return 0.1 * row * jax.random.bernoulli(toss), key
    >>> problem = asp.SystemIdentification(taps=2)
    >>> data = asp.replay(problem, 0, steps=20)
    >>> fit = asp.adapt(asp.as_in_trial(Coin(), 0), data.input, data.desired, 2, past=data.past)
    >>> np.allclose(fit.error**2, asp.monte_carlo(Coin(), problem, 1, 20)["Coin"].mse, atol=1e-6)
    True
    """
    check_instance("algorithm", algorithm, Filter, "asp.NLMS()")
    check_seed(trial, "trial")
    check_seed(seed)
    return _InTrial(algorithm, trial_key(np.uint32(seed), np.uint32(trial)))


class _InTrial(Wrapper):
    key: Array

    def joins_outputs(self) -> bool:
        return self.inner.joins_outputs()

    def init_for(self, setup: Setup) -> FilterState:
        keys = keys_in(self.inner, setup.replace(initial=None), True)
        return folded(first_state(self.inner, setup), keys, self.key)


def keys_in(algorithm: Filter, setup: Setup, gaps: bool) -> tuple[int, ...]:
    """The places of the keys among the leaves of a filter's state."""
    if not has_own_code(algorithm):
        return ()
    return traces.remembered(_randomness, algorithm, setup=setup, gaps=gaps)[0]


def is_the_same_in_every_trial(algorithm: Filter, setup: Setup) -> bool:
    """Whether a step draws numbers from a key that no study can reach."""
    keys, draws = _randomness(algorithm, setup=setup, gaps=True)
    return draws and not keys


def _randomness(algorithm: Filter, *, setup: Setup, gaps: bool) -> tuple[tuple[int, ...], bool]:
    def whole(algorithm: Filter) -> Filter:
        return for_outputs(algorithm, setup, "any" if gaps else "none")

    state = jax.eval_shape(lambda x: first_state(whole(x), setup), algorithm)
    step = jax.make_jaxpr(lambda x, own: whole(x).step(own, *zeros_for_a_step(whole(x), setup)))
    used = {equation.primitive.name for equation in jaxprs.equations(step(algorithm, state))}

    def is_raw_key(leaf: jax.ShapeDtypeStruct) -> bool:  # as from jax.random.PRNGKey
        return "random_wrap" in used and leaf.dtype == np.uint32 and leaf.shape[-1:] == (2,)

    leaves = enumerate(jax.tree.leaves(state))
    return tuple(i for i, x in leaves if is_key(x) or is_raw_key(x)), "random_bits" in used


def folded(state: FilterState, keys: tuple[int, ...], trial: Array) -> FilterState:
    if not keys:
        return state
    first, second = jax.random.key_data(trial)

    def fold(key: Array) -> Array:
        return jax.random.fold_in(jax.random.fold_in(key, first), second)

    def each(leaf: Array) -> Array:
        flat = leaf.reshape(-1, *[] if is_key(leaf) else [2])
        return jnp.reshape(jax.vmap(fold)(flat), leaf.shape)

    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(
        structure, [each(x) if i in keys else x for i, x in enumerate(leaves)]
    )
