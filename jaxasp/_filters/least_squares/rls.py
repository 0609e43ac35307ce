"""Recursive least squares (Anjum 2015, §7)."""

from typing import Self, TypeGuard

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import PyTree
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.drivers.stream import Stream
from jaxasp._filters.least_squares import inverse_root, opening
from jaxasp._filters.least_squares.inverse_root import InverseRoot


class RLS(Filter, cost="quadratic"):
    """Recursive least squares (Anjum 2015, Eq. 20–21), with a forgetting factor ``λ``::

        K = P a* / (λ + a·P a*),    x ← x + K (b − a·x),    P ← (P − K aᵀP) / λ

    ``P`` is the inverse of the rows' summed correlation. It is kept as a square root, which cannot
    lose its symmetry. The filter is stable for ``0 < λ ≤ 1``. A step costs O(n²), and several
    desired signals share one ``P``.

    It is the textbook recursion for as long as the rows decide every weight. Silence, a tone,
    low-passed input, and channels that come from one source all leave some mix of the weights
    undecided, and there ``P`` would grow until rounding errors ruled the fit. Let ``E[j]`` be the
    energy of column ``j``, and ``ε`` the precision: 1e-7 in float32, and 2e-16 in float64.
    ``P[j, j] E[j]`` is 1 for a column that is unlike the others, and grows as they explain it. Once
    it passes ``1 / ε``, each weight gets a penalty of a few ``ε E[j]`` for moving. So the undecided
    weights stay where they are, in any units, and the others go on learning. ``fit.unresolved``
    says when a penalty has decided part of the final weights.

    In float32 with ``λ = 1`` it stays at a fixed plant for ten million samples, but by then weighs
    old and new samples a little unevenly. ``QRRLS`` does not.

    Args:
        forgetting: ``λ``, above 0 and at most 1. A row counts for ``λᵏ`` after ``k`` more steps.
        regularization: ``δ``, in units of ``‖a‖²``, above 0. ``P`` starts at ``I / δ``, so with
            ``λ = 1`` the weights are those of ridge regression, with the penalty ``δ ‖x‖²``. The
            default is 1e-4 times the energy of the first nonzero row. Even that would swamp a
            column in small units, the difference between similar columns, or all that follows a
            click. So, given rows or several channels, it keeps the first ``2n + 1`` rows, and fits
            them again without the default penalty if that has bent the weights. With fewer rows
            than that, use ``QRRLS`` or ``least_squares``.

    >>> rls = asp.RLS(forgetting=1, regularization=1)
    >>> fit = asp.run(rls, [[1, 1]], [3])
    >>> print(fit.weights.round(4), (3 * rls.inverse_correlation(fit.state)).round(4).tolist())
    [1. 1.] [[2.0, -1.0], [-1.0, 2.0]]
    """

    forgetting: ArrayLike = 1.0
    regularization: ArrayLike | None = None

    def check(self) -> None:
        check_forgetting_and_ridge(self.forgetting, self.regularization)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(regularization=scale.ridge(1e-3 * scale.input_power))

    def init_memory(self, weights: Array) -> InverseRoot:
        return inverse_root.init(weights, self.regularization)

    def gain(
        self, state: FilterState[InverseRoot], row: Array, error: Array
    ) -> tuple[Array, InverseRoot]:
        unscaled = self.regularization is None
        return inverse_root.absorb(
            state.memory, state.weights, row, error, self.forgetting, unscaled=unscaled
        )

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        if not _is_root(state.memory):
            return super().update(state, row, desired)
        output = apply(row, state.weights)
        if state.memory.opening is not None:
            state = opening.tend(state, row, desired, self.forgetting)
        weights, memory = super().update(state, row, desired)[0]
        return FilterState(weights + memory.pull, memory), output

    def init_for(self, setup: Setup) -> FilterState:
        def fitted(part: PyTree) -> PyTree:
            return part.in_one_unit() if _is_root(part) and setup.channels == 1 else part

        return jax.tree.map(fitted, super().init_for(setup), is_leaf=_is_root)

    @staticmethod
    def inverse_correlation(state: FilterState | Stream) -> Array:
        """The matrix ``P`` of a state, such as ``fit.state``."""
        root = state.memory[0]  # by position, as a loaded state has it
        return matmul(root, root.conj().mT)


def check_forgetting_and_ridge(forgetting: ArrayLike, regularization: ArrayLike | None) -> None:
    check_number("forgetting", forgetting, above=0, at_most=1)
    if regularization is not None:
        check_number("regularization", regularization, above=0)


def _is_root(memory: PyTree) -> TypeGuard[InverseRoot]:
    """A subclass may keep more in its memory."""
    return isinstance(memory, InverseRoot)
