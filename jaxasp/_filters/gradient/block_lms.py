"""Block LMS."""

from typing import Self

from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import correct, matmul
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.scale import Scale


class BlockLMS(Filter):
    """Block LMS: ``x ← x + μ Aᴴ (b − A x)``, once for each ``block_size`` rows ``A``.

    Besides the bound of LMS it needs ``μ < 2 / (block_size · λmax)``, on the loudest input and with
    any offset counted in. The output has no delay. A sample costs O(n); for long filters, use
    ``FDAF``.

    Args:
        block_size: The samples between updates. A block of 1 is LMS.
        step_size: ``μ``, in units of one over the input's power. The gradient is summed over the
            block, so a small ``μ`` behaves as it does in LMS.

    >>> asp.adapt(asp.BlockLMS(block_size=2, step_size=0.25), [1, 1, 1], [2, 2, 2], taps=1).output
    Array([0., 0., 1.], dtype=float32)
    """

    block_size: int = static(default=8)
    step_size: ArrayLike = 0.01

    def check(self) -> None:
        check_size("block_size", self.block_size)
        check_number("step_size", self.step_size, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(block_size=8, step_size=1 / (8 * scale.peak_energy))  # no block overshoots

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        return row.conj() * self.step_size, ()  # for a block of 1

    def rows_per_block(self) -> int | None:
        return self.block_size if self.block_size > 1 else None

    def update_block(
        self, state: FilterState, block: Block
    ) -> tuple[FilterState[tuple[()]], Array]:
        A = block.rows
        outputs = matmul(A, state.weights)
        errors = block.errors(outputs) * self.step_size
        return FilterState(correct(state.weights, A.conj().T, errors), ()), outputs
