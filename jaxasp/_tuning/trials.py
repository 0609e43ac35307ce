"""The error of a filter on some trials, and its derivatives in a few settings.

Derivatives go forward with the filter, a chunk at a time. So nothing is stored for a backward
pass, and memory does not grow with the steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import power
from jaxasp._core.precision import precise
from jaxasp._core.pytree import static, vector
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import with_values
from jaxasp._studies.engine import trial
from jaxasp._studies.engine.filtering import Span
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.problems.base import Problem, Trial, taps_of
from jaxasp._studies.problems.seeds import trial_key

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
    input: Array = vector()
    desired: Array = vector()

    def draw(self, key: Array, steps: int) -> Trial:
        return Trial(desired=self.desired, input=self.input)


def _errors(
    algorithm: Filter,
    problem: Problem,
    measures: Measures,
    key: Array,
    scored: Array,
    steps: int,
    chunk: int,
) -> Errors:
    """One trial. Only the steps from ``scored[0]`` up to ``scored[1]`` count."""

    def advance(carry: trial.Carry, start: Array) -> tuple[trial.Carry, tuple[Array, Array, Array]]:
        span = Span(start, scored[1], chunk)
        carry, run, measured = trial.advance(algorithm, problem, measures, carry, span)
        desired, noise = run.data.desired, 0 if run.data.noise is None else run.data.noise
        counted = (span.steps >= scored[0]) & span.is_live & ~jnp.isnan(desired).T
        series = jnp.stack([run.error, run.error - noise, desired, jnp.ones_like(desired)])
        sums = power(jnp.where(counted.T, series, 0)).reshape(len(series), -1).sum(axis=1)
        return carry, (sums, carry.levels.plausible, measured.diverged)

    first = trial.begin(algorithm, problem, measures, key, steps, chunk)
    starts = jnp.arange(0, steps, chunk, dtype=jnp.int32)
    sums, plausible, diverged = lax.scan(advance, first, starts)[1]
    mse, excess, signal = sums[:, :3].sum(axis=0) / jnp.maximum(sums[:, 3].sum(), 1)
    return Errors(mse, excess, jnp.where(signal > 0, signal, plausible.max()), diverged[-1])


@functools.partial(jax.jit, static_argnames=("names", "steps"))
@precise
def errors_and_slopes(
    algorithm: Filter,
    values: Array,
    scales: Array,
    problem: Problem,
    measures: Measures,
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
    chunk = min(steps, 1024, max(_CHUNK_ENTRIES // (len(indices) * taps_of(problem)), 32))
    chunk += -chunk % (algorithm.rows_per_block() or 1)

    def mean_excess(shift: Array) -> tuple[Array, Errors]:
        tuned = with_values(algorithm, dict(zip(names, values + scales * shift, strict=True)))
        one = functools.partial(_errors, tuned, problem, measures)
        errors = jax.vmap(lambda i: one(trial_key(seed, i), scored, steps, chunk))(indices)
        return errors.excess.mean(), errors

    slopes, errors = jax.jacfwd(mean_excess, has_aux=True)(jnp.zeros_like(values))
    return errors, slopes
