"""The error of a filter on some trials, and its derivatives in a few settings.

Derivatives go forward with the filter, a chunk at a time. So nothing is stored for a backward
pass, and memory does not grow with the steps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import power
from jaxasp._core.pytree import static, vector
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import with_values
from jaxasp._filters.drivers.run import adapt, run
from jaxasp._filters.drivers.stream import Fit
from jaxasp._studies import streams
from jaxasp._studies.engine.batch import setup_of
from jaxasp._studies.problems.base import Problem, Trial, trial_key

_CHUNK_ENTRIES = 2**20  # trials × steps × taps in a chunk


class Errors(NamedTuple):
    """Means over the scored steps, one for each trial."""

    mse: Array
    excess: Array  # the MSE, less the noise where the problem tells it: a quieter objective
    signal: Array  # the power of the desired signal, or if that is zero of a plausible output
    diverged: Array


class Recording(Problem):
    """A problem whose every trial is the same data."""

    taps: int = static()
    input: Any = vector()
    desired: Any = vector()

    def draw(self, key: Array, steps: int) -> Trial:
        return Trial(desired=self.desired, input=self.input)


def _filter(algorithm: Filter, trial: Trial, problem: Any, state: Any) -> Fit:
    start = {"state": state, "weights": problem._initial_weights() if state is None else None}
    if trial.rows is not None:
        return run(algorithm, trial.rows, trial.desired, **start)
    past = trial.past if state is None else None
    return adapt(algorithm, trial.input, trial.desired, problem.taps, past=past, **start)  # type: ignore[arg-type]


def _errors(
    algorithm: Filter, problem: Any, key: Array, scored: Array, steps: int, chunk: int
) -> Errors:
    """One trial. Only the steps from ``scored[0]`` up to ``scored[1]`` count."""
    starts = jnp.arange(0, steps, chunk, dtype=jnp.int32)
    source = problem._begin(key, steps, len(starts) * chunk)
    _, first = problem._next(source, jnp.int32(0), chunk)
    nothing = jax.tree.map(lambda x: x[:0], first).replace(past=first.past)

    def advance(carry: Any, start: Array) -> tuple[Any, None]:
        source, state, sums = carry
        source, trial = problem._next(source, start, chunk)
        fit = _filter(algorithm, trial, problem, state)
        step = start + jnp.arange(chunk, dtype=jnp.int32)
        counted = (step >= scored[0]) & (step < scored[1]) & ~jnp.isnan(trial.desired).T
        excess = fit.error if trial.noise is None else fit.error - trial.noise
        series = jnp.stack([fit.error, excess, trial.desired, jnp.ones_like(excess)])
        sums += power(jnp.where(counted.T, series, 0)).reshape(len(series), -1).sum(axis=1)
        return (source, fit.state.replace(algorithm=None), sums), None

    own = streams.with_own_stream(algorithm, key, setup_of(first))
    state = _filter(own, nothing, problem, None).state.replace(algorithm=None)
    carry = source, state, jnp.zeros(4, first.desired.real.dtype)
    (_, state, sums), _ = lax.scan(advance, carry, starts)
    diverged = (state.diverged_at >= 0) & (state.diverged_at < scored[1])
    mse, excess, signal = sums[:3] / jnp.maximum(sums[3], 1)
    plausible = jnp.where(state.reach > 0, state.peak.max() ** 2, 0)
    return Errors(mse, excess, jnp.where(signal > 0, signal, plausible), diverged)


@functools.partial(jax.jit, static_argnames=("names", "steps"))
def errors_and_slopes(
    algorithm: Filter,
    values: Array,
    scales: Array,
    problem: Any,
    seed: Array,
    indices: Array,
    scored: Array,
    *,
    names: tuple[str, ...],
    steps: int,
) -> tuple[Errors, Array]:
    """Each trial's errors with the named settings at ``values``, and the mean excess's gradient.

    The gradient comes multiplied by ``scales``: a tiny setting's own derivative could overflow.
    """
    chunk = min(steps, 1024, max(_CHUNK_ENTRIES // (len(indices) * problem.taps), 32))
    block = algorithm.rows_per_block() or 1
    chunk = max(chunk, min(steps, 8 * block))  # a block filter redoes a block in each chunk

    def mean_excess(shift: Array) -> tuple[Array, Errors]:
        tuned = with_values(algorithm, dict(zip(names, values + scales * shift, strict=True)))
        errors = jax.vmap(
            lambda index: _errors(tuned, problem, trial_key(seed, index), scored, steps, chunk)
        )(indices)
        return errors.excess.mean(), errors

    slopes, errors = jax.jacfwd(mean_excess, has_aux=True)(jnp.zeros_like(values))
    return errors, slopes
