"""Trace the user's own parts of a study, to notice when they have changed."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import warn
from jaxasp._core.describe import has_own_code
from jaxasp._core.user_code.fingerprint import Fingerprint, was_edited
from jaxasp._core.user_code.traces import Watch
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state, zeros_for_a_step
from jaxasp._studies.engine import batch
from jaxasp._studies.engine.plan import Plan
from jaxasp._studies.engine.records import Metrics, Step
from jaxasp._studies.engine.rounds import Rounds
from jaxasp._studies.grid import Points
from jaxasp._studies.problems.base import Trial, moves, whole_trial

_STEPS = 32  # of the run that stands for a filter, a problem or a metric


def prepared(
    prepare: Callable[[], Rounds], grids: Mapping[str, Points]
) -> tuple[Rounds, dict[str, Fingerprint]]:
    """A study's rounds, from the code as it now is, and fingerprints of the user's parts."""
    watch = Watch()
    try:
        rounds = prepare()
    except Exception:
        watch.forget()  # for the user will now mend the code
        raise
    try:
        code = _fingerprints(watch, rounds, grids)
    except Exception:  # a new fault in the code, for which preparing afresh has better words
        watch.drop()
    if watch.has_dropped:
        rounds = prepare()
        code = _fingerprints(watch, rounds, grids)
    return rounds, code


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


def _fingerprints(watch: Watch, rounds: Rounds, grids: Mapping[str, Points]) -> dict[str, Any]:
    # Problems that differ only in their numbers have the same traces.
    plans = {jax.tree.structure(x.plan.problem): x.plan for x in reversed(rounds.engines)}.values()
    names = [name for name, points in grids.items() for _ in points.kinds()]
    found: dict[str, list[Any]] = {}
    for plan in plans:
        if has_own_code(plan.problem):
            given, steps = (plan.problem, np.uint32(0), np.uint32(0)), plan.stated_steps or 1
            found.setdefault("problem", []).append(watch.trace(whole_trial, *given, steps=steps))
        for name, kind in zip(names, plan.kinds, strict=True):
            if has_own_code(kind):
                traced = watch.trace(_filtered, kind, setup=plan.setup)
                found.setdefault(f"algorithms.{name}", []).append(traced)
        if plan.metrics is not None:
            found.setdefault("metrics", []).extend(_of_metrics(watch, plan))
    return {part: Fingerprint(traces) for part, traces in found.items()}


def _wavy(shape: tuple[int, ...], dtype: Any, seed: int) -> Array:
    """Numbers that look random, and are the same on any version of any library."""
    places = lax.iota(jnp.int32, int(np.prod(shape))) % 1009 + seed
    values = (((places * places * 37 + places * 11) % 101 - 50.5) / 32) ** 3  # up to about 4
    turn = 0.6 + 0.8j if jnp.issubdtype(dtype, jnp.complexfloating) else 1
    return (values.reshape(shape) * turn).astype(dtype)


def _filtered(algorithm: Filter, *, setup: Setup) -> Any:
    algorithm = batch.for_all_outputs(algorithm, setup, True)
    likes = enumerate(zeros_for_a_step(algorithm, setup))
    rows, desired = (_wavy((_STEPS, *x.shape), x.dtype, seed) for seed, x in likes)
    data = rows, desired.at[_STEPS // 2].set(jnp.nan)
    first = first_state(algorithm, setup)
    state, outputs = lax.scan(lambda state, item: algorithm.step(state, *item), first, data)
    return outputs, algorithm.read_weights(state)


def _of_metrics(watch: Watch, plan: Plan) -> list[Any]:
    sketch = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), plan.sketch)
    return [watch.trace(_measured, kind, plan.metrics, sketch) for kind in plan.kinds]


def _measured(algorithm: Filter, metrics: Metrics, sketch: Trial) -> Any:
    setup, state = batch.setup_of(sketch), batch.initial(algorithm, sketch).state
    weights = batch.for_all_outputs(algorithm, setup, True).read_weights(state)
    plant = sketch.plant[0] if moves(sketch.plant) else sketch.plant  # type: ignore[index]
    desired, noise = sketch.desired[0], None if sketch.noise is None else sketch.noise[0]
    likes = desired, desired, jnp.zeros(setup.columns, setup.dtype), weights, plant, noise
    series = [
        None if x is None else _wavy((_STEPS, *x.shape), x.dtype, i) for i, x in enumerate(likes)
    ]

    def measure(step: Array, output: Array, desired: Array, row: Array, *rest: Any) -> Any:
        known: Any = desired - output, output, desired, row, state, *rest, step, metrics.problem
        return metrics(Step(*known))

    return lax.map(lambda item: measure(*item), [lax.iota(jnp.int32, _STEPS), *series])
