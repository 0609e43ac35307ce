"""The minimum residual method for Hermitian systems."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasp._core.arrays import divide, epsilon, sqrt
from jaxasp._solvers.krylov.base import Krylov, advanced, rotation
from jaxasp._solvers.norms import inner, norm
from jaxasp._solvers.solver import Best, Iterate
from jaxasp._solvers.system import System

_DRIFT_MARGIN = 16  # empirical: how far r may stray from the truth, in rounding errors of x
_NULL = 64  # empirical: a product this many epsilons of ‖A‖ is rounding


class _Memory(NamedTuple):
    r: Array
    v: Array  # the Lanczos vector, with vᴴ K v = 1
    v_old: Array
    z: Array  # K v
    w: Array  # the last two search directions
    w_old: Array
    beta: Array  # the tridiagonal's entry between v_old and v
    above: Array  # its next column, once rotated: one and two places above the diagonal
    far_above: Array
    cos: Array
    sin: Array
    phi: Array  # the K-norm of r
    scale: Array  # an estimate of ‖K A‖
    best: Best


class MINRES(Krylov[_Memory]):
    """MINRES, for a Hermitian ``A`` that may be indefinite (Anjum 2015, §11.6).

    The Lanczos recurrence ``β' v' = A K v − α v − β v_old`` reduces ``A`` to a tridiagonal matrix.
    One plane rotation a step then gives the ``x`` with the least ``rᴴ K r`` in the Krylov space, in
    fixed memory. A step costs one product and one use of the ``preconditioner`` K, which must be
    Hermitian and positive definite. :class:`CG` lists the kinds that it may be.

    Example:
        >>> print(asp.solve(asp.MINRES(), [[1, 0], [0, -1]], [1, 1]).x.round(4))
        [ 1. -1.]
    """

    _needs_hermitian: ClassVar[bool] = True

    def _memory(self, system: System, x: Array, r: Array) -> _Memory:
        v, z, phi, _ = _normalised(system, r)
        empty, zero = jnp.zeros_like(r), jnp.zeros_like(phi)
        vectors, best = (r, v, empty, z, empty, empty), Best(x, zero + jnp.inf)
        return _Memory(*vectors, zero, zero, zero, zero - 1, zero, phi, zero, best)

    def _advance(self, system: System, iterate: Iterate[_Memory]) -> Iterate[_Memory]:
        old = iterate.memory
        Az = system.product(old.z) - old.beta * old.v_old
        alpha = inner(old.z, Az)
        v, z, beta, indefinite = _normalised(system, Az - alpha * old.v)
        scale = jnp.maximum(old.scale, jnp.maximum(jnp.abs(alpha), beta))

        above = old.cos * old.above + old.sin * alpha
        diagonal = old.sin * old.above - old.cos * alpha
        # This is ‖A r‖ / ‖r‖. If it is lost in rounding, r is in the null space of A.
        singular = rotation(diagonal, old.cos * beta)[2] <= _NULL * epsilon(alpha) * scale
        broke = singular | indefinite
        cos, sin, pivot = rotation(diagonal, beta)

        w = divide(old.z - above * old.w - old.far_above * old.w_old, jnp.where(broke, 0, pivot))
        phi = sin * old.phi
        r = jnp.where(broke, old.r, sin**2 * old.r - phi * cos * v)
        column = (-old.cos * beta, old.sin * beta)
        x, size = iterate.x + cos * old.phi * w, norm(r)

        # With no exact solution, x runs off along a null vector while r seems to go on falling.
        drift = system.rounding(x)
        best = old.best.updated(x, size + _DRIFT_MARGIN * drift)
        memory = _Memory(r, v, old.v, z, w, old.w, beta, *column, cos, sin, phi, scale, best)
        gauge = system.rule.weighted(r, size)
        return advanced(iterate, x, memory, size, gauge, broke=broke, spent=drift > best.score)

    def _fallback(self, system: System, iterate: Iterate[_Memory]) -> Array:
        return iterate.memory.best.x


def _normalised(system: System, v: Array) -> tuple[Array, Array, Array, Array]:
    """``v`` and ``K v`` over the K-norm of ``v``, that norm, and whether its square is negative."""
    z = system.precondition(v)
    square = inner(v, z)
    length = sqrt(jnp.maximum(square, 0))
    return divide(v, length), divide(z, length), length, square < 0
