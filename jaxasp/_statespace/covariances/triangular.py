"""The lower triangular ``L`` with ``L Lᴴ = rows rowsᴴ``, in a quick way and a careful one."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, power
from jaxasp._statespace.covariances.roots import (
    SMALL,
    drop_rounding,
    entry,
    magnitude,
    product,
    rounding,
)


def gram_schmidt(rows: Array) -> Array:
    """The quick way. Its error is relative to each row's length, and so may swamp a small pivot.

    A row that is zero, or too short to square, gets a zero column.
    """
    limits = jnp.finfo(rows.dtype)

    def eliminate(rows: Array, position: int | Array) -> tuple[Array, Array]:
        row = entry(rows, position)
        overlaps = product(rows, row.conj())
        square = entry(overlaps, position).real
        underflows = square <= limits.tiny / limits.eps
        scale = jnp.where(underflows, 0, 1 / jnp.sqrt(jnp.where(underflows, 1, square)))
        column = overlaps * scale
        return rows - (column * scale)[:, None] * row[None], column

    if len(rows) > SMALL:
        return jnp.tril(lax.scan(eliminate, rows, jnp.arange(len(rows)))[1].T)
    columns = []
    for done in range(len(rows)):  # unrolled, so that finished rows can leave the array
        rest, column = eliminate(rows, 0)
        rows = rest[1:]
        columns.append(jnp.pad(column, (done, 0)))
    return jnp.stack(columns, axis=1)


def householder(rows: Array) -> Array:
    """The careful way, in which each column stays accurate at its own scale, however small."""
    _, columns = lax.scan(lambda rest, i: _reflect(rest, i, 0), rows, jnp.arange(len(rows)))
    return jnp.tril(columns.T)


def reveal_rank(rows: Array, terms: Array) -> Array:
    """`householder`, with a zero column for each row that depends on those above it.

    That is judged to within rounding, for rows made from ``terms`` of these sizes, one a row.
    """

    def eliminate(carry: tuple[Array, Array], position: Array) -> tuple[tuple[Array, Array], Array]:
        rows, errors = carry
        error = entry(errors, position)
        rows, column = _reflect(rows, position, error)
        shares = lax.stop_gradient(magnitude(column))  # of this row, and so of its error
        return (rows, jnp.maximum(errors, shares * divide(error, entry(shares, position)))), column

    start = rows, rounding(lax.stop_gradient(terms))
    return jnp.tril(lax.scan(eliminate, start, jnp.arange(len(rows)))[1].T)


def reveal_leading(rows: Array, terms: Array, count: int) -> tuple[Array, Array]:
    """The first ``count`` columns of `reveal_rank`, and what they leave of the rows.

    Here each entry has its own ``terms``, so the columns may be in any units too.
    """

    def eliminate(carry: tuple[Array, Array], position: Array) -> tuple[tuple[Array, Array], Array]:
        rows, terms = carry
        terms = jnp.where(rows == 0, 0, terms)
        rows, column = _reflect(rows, position, 0)
        shares = divide(magnitude(column), entry(magnitude(column), position))
        terms = jnp.maximum(terms, shares[:, None] * entry(terms, position)[None])
        return (drop_rounding(rows, terms), terms), column

    (rest, _), columns = lax.scan(eliminate, (rows, terms), jnp.arange(count))
    return columns.T, rest


def _reflect(rows: Array, position: Array, floor: ArrayLike) -> tuple[Array, Array]:
    """Reflect one row onto its largest entry. Return the other columns, and that column.

    Choosing the largest keeps its rounding error out of the small columns. A row with no entry
    above the floor changes nothing.
    """
    row = entry(rows, position)
    sizes = lax.stop_gradient(magnitude(row))
    peak, pivot = jnp.max(sizes), jnp.argmax(sizes)
    empty = peak <= floor
    row = jnp.where(empty, 0, row / jnp.where(empty, 1, peak))  # so that no square underflows
    lead = entry(row, pivot)
    length, height = jnp.sqrt(energy(row) + empty), jnp.sqrt(power(lead) + empty)
    column = product(rows, row.conj()) / length
    along = (column + entry(rows, pivot, axis=1) * (lead.conj() / height)) / (length + height)
    rest = drop_rounding(rows - along[:, None] * row[None], magnitude(rows))
    spent = (jnp.arange(len(row)) == pivot) & ~empty
    return jnp.where(spent[None], 0, rest), column
