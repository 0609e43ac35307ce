"""The errors of a filter on some trials, and their derivatives in a few settings.

Derivatives go forward with the filter, in one kernel. So nothing is stored for a backward pass, and
memory does not grow with the steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import power
from jaxasp._execution import Builder, Program
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import with_values
from jaxasp._studies.engine import trial
from jaxasp._studies.engine.filtering import Span
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.problems.base import Problem, taps_of
from jaxasp._studies.problems.seeds import trial_key
from jaxasp._tuning import losses
from jaxasp._tuning.losses import Loss, Task

_CHUNK_ENTRIES = 2**20  # trials × steps × taps in a chunk


class Errors(NamedTuple):
    """Over the scored steps, one for each trial."""

    mse: Array
    excess: Array  # the MSE, less the noise where the problem tells it: a quieter objective
    signal: Array  # the power of the desired signal, or if that is zero of a plausible output
    loss: Loss
    diverged: Array


def _errors(task: Task, key: Array, scored: Array, steps: int, chunk: int) -> Errors:
    """One trial. Only the steps from ``scored[0]`` up to ``scored[1]`` count."""

    def advance(
        carry: trial.Carry, start: Array
    ) -> tuple[trial.Carry, tuple[Array, Array, Loss, Array]]:
        span = Span(start, scored[1], chunk)
        carry, run, loss, diverged = losses.of_a_chunk(*task, carry, span, scored[0])
        desired, noise = run.data.desired, 0 if run.data.noise is None else run.data.noise
        counted = (span.steps >= scored[0]) & span.is_live & ~jnp.isnan(desired).T
        series = run.error, run.error - noise, desired, jnp.ones_like(desired)
        sums = jnp.stack([power(jnp.where(counted.T, x, 0)).sum() for x in series])
        return carry, (sums, carry.levels.plausible, loss, diverged)

    first, starts = (
        trial.begin(*task, key, steps, chunk),
        jnp.arange(0, steps, chunk, dtype="int32"),
    )
    sums, plausible, each, diverged = lax.scan(advance, first, starts)[1]
    mse, excess, signal = sums[:, :3].sum(axis=0) / jnp.maximum(sums[:, 3].sum(), 1)
    loss = Loss(each.total.sum(), each.divisor.sum())
    return Errors(mse, excess, jnp.where(signal > 0, signal, plausible.max()), loss, diverged[-1])


def _errors_and_slopes(
    algorithm: Filter,
    problem: Problem,
    measures: Measures,
    values: Array,
    scales: Array,
    seed: Array,
    indices: Array,
    scored: Array,
    *,
    names: tuple[str, ...],
    steps: int,
    of_the_loss: bool,
    build: Builder,
) -> tuple[Errors, Loss]:
    """Each trial's errors with the named settings at ``values``, and the gradient of its two sums:
    those ``of_the_loss``, or else its excess and 1.

    The gradient comes multiplied by ``scales``: a tiny setting's own derivative could overflow.
    """
    longest = min(steps, 1024, max(_CHUNK_ENTRIES // (len(indices) * taps_of(problem)), 32))
    chunk = losses.chunk_for(algorithm, steps, longest)

    def objective(shift: Array, key: Array) -> tuple[Loss, Errors]:
        tuned = with_values(algorithm, dict(zip(names, values + scales * shift, strict=True)))
        errors = _errors(Task(tuned, problem, measures), key, scored, steps, chunk)
        return errors.loss if of_the_loss else Loss(
            errors.excess, jnp.ones_like(errors.mse)
        ), errors

    one = functools.partial(jax.jacfwd(objective, has_aux=True), jnp.zeros_like(values))
    slopes, errors = jax.vmap(lambda i: build.loop(one, one, trial_key(seed, i)))(indices)
    return errors, slopes


errors_and_slopes = Program("tuning", _errors_and_slopes, "names", "steps", "of_the_loss", naming=3)
