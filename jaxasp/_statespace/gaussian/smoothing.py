"""The Rauch-Tung-Striebel smoother, in a form that inverts no covariance.

Write the filtered state as ``x[t] = mean[t] + L[t] z[t]``, with ``z[t]`` white. The filter's
triangularisation is a rotation that gives ``z[t−1]`` in terms of the whitened innovation at ``t``,
``z[t]``, and a remainder that no later observation sees. The backward pass applies those
rotations. It cannot amplify an error, and a singular prediction needs no special case.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._execution.slope import slope_of
from jaxasp._statespace.covariances.roots import adjoint, gram, product
from jaxasp._statespace.covariances.triangular import gram_schmidt
from jaxasp._statespace.gaussian.recursion import Posterior, Record, forward
from jaxasp._statespace.models.additive import GaussianModel

Moments = tuple[Array, Array]


def _rotate_back(later: Moments, record: Record) -> tuple[Moments, Moments]:
    """``later`` is the mean and root of ``z[t]`` given every observation."""
    shift, spread = later
    L, outputs = record.update.cov.root, len(record.whitened)
    smoothed = record.estimate.mean + product(L, shift), gram(product(L, spread))
    seen, kept, unseen = jnp.split(record.update.rotation, [outputs, outputs + len(L)], axis=1)
    shift = product(seen, record.whitened) + product(kept, shift)
    return (shift, gram_schmidt(jnp.hstack([product(kept, spread), unseen]))), smoothed


def _adjoint_back(later: Moments, record: Record) -> tuple[Moments, Moments]:
    """The same moments by the Bryson-Frazier recursion: less accurate, but smooth everywhere."""
    F, H, P = record.F, record.H, record.estimate.cov
    score, information = product(adjoint(F), later[0]), product(adjoint(F), later[1], F)
    smoothed = record.estimate.mean + product(P, score), P - product(P, information, P)
    keep = adjoint(jnp.eye(len(P), dtype=P.dtype) - product(record.update.gain, H))
    seen = adjoint(product(record.update.whitener, H))
    score = product(seen, record.whitened) + product(keep, score)
    return (score, gram(seen) + product(keep, information, adjoint(keep))), smoothed


def smooth_series(model: GaussianModel, *arguments: Any, **options: Any) -> Posterior:
    zero = jnp.zeros_like(model.initial_mean)
    identity = jnp.eye(len(zero), dtype=zero.dtype)
    filtered, records = forward(model, *arguments, **options, tracked=len(zero))
    _, values = lax.scan(_rotate_back, (zero, identity), lax.stop_gradient(records), reverse=True)
    if not options["derivatives"]:
        return filtered.replace(mean=values[0], cov=values[1])
    _, slopes = lax.scan(_adjoint_back, (zero, 0 * identity), records, reverse=True)
    mean, cov = (value + slope_of(slope) for value, slope in zip(values, slopes, strict=True))
    return filtered.replace(mean=mean, cov=cov)
