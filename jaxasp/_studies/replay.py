"""``replay``: one trial of a study, drawn again."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.describe import has_own_code
from jaxasp._core.precision import lenient, precise
from jaxasp._core.pytree import cast
from jaxasp._core.user_code.traces import Watch
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.settings import check_single
from jaxasp._studies.engine import loop, trial as one_trial
from jaxasp._studies.engine.filtering import Span
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem, Trial
from jaxasp._studies.problems.closed_loop import ClosedLoop
from jaxasp._studies.problems.seeds import check_seed, trial_key


@lenient
def replay(
    problem: Problem, trial: int, *, steps: int, seed: int = 0, algorithm: Filter | None = None
) -> Trial:
    """The data that ``monte_carlo`` gives to the trial of this index.

    That of a ``ClosedLoop`` depends on the filter, so give the ``algorithm`` too. Its ``plant``
    then has a row for each step.

    >>> data = asp.replay(asp.SystemIdentification(taps=3), trial=41, steps=200, seed=0)
    >>> fit = asp.adapt(asp.RLS(), data.input, data.desired, taps=3, past=data.past)
    >>> bool(jnp.abs(fit.weights - data.plant).max() < 0.01)
    True
    """
    check_instance("problem", problem, Problem, "asp.SystemIdentification(taps=5)")
    check_seed(trial, "trial")
    check_size("steps", steps)
    check_seed(seed)
    ready = drawing.prepared(problem, steps)
    if not isinstance(problem, ClosedLoop):
        algorithm = None
    elif algorithm is None:
        raise TypeError(
            f"The data of {type(problem).__name__} depends on the filter. Give algorithm=."
        )
    else:
        check_instance("algorithm", algorithm, Filter, "asp.NLMS()")
        check_single(algorithm)
        problem.check_algorithm(algorithm)
        loop.check_latency(problem, algorithm)
        algorithm = cast(algorithm, loop.sketch(ready, 1).desired.dtype)
    given = ready, algorithm, np.uint32(seed), np.uint32(trial)
    statics = {"steps": int(steps), "gaps": drawing.facts_of(problem).has_gaps}
    if has_own_code(given[:2]):
        Watch().trace(_met, *given, **statics)
    return _compiled(*given, **statics)


@precise
def _met(
    problem: Problem, algorithm: Filter | None, seed: Array, index: Array, *, steps: int, gaps: bool
) -> Trial:
    key = trial_key(seed, index)
    if algorithm is None:
        return drawing.whole_trial(problem, key, steps)
    measures, length = Measures(("nmsd",), gaps), steps + -steps % (block_length(algorithm) or 1)
    carry = one_trial.begin(algorithm, problem, measures, key, steps, length)
    span = Span(jnp.int32(0), jnp.int32(steps), length)
    data = one_trial.advance(algorithm, problem, measures, carry, span)[1].data
    return drawing.on_series(lambda x: x[:steps], data)


_compiled = jax.jit(_met, static_argnames=("steps", "gaps"))
