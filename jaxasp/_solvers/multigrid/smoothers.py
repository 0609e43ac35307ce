"""Multigrid's smoothers. Each colours the grid and relaxes all points of one colour at once."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, power, sqrt
from jaxasp._core.equation import correct, residual
from jaxasp._core.pytree import Pytree
from jaxasp._solvers.matrices.grids import colours, positions
from jaxasp._solvers.matrices.stencil import Stencil
from jaxasp._solvers.norms import largest, unit


class Smoother(Pytree):
    """Weighted Jacobi, which has one colour. The others change the colours or the gain."""

    A: Stencil
    weights: Array

    # Defaults for 1, 2 and 3 dimensions.
    sweeps: ClassVar[tuple[int, ...]] = (2, 3, 4)
    relaxations: ClassVar[tuple[float, ...]] = (2 / 3, 4 / 5, 6 / 7)

    @classmethod
    def build(cls, A: Stencil, relaxation: ArrayLike) -> "Smoother":
        return cls(A, jnp.divide(relaxation, A.centre()))

    def count(self) -> int:
        return 1

    def gain(self, colour: Array, r: Array) -> Array:
        return self.weights * r

    def __call__(self, x: Array, b: Array, sweeps: int, reverse: bool = False) -> Array:
        def relax(x: Array, colour: Any) -> tuple[Array, None]:
            return correct(x, lambda r: self.gain(colour, r), residual(x, self.A, b)), None

        order = np.tile(np.arange(self.count(), dtype=np.int32), sweeps)
        return lax.scan(relax, x, order[::-1] if reverse else order)[0]


class RedBlack(Smoother):
    """Gauss-Seidel on a chessboard. Diagonal neighbours share a colour, and meet as in Jacobi."""

    sweeps: ClassVar[tuple[int, ...]] = (2, 2, 2)
    relaxations: ClassVar[tuple[float, ...]] = (1.0, 1.1, 1.2)

    def count(self) -> int:
        return 2

    def gain(self, colour: Array, r: Array) -> Array:
        return jnp.where(sum(positions(self.A.grid), colour) & 1, self.weights * r, 0)


class RowAction(Smoother):
    """Kaczmarz (Anjum 2015, Eq. 65). Rows three points apart share no unknown, so they commute."""

    rows: Stencil  # those of A, at unit length

    sweeps: ClassVar[tuple[int, ...]] = (3, 6, 12)
    relaxations: ClassVar[tuple[float, ...]] = (1.0, 1.3, 1.5)

    @classmethod
    def build(cls, A: Stencil, relaxation: ArrayLike) -> "Smoother":
        couplings = A.couplings()
        scale = unit(largest(couplings))
        inverse = divide(1, scale * sqrt(jnp.sum(power(couplings / scale), axis=0)))
        return cls(A, inverse * relaxation, A.replace(coefficients=couplings * inverse))

    def count(self) -> int:
        return self._colours()[1]

    def _colours(self) -> tuple[Array, int]:
        return colours(positions(self.A.grid), self.A.grid, self.A.periodic)

    def gain(self, colour: Array, r: Array) -> Array:
        y = jnp.where(self._colours()[0] == colour, self.weights * r, 0)
        return jax.linear_transpose(self.rows, y)(y.conj())[0].conj()


SMOOTHERS: dict[str, type[Smoother]] = {
    "red-black": RedBlack,
    "jacobi": Smoother,
    "kaczmarz": RowAction,
}
