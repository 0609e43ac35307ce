"""Kernel RLS, with a dictionary of fixed capacity."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import energy, larger
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, residual
from jaxasp._filters.contract.base import FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.kernel.dictionary import Dictionary, KernelFilter
from jaxasp._filters.numerics.linalg import back_substitute, forward_substitute, rotated_change

_LEAST_RIDGE = 4  # empirical: epsilons for each stored row


_Memory = Dictionary[tuple[Array, Array]]  # the kernel matrix's triangle, and the desired samples


class KernelRLS(KernelFilter):
    """Kernel ridge regression on the last ``capacity`` rows ``cᵢ``, for a nonlinear plant::

        y = Σ xᵢ exp(−‖a − cᵢ‖² / 2σ²),    x = (G + δ I)⁻¹ b,    for the ``kernel_width`` σ

    ``G`` holds the kernels between the stored rows. Every row is stored, and in a full dictionary
    it replaces the oldest, as in the sliding-window kernel RLS of Van Vaerenbergh and others. It
    updates the Cholesky factor of ``G + δ I``, and is stable on any input. A step costs
    O(capacity² + capacity · n).

    The weights are one for each stored row, newest last, and ``centres(fit.state)`` gives those. So
    it takes no initial weights, and its deviation from a plant means nothing. To predict without
    learning, go on from ``fit.state`` with a desired signal of NaN.

    Args:
        capacity: The most rows that it stores, at least 2.
        kernel_width: ``σ``, in the input's units. Set it near the typical distance between two
            rows.
        regularization: ``δ``, above 0: about the noise's power over the signal's. It counts as at
            least ``4 · capacity`` times the dtype's epsilon.

    >>> fit = asp.run(asp.KernelRLS(2, regularization=1), [[0], [99]], [4, 6])
    >>> print(np.array(fit.weights).round(4))
    [2. 3.]
    """

    regularization: ArrayLike = 1e-2

    def check(self) -> None:
        super().check()
        check_number("regularization", self.regularization, above=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(kernel_width=2 * scale.energy**0.5)

    def init_memory(self, weights: Array) -> tuple[Array, Array]:
        return jnp.eye(self.capacity, dtype=weights.real.dtype), jnp.zeros_like(weights)

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        (centres, count, (R, targets)), size = state.memory, self.capacity
        kernels = jnp.where(jnp.arange(size) < size - count, 0, self._compare(centres, row)[1])
        output = apply(kernels, state.weights)

        kept = R[1:, 1:] + rotated_change(R[1:, 1:], R[0, 1:])[0]  # without the oldest row
        column, known = forward_substitute(kept, (kernels[1:], targets[1:]))
        least = _LEAST_RIDGE * size * float(jnp.finfo(R.dtype).eps)
        ridge = larger(jnp.asarray(self.regularization), least)
        corner = jnp.sqrt(ridge + larger(1 - energy(column), 0))
        R = jnp.column_stack([jnp.pad(kept, ((0, 1), (0, 0))), jnp.append(column, corner)])
        weights = back_substitute(R, jnp.append(known, residual(known, column, desired) / corner))

        centres, targets = jnp.vstack([centres[1:], row]), jnp.append(targets[1:], desired)
        return FilterState(weights, (centres, jnp.minimum(count + 1, size), (R, targets))), output
