"""Reduced-rank recursive least squares (Anjum 2015, §11.1)."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, epsilon, larger, power, sqrt
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct, matmul, residual
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.least_squares import floor
from jaxasp._filters.least_squares.wiener import check_truncation
from jaxasp._filters.numerics.pseudoinverse import (
    pseudoinverse,
    pseudoinverse_and_null_space,
    truncates,
)
from jaxasp._filters.numerics.running_sum import RunningSum

# These are empirical.
_FADED = 3  # a column's power counts down to this power of epsilon, times the largest
_MARGIN = 64  # normal equations lose their digits this many times before the floor


class _Memory(NamedTuple):
    gram: RunningSum
    peak: Array  # the most that its trace has been
    initial: Array
    owed: Array  # Aᴴ(b − A x), which is not zero where rounding has dropped a direction
    pull: Array  # what the last step added to the weights, beside the gain's correction

    def from_version(self, version: int, stored: Iterator[Array]) -> "_Memory":
        """Earlier versions had the sum alone, so nothing can pull toward the first weights."""
        gram = self.gram.from_version(version, stored)
        return self._replace(gram=gram, peak=self.peak + jnp.finfo(self.peak.dtype).max)

    def is_unresolved(self) -> Array:
        norms = jnp.sqrt(jnp.diagonal(self.gram.total, axis1=-2, axis2=-1).real)
        scaled = self.gram.total / (norms[..., None] * norms[..., None, :])
        values = jnp.linalg.eigvalsh(scaled)
        largest = (_MARGIN + values.shape[-1]) * values[..., -1:]
        is_cut = floor.is_past_the_floor(largest, 1 / abs(values))
        return is_cut | ~_is_audible(self.gram.total).all(axis=-1)


class ReducedRankRLS(Filter, cost="cubic"):
    """RLS with a pseudoinverse: ``x ← x + (AᴴA)⁺ a* (b − a·x)`` (Anjum 2015, Eq. 59).

    From zero weights it gives the minimum-norm least-squares solution at every step, and
    ``fit.unresolved`` says whether there are others. With a rank or a threshold the result differs
    from the truncated batch solution of ``least_squares``, since past steps used past subspaces. It
    is stable for ``0 < λ ≤ 1``. A step costs O(n³).

    It works with ``AᴴA``, and so has half the digits of ``RLS``. In float32 it may diverge where
    ill-conditioned input grows by 120 dB at once. Its sums compensate for their rounding errors, so
    a long run weighs old and new rows as it should.

    Args:
        rank: Keep only so many of the largest eigenvalues of ``AᴴA``, as in ``wiener``.
        threshold: Keep only those above this share of the largest, from 0 to below 1. Like
            ``rank``, it applies in the units that the columns have.
        forgetting: ``λ``, above 0 and at most 1: the factor on ``AᴴA`` at each step.

    >>> asp.run(asp.ReducedRankRLS(), [[1, 1], [2, 2]], [2, 4]).weights.round(4)
    Array([1., 1.], dtype=float32)
    """

    rank: int | None = static(default=None)
    threshold: ArrayLike | None = None
    forgetting: ArrayLike = 1.0

    def check(self) -> None:
        check_truncation(self.rank, self.threshold)
        check_number("forgetting", self.forgetting, above=0, at_most=1)

    def init_memory(self, weights: Array) -> _Memory:
        gram, zeros = (
            jnp.zeros((weights.size, weights.size), weights.dtype),
            jnp.zeros_like(weights),
        )
        return _Memory(RunningSum.of(gram), zeros[0].real, weights, zeros, zeros)

    def gain(self, state: FilterState[_Memory], row: Array, error: Array) -> tuple[Array, _Memory]:
        memory = state.memory
        forgotten = (1 - self.forgetting) * memory.gram.total
        memory = memory._replace(gram=memory.gram.plus(jnp.outer(row.conj(), row) - forgotten))
        gram, audible = memory.gram.total, _is_audible(memory.gram.total)
        matrix = gram * (audible & audible[:, None])
        if truncates(row.size, self.rank, self.threshold):
            return _solved(
                gram, pseudoinverse(matrix, self.rank, self.threshold), row.conj()
            ), memory

        inverse, null = pseudoinverse_and_null_space(matrix)
        gain, owed = _solved(gram, inverse, row.conj()), memory.owed * self.forgetting
        # No row corrects what rounding drops. If that was learnt before the signal rose to a new
        # height, it may be all noise, and gives way to the initial weights.
        peak = larger(memory.peak, gram.trace().real)
        pull = divide(peak - memory.peak, peak) * matmul(null, memory.initial - state.weights)
        pull += jnp.where(null.any(), 0, _solved(gram, inverse, owed))
        gain /= sqrt(larger(power(apply(row, gain)), 1))  # no step overshoots its own row
        owed = residual(gain * error + pull, gram, owed + row.conj() * error)
        return gain, memory._replace(peak=peak, owed=owed, pull=pull)

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        (weights, memory), output = super().update(state, row, desired)
        return FilterState(weights + getattr(memory, "pull", 0), memory), output


def _solved(gram: Array, inverse: Array, side: Array) -> Array:
    """A faint column takes up the rounding of the others, which a second step removes."""
    first = matmul(inverse, side)
    return correct(first, inverse, residual(first, gram, side))


def _is_audible(gram: Array) -> Array:
    """After a silence, a delay line's older columns are too faint for even that step to mend."""
    powers = jnp.diagonal(gram, axis1=-2, axis2=-1).real
    return powers > epsilon(gram) ** _FADED * powers.max(axis=-1, keepdims=True)
