"""Sum up one tile on its device: a group of trials, for a chunk of steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasp._studies.sums import histograms
from jaxasp._studies.sums.moments import Moments, over_lanes
from jaxasp._studies.sums.names import BELOW, BOTH, OF_WEIGHTS, is_square

TAIL = 5  # the last 1 / TAIL of a curve is taken as its steady state
COHORTS = 16  # sets of trials, by their indices modulo this. Their curves show how a figure varies


class Kept(NamedTuple):
    """What a study keeps of its series."""

    every: int = 1
    quantiles: bool = False
    per_trial: bool = False


class Summary(NamedTuple):
    """What comes back from a device for one tile. Each dict is by the names of series.

    A call pools the moments of its groups, in the tiles of the first.
    """

    moments: dict[str, Moments]
    diverged: Array  # how many trials have so far, or with ``per_trial`` which
    bins: dict[str, tuple[Array, Array]]  # of each sample, and the lowest
    tails: dict[str, tuple[Array, Array]]  # each trial's sum and count, within the steady state
    cohorts: dict[str, Array]  # sums at each step, by the trials' lanes modulo COHORTS


def summarise(
    kept: Kept,
    series: dict[str, Array],
    known: Array | None,
    diverged: Array,
    counted: Array,
    start: Array,
    steps: Array,
) -> Summary:
    """The trials are on the last axis of each array. Those not ``counted`` are padding."""
    every, chunk = kept.every, len(series["mse"])
    picks = -start % every + jnp.arange(0, chunk, every, jnp.int32)

    def thinned(x: Array) -> Array:
        return x if every == 1 or len(x) == 1 else x.at[picks].get(mode="clip")

    def tail(values: Array, present: Array) -> tuple[Array, Array]:
        points, point = -(-steps // every), (start + picks) // every
        late = (point >= points - jnp.maximum(1, points // TAIL)) & (point < points)
        taken = present & (late & (picks < chunk))[:, None]
        return jnp.where(taken, values, -0.0).sum(axis=0), taken.sum(axis=0, dtype=jnp.int32)

    def by_cohort(values: Array) -> Array:
        padded = jnp.pad(jnp.where(present, values, 0), [(0, 0), (0, -len(counted) % COHORTS)])
        return padded.reshape(len(values), -1, COHORTS).sum(axis=1)

    def spread(flags: Array, like: Array) -> Array:
        return jnp.expand_dims(flags, range(1, like.ndim - 1))

    always = counted[None]
    present = always if known is None else thinned(counted & known)
    pairs = {n: (thinned(x), always if n in OF_WEIGHTS else present) for n, x in series.items()}
    scalars = {n: x for n, x in pairs.items() if x[0].ndim == 2 and n != "noise" and BOTH not in n}
    errors = {name: x for name, (x, _) in pairs.items() if name.endswith("mse")}
    errors["count"] = jnp.ones_like(errors["mse"])
    plain = {n: x for n, x in scalars.items() if BELOW not in n and n + BELOW not in pairs}
    return Summary(
        {
            n: over_lanes(x, spread(flags, x), squares=is_square(n))
            for n, (x, flags) in pairs.items()
        },
        counted & diverged if kept.per_trial else (counted & diverged).sum(),
        {name: histograms.bins_of(*pair) for name, pair in plain.items() if kept.quantiles},
        {name: tail(*pair) for name, pair in scalars.items() if kept.per_trial},
        {name: by_cohort(x) for name, x in errors.items() if kept.per_trial},
    )
