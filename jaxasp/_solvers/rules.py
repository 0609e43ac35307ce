"""The stopping rules. Each turns a residual into a gauge, which must fall to ``rtol · reference``.

The gauge is the judged norm, ``‖r‖`` or ``‖Aᴴ r‖``, raised where that norm would hide an error.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxasp._core.arrays import divide
from jaxasp._core.pytree import Pytree
from jaxasp._solvers.norms import norm

_SCIPY_TOLERANCE = 1e-6  # the default of its LSQR, in every precision
_WELL_CONDITIONED = 4  # empirical: up to this condition number, ‖Aᴴ r‖ speaks for ‖r‖


def default_rtol(dtype: DTypeLike) -> float:
    return 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-5


class Rule(Pytree):
    """For equations: ``‖W r‖ ≤ rtol ‖b‖``."""

    reference: Array
    weights: Array | None

    def weighted(self, r: Array, length: Array) -> Array:
        """``‖W r‖``, given ``‖r‖``."""
        return length if self.weights is None else norm(self.weights * r)

    def gauge(self, r: Array, judged: Array, size: Array, rounding: Array | float = 0) -> Array:
        """``size`` is ``‖judged‖``. ``rounding`` is how much of ``‖r‖`` may be put down to that."""
        return self.weighted(r, size)


class LeastSquaresRule(Rule):
    """``‖Aᴴ r‖ ≤ rtol ‖Aᴴ b‖``, which alone is blind to a small column or singular value.

    So one of Paige and Saunders's tests must hold too: ``r`` is small, or it is orthogonal to the
    columns. Here the columns are taken at equal length.
    """

    b_norm: Array
    inverse_columns: Array  # A with its columns multiplied by these has norm 1

    def cosine(self, r: Array, gradient: Array, rounding: Array | float = 0) -> Array:
        """Of the angle between ``r`` and the columns. A row in small units counts for less."""
        slope = jnp.maximum(norm(self.inverse_columns * gradient) - rounding, 0)
        return divide(slope, norm(r if self.weights is None else r / self.weights))

    def gauge(self, r: Array, judged: Array, size: Array, rounding: Array | float = 0) -> Array:
        misfit = divide(self.weighted(r, norm(r)), self.b_norm)
        strictness = default_rtol(r.dtype) / _SCIPY_TOLERANCE
        cosine = self.cosine(r, judged, rounding)
        hidden = jnp.minimum(max(1, strictness) * misfit, strictness * cosine)
        in_view = misfit * self.reference <= _WELL_CONDITIONED * size
        return jnp.where(in_view, size, jnp.maximum(size, hidden * self.reference))
