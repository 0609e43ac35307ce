"""The Rauch-Tung-Striebel smoother, in a form that inverts no covariance.

Write the filtered state as ``x[t] = mean[t] + L[t] z[t]``, with ``z[t]`` white. The filter's
triangularisation is a rotation that gives ``z[t−1]`` in terms of the whitened innovation at ``t``,
``z[t]``, and a remainder that no later observation sees. The backward pass applies those
rotations. It cannot amplify an error, and a singular prediction needs no special case.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._statespace.covariances.roots import adjoint, gram, product
from jaxasp._statespace.covariances.slope import slope_of
from jaxasp._statespace.covariances.triangular import gram_schmidt
from jaxasp._statespace.gaussian.recursion import Record, forward
from jaxasp._statespace.gaussian.results import KalmanState, Posterior
from jaxasp._statespace.models.additive import GaussianModel

Scores = tuple[Array, Array]  # the slope and the curvature of the later outputs' log-likelihood
Moments = tuple[Array, Array, Array | None]  # the smoothed mean, cov and cross_cov


class Smoothed(TypedDict):
    """The fields of a `Posterior` that later observations change."""

    mean: Array
    cov: Array
    cross_cov: Array | None


class Later(NamedTuple):
    """``z[t]`` given every observation."""

    shift: Array  # its mean
    spread: Array  # the root of its covariance
    shared: Array | None = None  # its covariance with x[t+1], if that is wanted


def rotate_back(later: Later, rotation: Array, whitened: Array) -> tuple[Later, Array]:
    """The same from before an update, and the part of its root that it shares with ``later``."""
    outputs, size = len(whitened), len(rotation)
    seen, kept, unseen = jnp.split(rotation, [outputs, outputs + size], axis=1)
    shift, common = (
        product(seen, whitened) + product(kept, later.shift),
        product(kept, later.spread),
    )
    return Later(shift, gram_schmidt(jnp.hstack([common, unseen]))), common


def _rotate(later: Later, record: Record) -> tuple[Later, Moments]:
    L = record.update.cov.root
    root, cross_cov = product(L, later.spread), None
    earlier, common = rotate_back(later, record.update.rotation, record.whitened)
    if later.shared is not None:
        cross_cov = product(later.shared, adjoint(L))
        earlier = earlier._replace(shared=product(root, adjoint(common)))
    return earlier, (record.estimate.mean + product(L, later.shift), gram(root), cross_cov)


def _adjoint_back(later: Scores, record: Record, cross: bool) -> tuple[Scores, Moments]:
    """The same moments by the Bryson-Frazier recursion: less accurate, but smooth everywhere."""
    F, H, P, cross_cov = record.F, record.H, record.estimate.cov, None
    score, information = product(adjoint(F), later[0]), product(adjoint(F), later[1], F)
    if cross:
        cross_cov = product(F - product(record.following.cov, later[1], F), P)
    smoothed = record.estimate.mean + product(P, score), P - product(P, information, P), cross_cov
    keep = adjoint(jnp.eye(len(P), dtype=P.dtype) - product(record.update.gain, H))
    seen = adjoint(product(record.update.whitener, H))
    score = product(seen, record.whitened) + product(keep, score)
    return (score, gram(seen) + product(keep, information, adjoint(keep))), smoothed


def smooth(
    records: Record, derivatives: bool, cross: bool = False, end: tuple[Later, Scores] | None = None
) -> Smoothed:
    """A posterior's smoothed fields. ``end`` is what any later outputs say of the last state."""
    zero = jnp.zeros(records.estimate.mean.shape[1:], records.estimate.mean.dtype)
    identity = jnp.eye(len(zero), dtype=zero.dtype)
    later, scores = end or (Later(zero, identity), (zero, 0 * identity))
    later = later._replace(shared=0 * identity if cross else None)
    _, values = lax.scan(_rotate, *lax.stop_gradient((later, records)), reverse=True)
    if derivatives:
        records = records._replace(F=records.F.at[-1].set(identity)) if end else records
        step = functools.partial(_adjoint_back, cross=cross)
        _, slopes = lax.scan(step, scores, records, reverse=True)
        values = jax.tree.map(lambda value, slope: value + slope_of(slope), values, slopes)
    mean, cov, cross_cov = values
    return {"mean": mean, "cov": cov, "cross_cov": None if cross_cov is None else cross_cov[:-1]}


def forward_and_back(
    model: GaussianModel,
    state: KalmanState,
    *series: Array | None,
    cross: bool = False,
    wanted: Sequence[str] = (),
    **options: Any,
) -> tuple[Posterior, Record]:
    wanted = Record._fields if options["derivatives"] else (*wanted, "update", "whitened")
    size = len(model.initial_mean)
    filtered, records = forward(model, state, *series, **options, wanted=wanted, tracked=size)
    return filtered.replace(**smooth(records, options["derivatives"], cross)), records
