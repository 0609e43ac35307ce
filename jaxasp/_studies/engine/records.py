"""What a study records of each step, and how a chunk's series are summed up on the device."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.arrays import energy, power
from jaxasp._core.checks import check_choice
from jaxasp._core.pytree import Pytree, static
from jaxasp._studies.engine import histograms
from jaxasp._studies.engine.moments import Moments, over_lanes
from jaxasp._studies.problems.base import Trial

RECORDS = ("mse", "excess_mse", "msd", "nmsd", "mean_weights")
NEEDS = {"excess_mse": "noise", "msd": "plant", "nmsd": "plant"}  # the part of a trial
BELOW, BOTH = "_below", "_both"  # a ratio's other series: its denominator, and √(above × below)
TAIL = 5  # the last 1 / TAIL of a curve is taken as its steady state


class Step(NamedTuple):
    """One step of one trial, as a metric is given it. The filter has not yet learnt from it."""

    error: Array
    output: Array
    desired: Array
    row: Array
    state: Any
    weights: Array  # as users see them, whatever basis the state has
    plant: Array | None
    noise: Array | None
    step: Array  # counted from 0
    problem: Any


class Metrics(Pytree):
    """A user's functions of a ``Step``, with the problem that they may read."""

    named: tuple[tuple[str, Callable[[Step], Any]], ...] = static()
    problem: Any = None

    def __call__(self, step: Step) -> dict[str, Array]:
        series: dict[str, Array] = {}
        real = jnp.finfo(step.error.dtype).dtype
        for i, (name, function) in enumerate(self.named):
            parts = [jnp.asarray(x, real) for x in _checked(name, function, step)]
            if _may_hide_divergence(function, step):
                parts = [jnp.where(jnp.isfinite(step.output).all(), x, jnp.nan) for x in parts]
            parts += [jnp.sqrt(parts[0]) * jnp.sqrt(parts[1])] if len(parts) == 2 else []
            series |= {key_of(i) + end: x for end, x in zip(("", BELOW, BOTH), parts, strict=False)}
        return series


def _may_hide_divergence(function: Callable[[Step], Any], step: Step) -> bool:
    """NaN compares as false, so a diverged trial could score well, unless the metric asks."""
    traced = jax.make_jaxpr(lambda step: function(step))(step)
    of_the_filter = ("error", "output", "state", "weights")
    flags = [
        name in of_the_filter for name, x in step._asdict().items() for _ in jax.tree.leaves(x)
    ]
    asks = (
        eqn.primitive.name == "is_finite"
        or (eqn.primitive.name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1])
        for eqn in jaxprs.equations(traced)
    )
    return any(jaxprs.reached(traced, flags)) and not any(asks)


def key_of(metric: int) -> str:
    """The name of a metric's series. Its own is the user's text, and might be anything."""
    return f"metric{metric}"


def _checked(name: str, function: Callable[[Step], Any], step: Step) -> tuple[Any, ...]:
    try:
        value = function(step)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"metrics[{name!r}] needs the value of something that is traced. Use jnp.where in "
            "place of if, and jax.numpy in place of NumPy, math, float and int."
        ) from error
    except Exception as error:
        absent = [part for part in ("plant", "noise") if getattr(step, part) is None]
        hint = f" This problem gives no {' or '.join(absent)}." if absent else ""
        raise ValueError(
            f"metrics[{name!r}] failed: {type(error).__name__}: {error}{hint}"
        ) from error
    parts = value if isinstance(value, tuple) and len(value) == 2 else (value,)
    for part in parts:
        if not jnp.isscalar(part) or isinstance(part, str):
            found = f"shape {part.shape}" if hasattr(part, "shape") else f"a {type(part).__name__}"
            raise ValueError(
                f"metrics[{name!r}] must return one number for a step, or a pair for a ratio, but "
                f"gave {found}. Sum it up, or give a metric for each entry."
            )
        if jnp.iscomplexobj(part):
            raise TypeError(f"metrics[{name!r}] gave a complex number. Take its abs, or its .real.")
    return parts


def resolve(record: Sequence[str] | None, trial: Trial) -> tuple[str, ...]:
    """The curves to record. The MSE is always one."""
    lacking = {name: part for name, part in NEEDS.items() if getattr(trial, part) is None}
    if record is None:
        return tuple(name for name in RECORDS[:3] if name not in lacking)
    record = [record] if isinstance(record, str) else record
    for name in record:
        check_choice("record", name, RECORDS)
        if name in lacking:
            raise ValueError(f"Recording {name} needs a problem that gives Trial.{lacking[name]}.")
    return tuple(name for name in RECORDS if name == "mse" or name in record)


def of_weights(record: tuple[str, ...], weights: Callable[[], Array], plant: Any) -> dict[str, Any]:
    """What the records need of the weights, which may be costly to read."""
    if {"msd", "nmsd", "mean_weights"}.isdisjoint(record):
        return {}
    x = weights().ravel()
    found = {"mean_weights": x} if "mean_weights" in record else {}
    if "msd" in record or "nmsd" in record:
        shared = min(x.size, plant.size)
        found["msd"] = energy(x[:shared] - plant[:shared])
        if x.size != plant.size:
            found["msd"] += energy(max(x, plant, key=len)[shared:])
    return found


def series(
    layout: Any, trial: Any, error: Array, observed: dict[str, Array], counted: Array
) -> dict[str, tuple[Array, Array]]:
    """Each series of a batch's chunk, and where its values are present."""
    known = ~jnp.isnan(trial.desired) if layout.gaps else None
    outputs = math.prod(error.shape[1:-1])

    def mean_square(x: Array) -> Array:
        """Over the outputs whose desired sample is there."""
        if outputs == 1:
            return power(x)
        if known is None:
            return power(x).mean(axis=1)
        count = known.sum(axis=1, dtype=x.real.dtype)
        return jnp.where(known, power(x), 0).sum(axis=1) / jnp.maximum(count, 1)

    present = counted[None]
    if known is not None:
        present = counted & (known if outputs == 1 else known.any(axis=1))
    found = {
        name: (x, counted[None] if name in RECORDS else present) for name, x in observed.items()
    }
    found["mse"] = mean_square(error), present
    if "excess_mse" in layout.record:
        found["excess_mse"] = mean_square(error - trial.noise), present
    if layout.noise:
        found["noise"] = mean_square(trial.noise), present
    if "nmsd" in layout.record:
        found["nmsd"] = observed["msd"] / power(trial.plant).sum(axis=-2), counted[None]
    if "msd" in found and outputs > 1:
        found["msd"] = observed["msd"] / outputs, counted[None]
    return {name: x for name, x in found.items() if name != "msd" or name in layout.record}


def is_square(name: str) -> bool:
    return name == "noise" or name in RECORDS[:-1]


class Summary(NamedTuple):
    """What comes back from a device for one tile. Each dict is by the names of series.

    A call pools the moments of its groups, in the tiles of the first.
    """

    moments: dict[str, Moments]
    diverged: Array  # how many trials have so far, or with ``per_trial`` which
    bins: dict[str, Array]
    tails: dict[str, tuple[Array, Array]]  # each trial's sum and count, within the steady state


def summarise(
    layout: Any, found: dict[str, tuple[Array, Array]], diverged: Array, start: Array, steps: Array
) -> Summary:
    picks = -start % layout.every + jnp.arange(0, layout.chunk, layout.every, jnp.int32)

    def thinned(x: Array) -> Array:
        return x if layout.every == 1 or len(x) == 1 else x.at[picks].get(mode="clip")

    def tail(values: Array, present: Array) -> tuple[Array, Array]:
        points, point = -(-steps // layout.every), (start + picks) // layout.every
        late = (point >= points - jnp.maximum(1, points // TAIL)) & (point < points)
        taken = present & (late & (picks < layout.chunk))[:, None]
        return jnp.where(taken, values, -0.0).sum(axis=0), taken.sum(axis=0, dtype=jnp.int32)

    kept = {name: (thinned(x), thinned(present)) for name, (x, present) in found.items()}
    scalars = {
        n: x for n, x in kept.items() if n not in ("mean_weights", "noise") and BOTH not in n
    }
    plain = {
        name: x for name, x in scalars.items() if BELOW not in name and name + BELOW not in kept
    }
    return Summary(
        {name: over_lanes(*pair, squares=is_square(name)) for name, pair in kept.items()},
        diverged if layout.per_trial else diverged.sum(),
        {name: histograms.bins_of(*pair) for name, pair in plain.items() if layout.quantiles},
        {name: tail(*pair) for name, pair in scalars.items() if layout.per_trial},
    )
