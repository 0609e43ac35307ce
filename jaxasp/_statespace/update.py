"""The measurement update of a covariance's root, by one triangularisation::

    [ √N   A L ]      [ √S     0   0 ]
    [ 0    L   ]  →   [ K √S   L⁺  0 ]
    [ 0    I 0 ]      [ rotation     ]

The last rows follow some of the prior's whitened coordinates, for a smoother. Each step is tried
the quick way, and done again with care if that lost too many digits.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._statespace.exact import constraints
from jaxasp._statespace.flags import all_set
from jaxasp._statespace.roots import clean_product, diagonal, largest, magnitude, product
from jaxasp._statespace.triangular import gram_schmidt, householder

_DIGITS_SPARED = 0.4  # empirical: the share of its digits that a pivot may lose in the quick way


def update_root(
    root: Array, A: Array, noise: Array, observed: Array, tracked: int, transformed: bool
) -> Array:
    """The triangle on the right. ``transformed`` says whether there may be a ``vmap`` outside."""
    rows = _stack(root, product(A, root), noise, observed, tracked)
    quick = gram_schmidt(rows)
    sound = _is_sound(diagonal(quick), rows, A, observed)
    return lax.cond(
        all_set(sound) if transformed else sound,
        lambda: quick,
        lambda: _with_care(root, A, noise, observed, tracked),
    )


def _stack(root: Array, seen: Array, noise: Array, used: Array, tracked: int) -> Array:
    """The array on the left. An output that is not used becomes the equation 0 = 0."""
    outputs = jnp.where(used[:, None], jnp.hstack([noise, seen]), 0)
    states = jnp.vstack([root, jnp.eye(tracked, root.shape[1], dtype=root.dtype)])
    return jnp.vstack([outputs, jnp.pad(states, ((0, 0), (noise.shape[1], 0)))])


def _is_sound(pivots: Array, rows: Array, A: Array, observed: Array) -> Array:
    """Whether no pivot is far smaller than the terms that it came from, or has underflowed."""
    outputs, size = A.shape
    share = float(jnp.finfo(pivots.dtype).eps) ** _DIGITS_SPARED
    noises, states = largest(rows[:outputs, :outputs]), largest(rows[outputs : outputs + size])
    least = share * jnp.where(observed, noises + product(magnitude(A), states), 0)

    # An exact output leaves a pivot of zero by right. While the process noise reaches the output
    # again at each step, as in an ARMA model, the rounding there does no harm.
    renewed = jnp.where(noises == 0, largest(rows[:outputs, -size:]), noises) >= least
    harmless = jnp.any(observed & (noises == 0)) & jnp.all(renewed)
    harmless &= jnp.all((states == 0) | (share * states > jnp.finfo(pivots.dtype).tiny ** 0.4))
    states_sound = harmless | jnp.all(pivots[outputs : outputs + size] >= share * states)
    return jnp.all(pivots[:outputs] >= least) & states_sound


def _with_care(root: Array, A: Array, noise: Array, observed: Array, tracked: int) -> Array:
    outputs, size = A.shape
    known, substitution = constraints(root, A, noise, observed)
    lower = householder(_stack(root, clean_product(A, root), noise, observed & ~known, tracked))
    posterior = clean_product(substitution, lower[outputs:, outputs:][:size, :size])
    return lax.dynamic_update_slice(lower, posterior, (outputs, outputs))
