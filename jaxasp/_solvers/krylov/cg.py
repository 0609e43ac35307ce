"""Conjugate gradients."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import epsilon
from jaxasp._solvers.krylov.base import Krylov, advanced
from jaxasp._solvers.norms import inner, norm
from jaxasp._solvers.solver import Iterate
from jaxasp._solvers.system import System

_NEGLIGIBLE_SHARE = 16  # empirical, in units of eps


class _Mean(NamedTuple):
    """The iterates, weighted by 1 / ‖r‖². With no preconditioner, this has the least residual."""

    x: Array
    square: Array  # of its own residual's norm, or 0 once it takes no more iterates

    def including(self, x: Array, square: Array) -> "_Mean":
        total = self.square + square
        # A residual this far above the least means that x is running off along a null vector.
        # The recurrence may yet come down again, but only by fitting rounding errors.
        share = _ratio(self.square, total, self.square > _NEGLIGIBLE_SHARE * epsilon(x) * total)
        mean = jnp.where(share > 0, self.x + share * (x - self.x), self.x)
        return lax.stop_gradient(_Mean(mean, share * square))


class _Memory(NamedTuple):
    r: Array
    p: Array
    rho: Array
    curvature: Array
    best: _Mean


class CG(Krylov[_Memory]):
    """Conjugate gradients, for a Hermitian definite ``A`` (Anjum 2015, §11.6)::

        z = K r,  ρ = rᴴ z,  p ← z + (ρ / ρ_old) p,  α = ρ / pᴴ A p,  x ← x + α p,  r ← r − α A p

    Each step minimises the error's ``A``-norm over the Krylov space, and the steps needed grow as
    the square root of the condition number of ``K A``. A step costs one product and one use of
    the ``preconditioner`` K, which must be Hermitian and definite too. If ``pᴴ A p`` or ρ vanishes
    or changes sign, one of them is not, and the status is a breakdown.

    The ``preconditioner`` may be Richardson, Jacobi, SSOR, a multigrid V or W cycle with a
    red-black or Jacobi smoother, or your own method, function or ``LinearOperator``. The symmetry
    of yours, and of ``A``, is taken on trust.

    Example:
        >>> print(asp.solve(asp.CG(), [[4, 1], [1, 3]], [6, 7]).x.round(4))
        [1. 2.]
    """

    _needs_hermitian: ClassVar[bool] = True

    def _memory(self, system: System, x: Array, r: Array) -> _Memory:
        zero = jnp.zeros((), r.real.dtype)
        return _Memory(r, jnp.zeros_like(r), zero, zero, _Mean(x, inner(r, r)))

    def _advance(self, system: System, iterate: Iterate[_Memory]) -> Iterate[_Memory]:
        old = iterate.memory
        z = system.precondition(old.r)
        rho = inner(old.r, z)
        p = z + _ratio(rho, old.rho, old.rho != 0) * old.p
        Ap = system.product(p)
        curvature = inner(p, Ap)
        broke = _indefinite(curvature, old.curvature) | _indefinite(rho, old.rho)
        alpha = _ratio(rho, curvature, ~broke)
        r = old.r - alpha * Ap
        x, size = iterate.x + alpha * p, norm(r)
        memory = _Memory(r, p, rho, curvature, old.best.including(x, size**2))
        return advanced(iterate, x, memory, size, system.rule.weighted(r, size), broke=broke)

    def _fallback(self, system: System, iterate: Iterate[_Memory]) -> Array:
        return iterate.memory.best.x


def _ratio(numerator: Array, denominator: Array, valid: Array) -> Array:
    """The quotient, or 0. XLA would repeat a final selection for each element that it scales."""
    return jnp.where(valid, numerator, 0) / jnp.where(valid, denominator, 1)


def _indefinite(new: Array, old: Array) -> Array:
    return (new == 0) | (jnp.sign(new) * old < 0)
