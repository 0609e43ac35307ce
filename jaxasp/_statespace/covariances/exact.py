"""Outputs with no noise: which of them are known already, and how they stay known.

Once ``C x`` has been seen exactly, ``C L`` is zero for the covariance's root ``L``, but only to
within rounding. A filter that took that remainder for a variance would divide by it. So it is
recognised by the size of the terms that cancelled, and removed before it can build up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import EitherArray
from jaxasp._core.pytree import is_concrete
from jaxasp._statespace.covariances.roots import (
    clean_product,
    diagonal,
    drop_rounding,
    entry,
    invert_lower,
    largest,
    magnitude,
    product,
    rounding,
)
from jaxasp._statespace.covariances.triangular import reveal_rank

_Rows = tuple[Array, Array]  # rows, and the size of the terms that each entry was summed from


class Constraints(NamedTuple):
    known: Array  # (m,): whether the prior and the outputs before it fix an output
    substitution: Array  # (n, n): writes each state that the constraints fix in terms of the rest


def may_be_exact(noise: EitherArray) -> bool:
    """False if this covariance is plainly nonsingular, so that none of this need be compiled."""
    return not is_concrete(noise) or is_nearly_singular(noise, np.finfo(noise.dtype).eps ** 0.5)


def is_nearly_singular(cov: EitherArray, share: float | np.floating) -> bool:
    """Whether it is singular once each variance has lost this share."""
    cov = np.asarray(cov)
    try:
        np.linalg.cholesky(cov - np.eye(cov.shape[-1]) * (share * cov + np.finfo(cov.dtype).tiny))
    except np.linalg.LinAlgError:
        return True
    return False


def constraints(root: Array, A: Array, noise: Array, observed: Array) -> Constraints:
    """What ``A x`` fixes exactly, given the roots of the prior and of the noise."""
    # Take from each output whatever noise it shares with those before it. None may be left.
    lower = reveal_rank(jnp.where(observed[:, None], noise, 0), largest(noise))
    exact = diagonal(lower) == 0
    unmix = jnp.eye(len(A), dtype=A.dtype) - product(lower, invert_lower(lower))
    rows, terms = clean_product(unmix, A), product(magnitude(unmix), magnitude(A))

    # An exact output that is missing tells nothing, but what is known of it must stay known.
    still_known = (largest(noise) == 0) & (largest(_spread(rows, terms, root)[0]) == 0)
    rows = jnp.where(jnp.where(observed, exact, still_known)[:, None], rows, 0)

    rows, terms, substitution = _eliminate(rows, terms, largest(root))
    return Constraints(
        exact & (diagonal(reveal_rank(*_spread(rows, terms, root))) == 0), substitution
    )


def _spread(rows: Array, terms: Array, root: Array) -> tuple[Array, Array]:
    """``rows @ root`` without its rounding, and the size of the terms in each row that is left.

    The root's halves, carried forward and newly added, are judged apart: a vague prior must not
    hide a small process noise.
    """
    halves = product(rows, root).reshape(len(rows), 2, -1)
    sizes = largest(product(terms, magnitude(root)).reshape(halves.shape))
    real = largest(halves) > rounding(sizes)
    spread = jnp.where(real[..., None], halves, 0).reshape(len(rows), -1)
    return spread, largest(jnp.where(real, sizes, 0))


def _eliminate(rows: Array, terms: Array, deviations: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination that solves each row for the state that contributes most to it.

    Returns each row less those before it, the sizes of its terms, and the substitution.
    """
    count, size = rows.shape

    def solve(carry: _Rows, position: Array) -> tuple[_Rows, _Rows]:
        rows, terms = carry
        terms = jnp.where(rows == 0, 0, terms)
        row, own = entry(rows, position), entry(terms, position)
        shares = magnitude(row) * deviations
        pivot, solvable = jnp.argmax(shares), jnp.max(shares) > 0
        lead = jnp.where(solvable, entry(row, pivot), 1)
        factors = jnp.where(solvable, entry(rows, pivot, axis=1) / lead, 0)
        terms = jnp.maximum(terms, magnitude(factors)[:, None] * own[None])
        return (drop_rounding(rows - factors[:, None] * row[None], terms), terms), (row, own)

    # Put through the same steps, the identity turns into the substitution.
    identity = jnp.eye(size, dtype=rows.dtype)
    start = jnp.vstack([rows, identity]), jnp.vstack([terms, identity.real])
    (rest, _), (rows, terms) = lax.scan(solve, start, jnp.arange(count))
    return rows, terms, rest[count:]
