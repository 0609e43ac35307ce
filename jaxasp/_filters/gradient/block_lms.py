"""Block LMS."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import correct, matmul
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.blocks import error_or_zero
from jaxasp._filters.contract.inputs import windows


class BlockLMS(Filter):
    """Block LMS: ``x ← x + μ Aᴴ (b − A x)``, once for each ``block_size`` rows ``A``.

    The gradient is summed over the block, so a small ``μ`` behaves as it does in LMS, and a block
    of 1 is LMS. Besides the bound of LMS it needs ``μ < 2 / (block_size · λmax)``. A sample costs
    O(n); for long filters, use ``FDAF``.

    >>> asp.adapt(asp.BlockLMS(block_size=2, step_size=0.25), [1, 1, 1], [2, 2, 2], taps=1).output
    Array([0., 0., 1.], dtype=float32)
    """

    block_size: int = static(default=8)
    step_size: ArrayLike = 0.01

    def check(self) -> None:
        check_size("block_size", self.block_size)
        check_number("step_size", self.step_size, at_least=0)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, Any]:
        return row.conj() * self.step_size, ()  # for a block of 1

    def _block_size(self) -> int:
        return self.block_size

    def _update_block(
        self, state: FilterState, segment: Array, desired: Array
    ) -> tuple[FilterState, Array]:
        A = windows(segment, len(segment) - self.block_size + 1)
        outputs = matmul(A, state.weights)
        errors = error_or_zero(desired, outputs) * self.step_size
        return FilterState(correct(state.weights, A.conj().T, errors), ()), outputs
