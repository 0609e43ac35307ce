"""The default regularization of RLS: a ridge that steadies the start, and goes if it does harm.

A ridge that follows the first row keeps the first weights small, but swamps a column in smaller
units, or the difference between two similar columns. One row cannot tell those from chance. So
once there are enough rows, one column is reviewed at each step. If the ridge outweighs the data
anywhere, it is taken out of each column in turn, as a row of negative weight, which leaves least
squares. Reviews end when every column has passed, and cost little after that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import divide, energy, power, sqrt
from jaxasp._core.equation import correct, matmul
from jaxasp._filters.contract.base import FilterState
from jaxasp._filters.least_squares.inverse_root import RELATIVE_RIDGE, Ridge
from jaxasp._filters.numerics.limits import faintest

# These are empirical.
_SMALL_ENTRY = 1e-4  # an entry below this share of a short row is seldom so by chance
_SHORT_ROW = 8
_SPARE_ROWS = 2  # with fewer rows than this beyond the unknowns, a fit is often ill-conditioned
_HARMFUL = 100 * RELATIVE_RIDGE  # a ridge that counts for this share of a row is no longer slight
_ROUNDING = 1e3  # epsilons that may have gathered in P
_LEAST = 16  # epsilons of a column's power that stay, for columns that depend on others
_CREST = 1e3  # a peak more than this many times a later power is taken for a click


def tend(state: FilterState, row: Array) -> FilterState:
    """Whatever the ridge needs before this row. Most rows need nothing, and take no branch."""
    _, _, level, ridge = state.memory
    heard = power(row) > faintest(row)
    new = heard & (level <= 0)
    # Counting starts again with each new column, whose first rows are ill-conditioned too.
    turn = jnp.where(jnp.any(new), -(row.size + _SPARE_ROWS), ridge.turn + jnp.any(heard))
    ridge = ridge._replace(turn=turn, last=jnp.where(turn < 0, row.size - 1, ridge.last))
    state = state._replace(memory=state.memory._replace(ridge=ridge))
    due = jnp.any(new) | (jnp.any(heard) & (turn >= 0) & (turn <= ridge.last))
    return lax.cond(due, lambda s: _review(_admit(s, row, new), row), lambda s: s, state)


def _admit(state: FilterState, row: Array, new: Array) -> FilterState:
    """Lower the ridge of columns that are first heard in this row, where it is far too large."""
    root, probe, level, ridge = state.memory
    usual = RELATIVE_RIDGE * energy(row)
    strength, own = jnp.where(level == 0, usual, ridge.strength), _first_strengths(row, usual)
    lowered = new & (own < strength)
    factor = jnp.sqrt(jnp.where(lowered, strength, 1)) * lax.rsqrt(jnp.where(lowered, own, 1))
    ridge = ridge._replace(strength=jnp.where(lowered, own, strength))
    memory = state.memory._replace(root=factor[:, None] * root, probe=factor * probe, ridge=ridge)
    return FilterState(state.weights, memory)


def _first_strengths(row: Array, usual: Array) -> Array:
    """Under the ``usual`` ridge, rounding would lose the first rows of a far smaller column.

    So it starts with less. Still less would give it a huge weight, and a burst of error if it was
    small only by chance.
    """
    share = divide(sqrt(power(row)), sqrt(energy(row)))
    # A long row has more chances. Only float64 has the digits to leave those to the review.
    stricter = min(1, _SHORT_ROW / row.size) ** 2 if jnp.finfo(row.dtype).bits == 64 else 1
    small = share < _SMALL_ENTRY * stricter
    return jnp.maximum(usual * jnp.where(small, share, 1), faintest(row))


class _Column(NamedTuple):
    """The column under review."""

    strength: Array  # of its ridge
    peak: Array  # its recent peak of power
    least: Array  # the ridge that must stay
    direction: Array  # its column of P
    variance: Array  # its diagonal entry of P


def _review(state: FilterState, row: Array) -> FilterState:
    """Check the ridge of one column, and take it out if any has proved harmful."""
    root, probe, level, ridge = state.memory
    size = len(root)
    chosen = (jnp.arange(size) == ridge.turn % size) & (ridge.turn >= 0) & (level > 0)

    def pick(values: Array) -> Array:
        return jnp.sum(jnp.where(chosen, values, 0))

    f = matmul(chosen.astype(root.dtype), root)
    least = _least_strength(pick(level), pick(power(row)))
    column = _Column(pick(ridge.strength), pick(level), least, matmul(root, f.conj()), energy(f))
    harmful, unfinished = _judge(column, ridge)
    gain, growth, strength = _take_out(column, harmful)

    ridge = ridge._replace(
        strength=jnp.where(chosen, strength, ridge.strength),
        last=jnp.where(unfinished, ridge.turn + size, ridge.last),
        harmful=harmful,
    )
    memory = state.memory._replace(
        root=root + growth[:, None] * f, probe=probe + growth * pick(probe), ridge=ridge
    )
    return FilterState(correct(state.weights, gain, pick(ridge.centre - state.weights)), memory)


def _least_strength(peak: Array, latest: Array) -> Array:
    """With no ridge at all, ``P`` is infinite for a column that depends on others."""
    # One loud row, such as a click at the start, must not pass for the column's usual power.
    usual = jnp.where(latest > faintest(latest), jnp.minimum(peak, _CREST * latest), peak)
    return _LEAST * _epsilon(peak) * usual


def _judge(column: _Column, ridge: Ridge) -> tuple[Array, Array]:
    """Whether the ridge bends the weights, and whether this column needs another review."""
    share = column.strength * column.variance  # the ridge's, of all that is known of this weight
    # What competes with no data does no harm: among dependent columns, it picks the least norm.
    competing = share - energy(sqrt(ridge.strength) * (sqrt(column.strength) * column.direction))
    slight = _HARMFUL / (jnp.maximum(ridge.turn, 0) + _SPARE_ROWS + 1).astype(share.dtype)
    bends = competing > jnp.maximum(slight, _ROUNDING * _epsilon(share))
    swamps = column.strength > _HARMFUL * len(ridge.strength) * column.peak
    harmful = ridge.harmful | swamps | bends
    return harmful, (column.strength > 2 * column.least) & (harmful | (share > slight))


def _take_out(column: _Column, harmful: Array) -> tuple[Array, Array, Array]:
    """Absorb a row of negative weight: its gain, what it adds to ``S``, and the ridge left."""
    removed = jnp.where(harmful, jnp.maximum(column.strength - column.least, 0), 0)
    left = 1 - removed * column.variance  # the share of what is known that stays

    # Where rounding hides the data under the ridge, forget both, and count what is left as ridge.
    rounding = _ROUNDING * _epsilon(left)
    hidden = left < rounding
    left = jnp.where(hidden, rounding, left)
    removed = jnp.where(hidden, divide(1 - left, column.variance), removed)
    strength = jnp.where(hidden, divide(left, column.variance), column.strength - removed)

    gain = column.direction * jnp.where(hidden, 0, -removed / left)
    return gain, column.direction * (removed / (left + jnp.sqrt(left))), strength


def _epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
