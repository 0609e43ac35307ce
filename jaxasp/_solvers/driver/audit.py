"""What is true of an iterate, whatever the method's own recurrence says."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import epsilon
from jaxasp._solvers.matrices.operators import Matrix
from jaxasp._solvers.matrices.precise import precise_residual
from jaxasp._solvers.norms import generic_vector, norm, safe_norm
from jaxasp._solvers.system import System

# Both are empirical multiples of the rounding error in a residual.
_CLEAR_OF_ROUNDING = 64  # a residual above this is right to about 1%
_LEFT_BY_ROUNDING = 16  # a solve that has done all it can ends below this


class Audit(NamedTuple):
    r: Array
    norm: Array  # of the judged residual
    gauge: Array
    length: Array  # ‖r‖
    noise: Array  # the rounding error in A x


def rounding_sample(system: System, x: Array) -> Array:
    """A vector like the rounding error in ``A x``. Random signs keep terms from cancelling."""
    return epsilon(x) * lax.stop_gradient(system.product(generic_vector(x.size, x.dtype) * x))


def audit(
    system: System, x: Array, vouched: Array, anywhere: Callable[[Array], Array] = lambda f: f
) -> Audit:
    """Measure ``x``. ``anywhere`` says whether a flag is set for any system of a batch.

    Rounding ``x`` can tilt a least-squares residual off its right angle with the columns. That is
    forgiven only if the method's recurrence, which has no such floor, ``vouched`` for ``x``.
    """
    rule, r, sample = system.rule, system.residual(x), rounding_sample(system, x)
    noise, judged_noise = safe_norm(sample), safe_norm(system.judged(sample))
    gauge_noise = judged_noise if system.least_squares else rule.weighted(sample, noise)
    floor: Array | float = 0.0
    gauge_floor: Array | float = 0.0
    if isinstance(system.A, Matrix):
        rough = safe_norm(system.judged(r))
        r = _refined(system, system.A, x, r, anywhere(rough < _CLEAR_OF_ROUNDING * gauge_noise))
    else:  # a function's products cannot be made more precise
        floor, gauge_floor = judged_noise, gauge_noise

    judged, length = system.judged(r), safe_norm(r)
    size = safe_norm(judged)
    if system.least_squares:
        floor = gauge_floor = floor + _rounding_in_adjoint(system, length)
    forgiven = jnp.where(vouched, _LEFT_BY_ROUNDING * (system.rounding(x) + noise), 0)
    gauge = jnp.maximum(size, rule.gauge(r, judged, size, forgiven))
    return Audit(r, jnp.maximum(size, floor), jnp.hypot(gauge, gauge_floor), length, noise)


def _refined(system: System, A: Matrix, x: Array, r: Array, needed: Array) -> Array:
    """``r`` with more digits, if they are needed. Derivatives are those of ``r``."""
    A, b, x, rough = lax.stop_gradient((A, system.b, x, r))
    change = lax.cond(
        needed, lambda: precise_residual(A, system.A_unit, x, b) - rough, lambda: jnp.zeros_like(b)
    )
    return r + change


def _rounding_in_adjoint(system: System, length: Array) -> Array:
    """The error in ``Aᴴ r``. If ``Aᴴ b`` is zero, no tolerance could leave room for it."""
    rows, columns = system.A.shape
    spread = norm(jnp.broadcast_to(system.columns, columns)) / rows**0.5
    error = epsilon(length) / 2 * spread * lax.stop_gradient(length)
    return jnp.where(system.rule.reference > 0, error, 0)
