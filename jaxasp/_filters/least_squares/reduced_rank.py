"""Reduced-rank recursive least squares (Anjum 2015, §11.1)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._core.equation import correct, matmul, residual
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.least_squares.wiener import check_truncation
from jaxasp._filters.numerics.pseudoinverse import pseudoinverse
from jaxasp._filters.numerics.running_sum import RunningSum


class ReducedRankRLS(Filter, cost="cubic"):
    """RLS with a pseudoinverse: ``x ← x + (AᴴA)⁺ a* (b − a·x)`` (Anjum 2015, Eq. 59).

    From zero weights it gives the minimum-norm least-squares solution at every step. ``rank`` and
    ``threshold`` drop eigenvalues as in ``wiener``; the result then differs from the truncated
    batch solution, since past steps used past subspaces. It is stable for ``0 < λ ≤ 1``. A step
    costs O(n³).

    >>> asp.run(asp.ReducedRankRLS(), [[1, 1], [2, 2]], [2, 4]).weights.round(4)
    Array([1., 1.], dtype=float32)
    """

    rank: int | None = static(default=None)
    threshold: ArrayLike | None = None
    forgetting: ArrayLike = 1.0

    def check(self) -> None:
        check_truncation(self.rank, self.threshold)
        check_number("forgetting", self.forgetting, above=0, at_most=1)

    def init_memory(self, weights: Array) -> RunningSum:
        return RunningSum.of(jnp.zeros((weights.size, weights.size), weights.dtype))

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, RunningSum]:
        forgotten = (1 - self.forgetting) * state.memory.total
        gram = state.memory.plus(jnp.outer(row.conj(), row) - forgotten)
        inverse = pseudoinverse(_without_faded_columns(gram.total), self.rank, self.threshold)
        gain = matmul(inverse, row.conj())
        # A faint column's gain takes up the rounding of the others, which a second step removes.
        return correct(gain, inverse, residual(gain, gram.total, row.conj())), gram


def _without_faded_columns(gram: Array) -> Array:
    """After a silence, a delay line's older columns are too faint for even that step to mend."""
    powers = jnp.diagonal(gram).real
    audible = powers > float(jnp.finfo(gram.dtype).eps) ** 3 * powers.max()
    return gram * (audible & audible[:, None])
