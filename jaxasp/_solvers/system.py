"""``A x = b`` in units where ``A`` and ``b`` are near 1, so that no square overflows.

The units are powers of two, so the change is exact and the iterates are the textbook ones.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import divide, epsilon
from jaxasp._core.equation import residual
from jaxasp._core.pytree import Pytree
from jaxasp._solvers.matrices.operators import LinearMap, Operator, transposed
from jaxasp._solvers.matrices.scales import column_sizes, row_weights
from jaxasp._solvers.norms import generic_vector, largest, norm, safe_norm, unit
from jaxasp._solvers.rules import LeastSquaresRule, Rule


class System(Pytree):
    """What stays fixed during a solve. Its methods work in the scaled units."""

    A: Operator
    gain: LinearMap | None
    b: Array
    A_unit: Array
    b_unit: Array
    columns: Array  # their sizes
    rule: Rule

    @property
    def least_squares(self) -> bool:
        return isinstance(self.rule, LeastSquaresRule)

    def product(self, x: Array) -> Array:
        return self.A(x) / self.A_unit

    def adjoint(self, y: Array) -> Array:
        return self.A.adjoint(y) / self.A_unit

    def residual(self, x: Array) -> Array:
        return residual(x, self.product, self.b)

    def precondition(self, r: Array) -> Array:
        """``K r``, or ``r`` when there is no gain."""
        return r if self.gain is None else self.gain(r) * self.A_unit

    def precondition_adjoint(self, x: Array) -> Array:
        if self.gain is None:
            return x
        return transposed(self.precondition, x.conj(), columns=x.size).conj()

    def judged(self, r: Array) -> Array:
        """The vector whose norm is reported: ``r``, or ``Aᴴ r`` for least squares."""
        return self.adjoint(r) if self.least_squares else r

    def rounding(self, x: Array) -> Array:
        """About how far the last bits of ``x`` move the residual."""
        return epsilon(x) * norm(self.columns * x)

    @property
    def x_unit(self) -> Array:
        return self.b_unit / self.A_unit

    def unscaled(self, norms: Array) -> Array:
        """Judged norms in the user's units."""
        return norms * self.b_unit * self.A_unit if self.least_squares else norms * self.b_unit

    def scaled_atol(self, atol: Array) -> Array:
        floor = atol / self.b_unit
        if self.least_squares:  # XLA merges the units into a product, which may underflow
            floor = jnp.where(atol > 0, floor / self.A_unit, 0)
        return floor


def scaled(A: Operator, gain: LinearMap | None, b: Array, x0: Array, least_squares: bool) -> System:
    A_unit = unit(largest(A(generic_vector(A.shape[1], b.dtype))))
    b_unit = unit(jnp.maximum(largest(b), A_unit * largest(x0)))
    b = b / b_unit
    fixed_A, fixed_b = lax.stop_gradient((A, b))
    columns = column_sizes(fixed_A, A_unit, b.dtype, least_squares)
    rule = Rule(safe_norm(fixed_b), row_weights(fixed_A, A_unit, fixed_b))
    system = System(A, gain, b, A_unit, b_unit, columns, rule)
    if least_squares:
        return system.replace(rule=_least_squares_rule(system.replace(A=fixed_A, b=fixed_b)))
    return system


def _least_squares_rule(system: System) -> LeastSquaresRule:
    # One power iteration gives the norm of A with columns of length 1. It is at least 1.
    inverse = divide(1, system.columns)
    v = inverse * system.adjoint(generic_vector(system.b.size, system.b.dtype))
    stretch = jnp.maximum(1, divide(norm(system.product(inverse * v)), norm(v)))
    reference = safe_norm(system.adjoint(system.b))
    return LeastSquaresRule(reference, system.rule.weights, safe_norm(system.b), inverse / stretch)
