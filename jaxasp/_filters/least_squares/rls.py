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

    ``P`` starts at ``I / regularization``, so with ``λ = 1`` the weights are those of ridge
    regression. The default regularization is 1e-4 times the energy of the first nonzero row,
    which follows the signal's scale. If that proves to bend the weights, as it does where
    columns or channels differ in units, it is taken out again, which leaves least squares.

    It is stable for ``0 < λ ≤ 1``. ``P`` is kept as a square root, and a floor holds the weights
    that silence, a tone or like columns leave undetermined. A step costs O(n²).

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
