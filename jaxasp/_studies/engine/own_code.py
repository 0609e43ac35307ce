"""Trace the user's own parts of a study, to notice when they have changed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxasp._core.arrays import warn
from jaxasp._core.describe import has_own_code
from jaxasp._core.pytree import PyTree
from jaxasp._core.user_code.fingerprint import Fingerprint, was_edited
from jaxasp._core.user_code.traces import Watch
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state, zeros_for_a_step
from jaxasp._studies.engine import filtering, vetting
from jaxasp._studies.engine.metrics import Metrics, Step
from jaxasp._studies.engine.plan import Plan
from jaxasp._studies.engine.records import Series
from jaxasp._studies.problems import drawing, sampling
from jaxasp._studies.problems.base import Problem, Trial
from jaxasp._studies.problems.closed_loop import ClosedLoop, Sample
from jaxasp._studies.problems.seeds import trial_key

_STEPS = 32  # of the run that stands for a filter, a problem or a metric


def planned(
    plan: Callable[[], list[Plan]], names: Sequence[str]
) -> tuple[list[Plan], dict[str, Fingerprint]]:
    """A study's plans, from the code as it now is, and fingerprints of the user's parts.

    There is a name for each kind of filter.
    """
    watch = Watch()
    try:
        plans = plan()
    except Exception:
        watch.forget()  # for the user will now mend the code
        raise
    try:
        code = _fingerprints(watch, plans, names)
    except Exception:  # a new fault in the code, for which planning afresh has better words
        watch.drop()
    if watch.has_dropped:
        plans = plan()
        code = _fingerprints(watch, plans, names)
    return plans, code


def check_unedited(source: str, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    for part, known in stored.items():
        edited = part not in current or was_edited(known, current[part])
        if edited:
            raise ValueError(
                f"{source} holds a different study: the code of {part}, or a value that it uses, "
                "has changed since. It was left as it is. Undo the edit, or start a new study."
            )
        if edited is None:
            warn(
                f"{source} was made with other versions of the libraries, and holds too little to "
                f"check the code of {part}. An edit to it since then would go unnoticed."
            )


def _fingerprints(watch: Watch, plans: list[Plan], names: Sequence[str]) -> dict[str, Fingerprint]:
    found: dict[str, list[Any]] = {}
    # Problems that differ only in their numbers have the same traces.
    for plan in {jax.tree.structure(x.problem): x for x in reversed(plans)}.values():
        if has_own_code(plan.problem):
            given, steps = (plan.problem, np.uint32(0), np.uint32(0)), plan.stated_steps or _STEPS
            found.setdefault("problem", []).append(watch.trace(_drawn, *given, steps=steps))
        for name, algorithm in zip(names, plan.filters, strict=True):
            if has_own_code(algorithm):
                traced = watch.trace(_filtered, algorithm, setup=plan.setup)
                found.setdefault(f"algorithms.{name}", []).append(traced)
            if (metrics := plan.measures.metrics) is not None:
                sketch = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), plan.sketch)
                traced = watch.trace(_measured, algorithm, metrics, sketch)
                found.setdefault("metrics", []).append(traced)
    return {part: Fingerprint(traces) for part, traces in found.items()}


def _drawn(problem: Problem, seed: Array, index: Array, *, steps: int) -> Trial | Sample:
    key = trial_key(seed, index)
    if not isinstance(problem, ClosedLoop):
        return drawing.whole_trial(problem, key, steps)

    def step(state: PyTree, item: tuple[Array, sampling.Answer]) -> tuple[PyTree, Sample]:
        after, sample = sampling.step(problem, state, *item)
        return drawing.in_types_of(state, after), sample

    state, (like, _) = sampling.begin(problem, key)
    answers = (_wavy((steps, *like.shape), like.dtype, i) for i in range(2))
    return lax.scan(step, state, (jax.random.split(key, steps), sampling.Answer(*answers)))[1]


def _wavy(shape: tuple[int, ...], dtype: DTypeLike, seed: int) -> Array:
    """Numbers that look random, and are the same on any version of any library."""
    places = lax.iota(jnp.int32, int(np.prod(shape))) % 1009 + seed
    values = (((places * places * 37 + places * 11) % 101 - 50.5) / 32) ** 3  # up to about 4
    turn = 0.6 + 0.8j if jnp.issubdtype(dtype, jnp.complexfloating) else 1
    return (values.reshape(shape) * turn).astype(dtype)


def _filtered(algorithm: Filter, *, setup: Setup) -> tuple[Array, Array]:
    algorithm = filtering.for_all_outputs(algorithm, setup, True)
    likes = enumerate(zeros_for_a_step(algorithm, setup))
    rows, desired = (_wavy((_STEPS, *x.shape), x.dtype, seed) for seed, x in likes)
    data = rows, desired.at[_STEPS // 2].set(jnp.nan)
    first = first_state(algorithm, setup)
    state, outputs = lax.scan(lambda state, item: algorithm.step(state, *item), first, data)
    return outputs, algorithm.read_weights(state)


def _measured(algorithm: Filter, metrics: Metrics, sketch: Trial) -> Series:
    setup, now = filtering.setup_of(sketch), vetting.first_moment(sketch)
    given, algorithm = algorithm, filtering.for_all_outputs(algorithm, setup, True)
    state, row = first_state(algorithm, setup), jnp.zeros(setup.columns, setup.dtype)
    likes = now.desired, now.desired, row, algorithm.read_weights(state), now.plant, now.noise
    series = [
        None if x is None else _wavy((_STEPS, *x.shape), x.dtype, i) for i, x in enumerate(likes)
    ]

    def measure(step: Array, output: Array, desired: Array, row: Array, *rest: Array) -> Series:
        known: Any = desired - output, output, desired, row, state, *rest, step, metrics.problem
        return metrics(Step(*known)._replace(algorithm=given, after=state))

    return lax.map(lambda item: measure(*item), [lax.iota(jnp.int32, _STEPS), *series])
