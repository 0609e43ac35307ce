"""Conjugate gradients."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import divide
from jaxasp._solvers.krylov import Krylov, advanced
from jaxasp._solvers.norms import epsilon, inner, norm
from jaxasp._solvers.solver import Iterate
from jaxasp._solvers.system import System

_NEGLIGIBLE_SHARE = 16  # empirical, in units of eps


class _Mean(NamedTuple):
    """The iterates, weighted by 1 / ρ. This is MINRES's iterate, which has the least residual."""

    x: Array
    rho: Array  # its own rᴴ K r, or 0 once it is closed

    def including(self, x: Array, rho: Array) -> "_Mean":
        share = jnp.where(jnp.isinf(self.rho), 1, divide(self.rho, self.rho + rho))
        # A residual this far above the least means that x is running off along a null vector.
        # The recurrence may yet come down again, but only by fitting rounding errors.
        usable = share > _NEGLIGIBLE_SHARE * epsilon(rho)
        mean = jnp.where(usable, self.x + share * (x - self.x), self.x)
        return _Mean(mean, jnp.where(usable, share * rho, 0))


class _Memory(NamedTuple):
    r: Array
    p: Array
    rho: Array
    curvature: Array
    best: _Mean


class CG(Krylov):
    """Conjugate gradients, for a Hermitian definite ``A`` (Anjum 2015, §11.6)::

        z = K r,  ρ = rᴴ z,  p ← z + (ρ / ρ_old) p,  α = ρ / pᴴ A p,  x ← x + α p,  r ← r − α A p

    Each step minimises the error's ``A``-norm over the Krylov space, and the steps needed grow as
    the square root of the condition number of ``K A``. A step costs one product and one use of
    the ``preconditioner`` K, which must be Hermitian and definite too. If ``pᴴ A p`` or ρ vanishes
    or changes sign, one of them is not, and the status is a breakdown.

    Example:
        >>> print(asp.solve(asp.CG(), [[4, 1], [1, 3]], [6, 7]).x.round(4))
        [1. 2.]
    """

    _needs_hermitian: ClassVar[bool] = True

    def _memory(self, system: System, x: Array, r: Array) -> _Memory:
        zero = jnp.zeros((), r.real.dtype)
        return _Memory(r, jnp.zeros_like(r), zero, zero, _Mean(x, zero + jnp.inf))

    def _advance(self, system: System, iterate: Iterate) -> Iterate:
        old = iterate.memory
        z = system.precondition(old.r)
        rho = inner(old.r, z)
        p = z + divide(rho, old.rho) * old.p
        Ap = system.product(p)
        curvature = inner(p, Ap)
        broke = _indefinite(curvature, old.curvature) | _indefinite(rho, old.rho)
        alpha = divide(rho, jnp.where(broke, 0, curvature))
        r = old.r - alpha * Ap
        best = old.best.including(*lax.stop_gradient((iterate.x, jnp.abs(rho))))
        x, memory, size = iterate.x + alpha * p, _Memory(r, p, rho, curvature, best), norm(r)
        return advanced(iterate, x, memory, size, system.rule.weighted(r, size), broke=broke)


def _indefinite(new: Array, old: Array) -> Array:
    return (new == 0) | (jnp.sign(new) * old < 0)
