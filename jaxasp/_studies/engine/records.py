"""What a study records of each step of one trial."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasp._core.arrays import energy, power
from jaxasp._core.checks import check_choice
from jaxasp._core.pytree import Pytree, static
from jaxasp._studies.engine.metrics import Metrics
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.sums.names import OF_WEIGHTS, RECORDS

NEEDS = {"excess_mse": "noise", "msd": "plant", "nmsd": "plant"}  # the part of a trial

Series = dict[str, Array]


class Measures(Pytree):
    """What to measure."""

    record: tuple[str, ...] = static(default=("mse",))
    gaps: bool = static(default=True)  # a desired sample may be missing
    noise: bool = static(default=False)  # its power too, which the problem does not state
    metrics: Metrics | None = None
    diverge_db: float | None = static(default=None)

    @property
    def needs_plant_path(self) -> bool:
        """Whether the plant is read after the filter has run."""
        return "nmsd" in self.record

    @property
    def unused(self) -> tuple[str, ...]:
        """The parts of a trial that need not be drawn."""
        needed = {NEEDS.get(name) for name in self.record}
        return () if self.metrics is not None else tuple(sorted({*NEEDS.values()} - needed))


class Measured(NamedTuple):
    series: Series  # a value for each step
    known: Array | None  # whether it had a desired sample; None if all had
    diverged: Array  # so far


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


def of_weights(
    record: tuple[str, ...], weights: Callable[[], Array], plant: Array | None
) -> Series:
    """What the records need of the weights, which may be costly to read."""
    if set(OF_WEIGHTS).isdisjoint(record):
        return {}
    x = weights().ravel()
    found = {"mean_weights": x} if "mean_weights" in record else {}
    if plant is not None and ("msd" in record or "nmsd" in record):
        shared = min(x.size, plant.size)
        found["msd"] = energy(x[:shared] - plant[:shared])
        if x.size != plant.size:
            found["msd"] += energy(max(x, plant, key=len)[shared:])
    return found


def measured(
    measures: Measures, data: Trial, error: Array, observed: Series, diverged: Array
) -> Measured:
    """With several outputs, a curve is the mean over those whose desired sample is there."""
    known = ~jnp.isnan(data.desired) if measures.gaps else None

    def mean_square(x: Array) -> Array:
        if error.ndim == 1:
            return power(x)
        if known is None:
            return power(x).mean(axis=1)
        count = known.sum(axis=1, dtype=x.real.dtype)
        return jnp.where(known, power(x), 0).sum(axis=1) / jnp.maximum(count, 1)

    series = {name: x for name, x in observed.items() if name != "msd"}
    series["mse"] = mean_square(error)
    if data.noise is not None and "excess_mse" in measures.record:
        series["excess_mse"] = mean_square(error - data.noise)
    if data.noise is not None and measures.noise:
        series["noise"] = mean_square(data.noise)
    if data.plant is not None and "nmsd" in measures.record:
        series["nmsd"] = observed["msd"] / power(data.plant).sum(axis=-1)
    if "msd" in measures.record:
        series["msd"] = observed["msd"] if error.ndim == 1 else observed["msd"] / error.shape[1]
    return Measured(series, known if known is None or error.ndim == 1 else known.any(1), diverged)
