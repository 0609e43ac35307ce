"""Tell whether a trial has diverged: its error has run away, or its closed loop howls."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import power
from jaxasp._filters.contract.base import FilterState
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.drivers.stream import BLOW_UP
from jaxasp._studies.engine.filtering import Filtered
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.problems.closed_loop import Sample

_GLANCE = 4  # steps
_JUMP = 30.0  # about 30 dB
_LAST = 10  # a howl still triples in the last 1 / _LAST of a trial


class Levels(NamedTuple):
    """The largest squares so far."""

    error: Array
    desired: Array
    weight: Array  # of the initial ones, which make an output plausible too
    heard: Array  # of the input, at a glance in each chunk

    @property
    def plausible(self) -> Array:
        """A beamformer's desired signal is zero, so its input gives the scale of its output."""
        return self.weight * self.heard


def first_levels(state: FilterState, setup: Setup) -> Levels:
    zeros = jnp.zeros((setup.outputs,) * (setup.outputs > 1), jnp.finfo(setup.dtype).dtype)
    weight = power(state.weights).max(initial=0).astype(zeros.dtype)
    return Levels(zeros, zeros, weight, jnp.zeros_like(weight))


def watch(
    levels: Levels, run: Filtered, is_live: Array, measures: Measures
) -> tuple[Levels, Array]:
    """The levels after a chunk, and whether the trial has diverged by then."""
    data, live = run.data, jnp.expand_dims(is_live, range(1, run.error.ndim))
    live = live & ~jnp.isnan(data.desired) if measures.gaps else live
    sizes = (jnp.where(live, power(x), -1).max(axis=0) for x in (run.error, data.desired))
    error, desired = map(jnp.maximum, levels[:2], sizes)
    inputs = data.input if data.rows is None else data.rows
    assert inputs is not None
    heard = jnp.maximum(levels.heard, power(inputs[:_GLANCE]).max())
    levels = Levels(error, desired, levels.weight, heard)
    scale = jnp.where(desired > 0, desired, levels.plausible)
    is_sound = jnp.isfinite(error) & ((error <= _limit(measures) ** 2 * scale) | (scale == 0))
    diverged = ~is_sound.all() if run.howls is None else ~is_sound.all() | run.howls
    return levels, diverged


def _limit(measures: Measures) -> float:
    return BLOW_UP if measures.diverge_db is None else 10 ** (measures.diverge_db / 20)


class Growth(NamedTuple):
    """In a howl the desired signal grows with the error, so each is held against its own past.

    A source may start at once, from any faint level. So of a rise within one step, only a part
    counts, and the rest moves the ``origin`` up. Or it may fade in, but that comes to an end.
    """

    peak: Array  # the largest size of any of the loop's signals so far
    origin: Array
    earlier: Array  # the peak before the trial's last stretch


def first_growth(dtype: np.dtype) -> Growth:
    return Growth(*[jnp.zeros((), jnp.finfo(dtype).dtype)] * 3)


def grown(growth: Growth, sample: Sample, output: Array, step: Array, end: Array) -> Growth:
    heard = sample.input if sample.row is None else sample.row
    desired = jnp.where(jnp.isnan(sample.desired), 0, sample.desired)
    size = jnp.stack([jnp.abs(x).max() for x in (heard, desired, output)]).max()  # type: ignore[arg-type]
    peak = jnp.maximum(growth.peak, jnp.where(step < end, size, 0))
    is_first = growth.peak == 0
    moved = growth.origin / jnp.where(is_first, 1, growth.peak) * (peak / _JUMP)
    origin = jnp.where(is_first, peak, jnp.maximum(growth.origin, moved))
    return Growth(peak, origin, jnp.where(step < end - 1 - end // _LAST, peak, growth.earlier))


def overflows(growth: Growth) -> Array:
    return ~jnp.isfinite(growth.peak**2)


def howls(growth: Growth, measures: Measures) -> Array:
    """It holds only at the end of a trial."""
    peak, origin, earlier = growth
    return overflows(growth) | ((peak / _limit(measures) > origin) & (peak > 3 * earlier))
