"""Affine projection (Anjum 2015, §6)."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import apply, correct, matmul, residual
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.numerics.linalg import solve_semidefinite

_Memory = tuple[Array, Array]  # the earlier rows, and their desired samples


class AffineProjection(Filter, name="ap"):
    """Affine projection: ``x ← x + μ Aᴴ (A Aᴴ + δ I)⁻¹ (b − A x)`` (Anjum 2015, Eq. 15).

    It is stable for ``0 < μ < 2``. A step of order ``k`` costs O(k²n + k³).

    Args:
        order: How many of the last rows ``A`` holds. Order 1 is NLMS.
        step_size: ``μ``, which has no unit.
        regularization: ``δ``, in units of ``‖a‖²``, so scale it with your signal. It may be 0,
            since a row that depends on newer ones is left out.

    >>> ap = asp.AffineProjection(order=2, step_size=1, regularization=0)
    >>> asp.run(ap, [[1, 0], [1, 1]], [2, 5]).weights
    Array([2., 3.], dtype=float32)
    """

    order: int = static(default=2)
    step_size: ArrayLike = 0.5
    regularization: ArrayLike = 1e-3

    def check(self) -> None:
        check_size("order", self.order)
        check_number("step_size", self.step_size, at_least=0)
        check_number("regularization", self.regularization, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(regularization=scale.faint_energy)

    def init_memory(self, weights: Array) -> _Memory:
        older = self.order - 1
        return jnp.zeros((older, weights.size), weights.dtype), jnp.zeros(older, weights.dtype)

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        older_rows, older_desired = state.memory
        A = jnp.concatenate([row[None], older_rows])
        b = jnp.concatenate([desired[None], older_desired])
        gram = matmul(A, A.conj().T) + self.regularization * jnp.eye(self.order, dtype=A.dtype)

        def gain(errors: Array) -> Array:
            return matmul(self.step_size * solve_semidefinite(gram, errors), A.conj())

        weights = correct(state.weights, gain, residual(state.weights, A, b))
        return FilterState(weights, (A[:-1], b[:-1])), apply(row, state.weights)
