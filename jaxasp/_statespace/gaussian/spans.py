"""What a stretch of a linear series says, in a form that joins associatively.

Given the state ``x`` just before it, a span has a Gaussian for its last state, and a likelihood for
its observations. Both are affine in ``x``, so they are linear in ``(x, 1)``.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from jaxasp._core.pytree import select
from jaxasp._statespace.covariances.differentiable import (
    Conditioned,
    Covariance,
    add,
    read_triangle,
)
from jaxasp._statespace.covariances.roots import adjoint, gram, product
from jaxasp._statespace.covariances.slope import slope_of
from jaxasp._statespace.covariances.triangular import householder
from jaxasp._statespace.covariances.update import careful_root
from jaxasp._statespace.gaussian.recursion import Record

T = TypeVar("T")


class Span(NamedTuple):
    mean: Array  # (n, n + 1): times (x, 1)
    cov: Covariance
    evidence: Covariance  # its root Z is (n + 1, n): it is as if Zᴴ (x, 1) + N(0, I) were seen as 0


def _evidence(rows: Array, matrix: Array) -> Covariance:
    """The last column of the triangle would hold only a misfit, which no ``x`` changes."""
    return Covariance(householder(stop_gradient(adjoint(rows)))[:, :-1], slope_of(matrix))


def span_of(records: Record, is_first: Array) -> Span:
    """From a filter that took ``x`` to be exactly 0. The first span owes it nothing."""

    def follow(reach: Array, record: Record) -> tuple[Array, tuple[Array, Array]]:
        seen = product(record.H, reach)
        row = jnp.column_stack([product(record.update.whitener, seen), -record.whitened])
        reach -= product(record.update.gain, seen)
        return product(record.F, reach), (reach, row)

    last = jax.tree.map(lambda field: field[-1], records)
    identity = jnp.eye(len(last.F), dtype=last.F.dtype)
    reaches, rows = lax.scan(follow, jnp.where(is_first, 0, identity), records)[1]
    rows = rows.reshape(-1, len(identity) + 1)
    evidence = _evidence(rows, gram(adjoint(rows)))
    return Span(jnp.column_stack([reaches[-1], last.estimate.mean]), last.update.cov, evidence)


def weigh(cov: Covariance, evidence: Covariance, tracked: int = 0) -> tuple[Conditioned, Array]:
    """Condition on some evidence. Also ``(I + P J)⁻¹`` with its derivatives, for ``J = Z Zᴴ``."""
    size, rows = len(cov.root), adjoint(evidence.root[:-1])
    identity = jnp.eye(size, dtype=rows.dtype)
    lower = careful_root(cov.root, rows, identity, jnp.ones(size, bool), tracked, False)
    update = read_triangle(lower, size, size)
    keep = identity - product(update.gain, rows)
    change = product(keep, slope_of(product(cov.matrix, evidence.matrix[:-1, :-1])))
    return update, keep + slope_of(jnp.linalg.solve(identity + change, keep))


def join(first: Span, second: Span) -> Span:
    update, keep = weigh(first.cov, second.evidence)
    one = jnp.eye(1, first.mean.shape[1], len(keep), dtype=keep.dtype)
    before, F, J = jnp.vstack([first.mean, one]), second.mean[:, :-1], second.evidence.matrix
    misfit = product(adjoint(second.evidence.root), stop_gradient(before))

    P = product(keep, first.cov.matrix)
    middle = stop_gradient(first.mean) - product(update.gain, misfit)
    middle += slope_of(first.mean - product(P, J[:-1], before))
    middle = jnp.vstack([middle, one])
    cov = add(second.cov, product(F, update.cov.root), product(F, P, adjoint(F)))
    rows = jnp.vstack([adjoint(first.evidence.root), product(update.whitener, misfit)])
    evidence = _evidence(rows, first.evidence.matrix + product(adjoint(before), J, middle))
    return Span(product(second.mean, middle), cov, evidence)


def accumulate(join: Callable[[T, T], T], items: T, *, reverse: bool = False) -> T:
    """Each item joined with all before it, or after it: Hillis and Steele's associative scan.

    Its rounds are a loop, so the time to compile does not grow with the series.
    """
    count = len(jax.tree.leaves(items)[0])

    def double(items: T, distance: Array) -> tuple[T, None]:
        places = jnp.arange(count) + (distance if reverse else -distance)
        others = jax.tree.map(lambda field: field.take(places, axis=0, mode="clip"), items)
        joined = jax.vmap(join)(*((items, others) if reverse else (others, items)))
        return jax.vmap(select)((places >= 0) & (places < count), joined, items), None

    return lax.scan(double, items, 2 ** jnp.arange(max(count - 1, 0).bit_length()))[0]
