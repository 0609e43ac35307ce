"""Triangular solves whose time and memory follow the nonzeros, however uneven the rows are."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial

from jaxasp._core.pytree import Pytree, static
from jaxasp._solvers.matrices.operators import Dense, LinearMap, Operator, Sparse


class Chain(Pytree):
    """The updates ``z[targets[k]] += factors[k] * z[sources[k]]``, made one after another.

    The loop's body is so small that XLA compiles it to one CPU kernel, under any transformation.
    JAX would take quadratic time to transpose it, so callers use ``custom_linear_solve``.
    """

    factors: Array
    targets: Array
    sources: Array
    reverse: bool = static(default=False)

    def __call__(self, z: Array) -> Array:
        def read(z: Array, index: Array) -> Array:
            return lax.dynamic_slice(z, (index,), (1,), allow_negative_indices=False)

        def update(z: Array, link: tuple[Array, Array, Array]) -> tuple[Array, None]:
            factor, target, source = link
            value = read(z, target) + factor * read(z, source)
            return lax.dynamic_update_slice(z, value, (target,), allow_negative_indices=False), None

        links = (self.factors, self.targets, self.sources)
        return lax.scan(update, z, links, reverse=self.reverse)[0]

    def transposed(self) -> "Chain":
        return Chain(self.factors, self.sources, self.targets, not self.reverse)


class _Substitution(Pytree):
    """The inverse of ``diag(pivots) (I − N)``, for a strictly triangular ``N``."""

    N: Sparse
    pivots: Array
    lower: bool = static()

    def __call__(self, r: Array) -> Array:
        chain = Chain(self.N.values, self.N.rows, self.N.columns, reverse=not self.lower)
        return lax.custom_linear_solve(
            lambda y: y - self.N(y),
            r / self.pivots,
            lambda _, v: chain(v),
            lambda _, v: chain.transposed()(v),
        )


def _forward(matrix: Array, r: Array) -> Array:
    return solve_triangular(matrix, r, lower=True)


def triangular_inverse(A: Operator, pivots: Array, *, lower: bool) -> LinearMap:
    """Apply the inverse of one triangle of ``A``, with ``pivots`` in place of its diagonal."""
    if isinstance(A, Dense):
        strict = jnp.tril(A.matrix, -1) if lower else jnp.triu(A.matrix, 1)
        return Partial(_forward if lower else solve_triangular, strict + jnp.diag(pivots))
    entries = A.entries()
    inside = entries.columns < entries.rows if lower else entries.columns > entries.rows
    values = jnp.where(inside, -entries.values / pivots[entries.rows], 0)
    return _Substitution(entries.replace(values=values), pivots, lower)
