"""A study as one number, which can be differentiated."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import cast
from jaxasp._execution import Builder, Program
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.settings import check_single
from jaxasp._statespace.models.sampling import as_key
from jaxasp._studies.engine import loop, trial
from jaxasp._studies.engine.filtering import Filtered, Span
from jaxasp._studies.engine.metrics import Metric, Metrics, Step
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.engine.trial import Carry
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.recordings import Recordings
from jaxasp._studies.sums.names import BELOW, key_of


class Loss(NamedTuple):
    """Sums over some steps. Their ratio is the loss."""

    total: Array
    divisor: Array  # the steps; or for a metric that is a pair, the sum of its second parts

    @property
    def mean(self) -> Array:
        """Over all the trials too."""
        count = self.divisor.sum()
        return self.total.sum() / jnp.where(count == 0, 1, count)


def with_stderr(totals: ArrayLike, divisors: ArrayLike) -> tuple[float, float]:
    """The mean of a loss with sums for each trial. One that has overflowed makes it infinite."""
    above, below = np.asarray(totals, float), np.asarray(divisors, float)
    if not np.isfinite(above).all():
        return np.inf, np.nan
    mean = above.mean() / (each := below.mean() or 1)
    with np.errstate(over="ignore"):
        spread = np.std(above - mean * below, ddof=1) if len(above) > 1 else np.nan
    return float(mean), float(spread / abs(each) / np.sqrt(len(above)))


def squared_error(step: Step) -> Array:
    is_known = ~jnp.isnan(step.desired)
    squares = power(jnp.where(is_known, step.error, 0))
    return squares.sum() / jnp.maximum(is_known.sum(dtype=squares.dtype), 1)


@dataclasses.dataclass(frozen=True)
class _AcrossGaps:
    """A metric whose NaN at a missing sample, which no mean counts, reaches no gradient either."""

    metric: Metric

    def __call__(self, step: Step) -> object:
        def held(x: Array, missing: Array) -> Array:
            is_inexact = jnp.issubdtype(jnp.result_type(x), jnp.inexact)
            return jnp.where(missing, lax.stop_gradient(x), x) if is_inexact else x

        missing = jnp.isnan(step.desired)
        whole = jax.tree.map(lambda x: held(x, missing.all()), step._replace(problem=None))
        each = {name: held(getattr(step, name), missing) for name in ("error", "output")}
        return self.metric(whole._replace(problem=step.problem, **each))


class Task(NamedTuple):
    algorithm: Filter
    problem: Problem
    measures: Measures


def prepared(algorithm: Filter, problem: Problem, steps: int, loss: Metric | None) -> Task:
    """Checked, and ready to be traced."""
    check_instance("algorithm", algorithm, Filter, "asp.NLMS(step_size=0.5)")
    check_instance("problem", problem, Problem, "asp.SystemIdentification(taps=5)")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of a Step, as a metric is, got {loss!r}.")
    check_single(algorithm)
    problem.check_algorithm(algorithm)
    loop.check_latency(problem, algorithm)
    ready, gaps = drawing.prepared(problem, steps), drawing.facts_of(problem).has_gaps
    metric: Metric = _AcrossGaps(loss) if loss and gaps else loss or squared_error  # type: ignore[assignment]
    measures = Measures(gaps=gaps, metrics=Metrics((("loss", metric),), ready))
    return Task(cast(algorithm, loop.sketch(ready, steps).desired.dtype), ready, measures)


def of_a_chunk(
    algorithm: Filter, problem: Problem, measures: Measures, carry: Carry, span: Span, first: Array
) -> tuple[Carry, Filtered, Loss, Array]:
    """``trial.advance``, with the loss of the steps from ``first`` on, and whether it diverged."""
    carry, run, (series, known, diverged) = trial.advance(algorithm, problem, measures, carry, span)
    counted = span.is_live & (span.steps >= first) & (True if known is None else known)
    if (values := series.get(key_of(0))) is None or values.ndim > 1:
        raise ValueError("loss must return one number for a step, or a pair for a ratio.")
    parts = values, series.get(key_of(0) + BELOW, jnp.ones_like(values))
    return carry, run, Loss(*(jnp.where(counted, x, 0).sum() for x in parts)), diverged


def chunk_for(algorithm: Filter, steps: int, longest: int) -> int:
    """Whole blocks, and where it can, with no padding: a filter may diverge there unseen."""
    block = block_length(algorithm) or 1
    blocks, most = -(-steps // block), max(longest // block, 1)
    return block * next((n for n in range(most, most // 4, -1) if blocks % n == 0), most)


def of_a_trial(
    algorithm: Filter, problem: Problem, measures: Measures, key: Array, *, steps: int
) -> tuple[Loss, Array]:
    """And whether it diverged. A reverse derivative works each chunk out again."""
    chunk = chunk_for(algorithm, steps, min(steps, max(2 * math.isqrt(steps), 32)))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(carry: Carry, start: Array) -> tuple[Carry, tuple[Loss, Array]]:
        span = Span(start, jnp.int32(steps), chunk)
        carry, _, loss, diverged = of_a_chunk(algorithm, problem, measures, carry, span, start)
        return carry, (loss, diverged)

    first = trial.begin(algorithm, problem, measures, key, steps, chunk)
    losses, diverged = lax.scan(advance, first, jnp.arange(0, steps, chunk, dtype=jnp.int32))[1]
    return Loss(losses.total.sum(), losses.divisor.sum()), diverged[-1]


def parts_of(problem: Problem, steps: int) -> tuple[Problem, Problem, int]:
    """The problem to learn on, the one to score on, and the steps of a trial of that."""
    if not isinstance(problem, Recordings):
        return problem, problem, steps
    seen, unseen = problem.split()
    return seen, unseen, min(steps, unseen.longest)


def _of_trials(
    algorithm: Filter,
    problem: Problem,
    measures: Measures,
    keys: Array,
    *,
    steps: int,
    build: Builder,
) -> tuple[Loss, Array]:
    one = functools.partial(of_a_trial, steps=steps)
    return jax.vmap(lambda key: build.loop(one, one, algorithm, problem, measures, key))(keys)


OF_TRIALS = Program("filtering with", _of_trials, "steps", naming=3)


def keys_of(key: Array, indices: Array | np.ndarray) -> Array:
    """With ``jax.random.key(seed)``, these are the keys of a study's trials."""
    if str(jax.random.key_impl(key)) != "threefry2x32":
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)


@lenient
def study_loss(
    algorithm: Filter,
    problem: Problem,
    key: Array,
    trials: int = 32,
    steps: int = 500,
    loss: Metric | None = None,
) -> Array:
    """The mean of a loss over the trials and the steps of a study.

    It is a pure function, so it works under ``jit``, ``grad`` and ``vmap``. The memory of a
    gradient grows like the root of the steps. Equinox's ``filter_grad`` passes over Python's
    floats, so make them arrays first, with ``jax.tree.map(jnp.asarray, algorithm)``.

    Args:
        algorithm: The filter.
        problem: What each trial draws. It may be a ``ClosedLoop``.
        key: A JAX random key. ``jax.random.key(seed)`` gives the trials of ``monte_carlo``.
        trials: How many.
        steps: The length of a trial.
        loss: A function of a ``Step``, as a metric is; by default the squared error. Steps with no
            desired sample are left out. A pair stands for the ratio of its two means.

    >>> def loss(step_size):
    ...     problem = asp.SystemIdentification(taps=4)
    ...     return asp.study_loss(asp.LMS(step_size), problem, jax.random.key(0), steps=100)
    >>> bool(jax.grad(loss)(0.01) < 0 < jax.grad(loss)(0.25))
    True
    """
    check_size("trials", trials)
    check_size("steps", steps)
    keys = keys_of(as_key(key), np.arange(trials, dtype=np.uint32))
    return OF_TRIALS(*prepared(algorithm, problem, steps, loss), keys, steps=int(steps))[0].mean
