"""Least squares for unknowns ``δ`` that have no prior, from rows that arrive in turn.

The *evidence* is a `Covariance` whose root ``Z`` holds those rows: it is as if ``Zᴴ (δ, 1)`` plus
white noise had been seen to be zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxasp._core.arrays import divide, power
from jaxasp._statespace.covariances.differentiable import Covariance, add, rewhiten
from jaxasp._statespace.covariances.roots import (
    adjoint,
    diagonal,
    gram,
    invert_lower,
    largest,
    magnitude,
    product,
)
from jaxasp._statespace.covariances.slope import slope_of
from jaxasp._statespace.covariances.triangular import householder


class Fit(NamedTuple):
    mean: Array
    root: Array  # of the covariance
    log_volume: Array  # of that, over the directions that are fitted
    misfit: Array  # what the rows could still lose in other directions; it has all the slopes
    lost: Array  # columns along which rounding has hidden what the rows say


def with_rows(evidence: Covariance, rows: Array) -> tuple[Covariance, Array]:
    """The evidence with more rows, and the squared residual that they add."""
    root, slope = add(evidence, adjoint(rows))
    is_last = jnp.arange(len(root)) == len(root) - 1
    return Covariance(jnp.where(is_last[None], 0, root), slope), power(root[-1, -1])


def fit(evidence: Covariance, seen: Array) -> Fit:
    """The solution within the span of ``seen``, whose columns are orthonormal or zero."""
    Z = evidence.root
    lower = householder(jnp.vstack([product(adjoint(seen), Z[:-1]), Z[-1:]]))
    inverse = invert_lower(lower[:-1, :-1])
    root, scales = product(seen, adjoint(inverse)), diagonal(inverse)
    found = Fit(
        -product(root, lower[-1, :-1].conj()),
        root,
        jnp.sum(jnp.log(jnp.where(scales == 0, 1, scales))),
        power(lower[-1, -1]),
        jnp.where(scales[None] == 0, seen, 0),
    )
    return found if evidence.slope is None else _with_slopes(found, evidence, seen, inverse)


def _with_slopes(found: Fit, evidence: Covariance, seen: Array, inverse: Array) -> Fit:
    """They hold while the rank stays the same."""
    J, G = evidence.matrix, evidence.matrix[:-1, :-1]
    identity = jnp.eye(len(G), dtype=G.dtype)

    def whitener(columns: Array, metric: Array) -> Array:
        return rewhiten(slope_of(product(adjoint(columns), metric, columns)), identity)

    # What is seen turns with the rows, unless that is everything.
    root = product(found.root, adjoint(whitener(found.root, G)))
    seen += slope_of(product(identity - gram(seen), G, root, product(adjoint(root), seen)))
    root = product(seen, adjoint(whitener(seen, identity)), adjoint(inverse))
    change = whitener(root, G)
    root = product(root, adjoint(change))
    mean = found.mean - slope_of(product(root, product(adjoint(root), J[:-1, -1])))
    point = jnp.append(mean, 1)
    return found._replace(
        mean=mean,
        root=found.root + slope_of(root),
        log_volume=found.log_volume + jnp.sum(jnp.log(diagonal(change))),
        misfit=found.misfit + slope_of(jnp.sum(point.conj() * product(J, point)).real),
    )


def unknown_part(reach: Array, unseen: Array) -> Array:
    """The direction in which each row of ``reach`` depends on the ``unseen`` columns, or zeros."""
    reach, unseen = stop_gradient((reach, unseen))
    part, terms = product(reach, unseen), product(magnitude(reach), magnitude(unseen))
    part = jnp.where(magnitude(part) > jnp.finfo(part.dtype).eps ** 0.5 * terms, part, 0)
    return divide(part, largest(part)[:, None])


def unbounded(cov: Array, left: Array, right: Array) -> Array:
    """The limit of ``cov + κ left rightᴴ``, for two of `unknown_part`: ±∞ wherever κ has a term."""
    growth = unknown_part(left, adjoint(right))
    return jnp.where(growth == 0, cov, jnp.copysign(jnp.inf, growth.real).astype(cov.dtype))
