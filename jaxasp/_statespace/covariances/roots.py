"""Square roots of small matrices, singular ones included.

LAPACK's Cholesky factorisation fails on a singular matrix, and a call to it inside a loop costs
more than a small filter's whole step. These use plain arithmetic, which compiles into the loop.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import divide, power
from jaxasp._core.equation import matmul

SMALL = 16  # empirical: above this size, loops and library products win
_CANCELLED = 0.75  # empirical: a sum that has lost this share of its digits counts as zero
_VARIANCE_ERROR = 4  # empirical: the relative error of a given variance, in epsilons
_UNEXPLAINED = 0.01  # empirical: a correlation left beyond this means a negative variance


def adjoint(matrix: Array) -> Array:
    return matrix.conj().mT


def product(first: Array, *others: Array) -> Array:
    """Multiply matrices from the left. The last may be a vector."""
    for other in others:
        if max(*first.shape, *other.shape) > SMALL:
            first = matmul(first, other)
        elif other.ndim == 1:  # a sum of products fuses with its neighbours; a dot does not
            first = jnp.sum(first * other[None], axis=1)
        else:
            first = jnp.sum(first[:, :, None] * other[None], axis=1)
    return first


def gram(root: Array) -> Array:
    """``L Lᴴ``."""
    return product(root, adjoint(root))


def diagonal(square: Array) -> Array:
    """The real diagonal, by a mask, which vectorises where a gather does not."""
    return jnp.sum(jnp.where(jnp.eye(len(square), dtype=bool), square.real, 0), axis=1)


def entry(array: Array, index: int | Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def magnitude(array: Array) -> Array:
    """``|array|`` to within √2, with no square that could underflow."""
    return abs(array.real) + abs(array.imag) if jnp.iscomplexobj(array) else abs(array)


def largest(array: Array) -> Array:
    """The largest `magnitude` in each row."""
    return jnp.max(magnitude(array), axis=-1)


def rounding(terms: Array) -> Array:
    """The size below which a sum of terms of this size may be nothing but rounding error."""
    return float(jnp.finfo(terms.dtype).eps) ** _CANCELLED * terms


def drop_rounding(total: Array, terms: Array) -> Array:
    """Zero where a sum has cancelled to `rounding`. Derivatives are kept.

    What rounding leaves of a vague prior would pass for information beside a precise sensor.
    """
    return total - lax.stop_gradient(jnp.where(magnitude(total) < rounding(terms), total, 0))


def clean_product(left: Array, right: Array) -> Array:
    """``left @ right``, with exact zeros where it cancels."""
    return drop_rounding(product(left, right), product(magnitude(left), magnitude(right)))


def invert_lower(lower: Array) -> Array:
    """Invert a triangular root by substitution. A zero pivot gives a zero row and column."""

    def substitute(inverse: Array, pivot: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, unit, scale = pivot
        solved = (unit - product(inverse.T, row)) * scale
        return inverse + unit[:, None] * solved[None], None

    pivots = (lower, jnp.eye(len(lower), dtype=lower.dtype), divide(1, diagonal(lower)))
    return lax.scan(substitute, jnp.zeros_like(lower), pivots, unroll=len(lower) <= 4)[0]


def square_root(matrix: Array) -> Array:
    """A square ``L`` with ``L Lᴴ = matrix``, or NaN if that is not positive semidefinite.

    This is Cholesky's method. Each pivot is the variable with the largest share of its variance
    still unexplained, so the rank that it finds does not depend on the variables' units.
    """
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    variances = lax.stop_gradient(jnp.abs(diagonal(matrix)))
    units = jnp.sqrt(jnp.where(variances == 0, 1, variances))
    correlations = matrix / units[:, None] / units[None]  # whose remainders cannot underflow

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, errors = carry
        shares = jnp.where(diagonal(rest) <= errors, 0, divide(diagonal(rest), whole))
        pivot = jnp.argmax(shares)
        row, spent = entry(rest, pivot).conj(), entry(shares, pivot) == 0
        scale = jnp.where(spent, 0, 1 / jnp.sqrt(jnp.where(spent, 1, entry(row, pivot).real)))
        column = row * scale
        errors += lax.stop_gradient(power(column * scale)) * entry(errors, pivot)
        return (rest - column[:, None] * column.conj()[None], errors), column

    # The root of a rounding error would be a real noise, far above the root's own rounding.
    whole, errors = jnp.abs(diagonal(correlations)), jnp.full(size, _VARIANCE_ERROR * eps)
    (rest, _), columns = lax.scan(eliminate, (correlations, errors), length=size)
    slack = jnp.sqrt(variances + eps * jnp.max(variances)) / units
    explained = jnp.all(jnp.abs(rest) <= _UNEXPLAINED * slack[:, None] * slack[None])
    return jnp.where(explained, units[:, None] * columns.T, jnp.nan)
