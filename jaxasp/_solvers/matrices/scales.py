"""How large the rows and columns of ``A`` are, so that no test depends on their units."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import divide
from jaxasp._solvers.matrices.operators import LinearMap, Matrix, Operator
from jaxasp._solvers.norms import generic_vector, safe_norm

_PROBES = 6  # empirical: enough to find nearly every size within a factor of 2
_ROW_SPREAD = 100  # empirical: rows this close in size are taken to share a unit


def probed_row_norms(product: LinearMap, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Estimate the 2-norm of each row of a linear map from a few products."""

    def include(draw: Array, norms: Array) -> Array:
        return jnp.hypot(norms, jnp.abs(product(generic_vector(shape[1], dtype, draw))))

    start = jnp.zeros(shape[0], jnp.finfo(dtype).dtype)
    return lax.fori_loop(0, _PROBES, include, start) * (3 / _PROBES) ** 0.5  # a probe's power is ⅓


def row_weights(A: Operator, A_unit: Array, b: Array) -> Array | None:
    """Weights of at least 1, which keep a row in small units from going unseen in ``‖r‖``.

    None stands for all ones.
    """
    if A.has_equal_rows():
        return None
    if isinstance(A, Matrix):
        sizes = A.row_sums(jnp.abs(A.stored())) / A_unit
    else:
        sizes = probed_row_norms(A, A.shape, b.dtype) / A_unit
    typical = divide(safe_norm(b), safe_norm(divide(jnp.abs(b), sizes)))
    return jnp.maximum(1, divide(typical / _ROW_SPREAD, sizes))


def column_sizes(A: Operator, A_unit: Array, dtype: np.dtype, least_squares: bool) -> Array:
    """Each column's size in units of ``A_unit``, or 1 if that cannot be known."""
    if A.has_equal_rows():
        return jnp.ones((), jnp.finfo(dtype).dtype)
    if least_squares:
        return probed_row_norms(A.adjoint, A.shape[::-1], dtype) / A_unit
    if isinstance(A, Matrix):
        return A.magnitudes().adjoint(jnp.ones(A.shape[0], jnp.finfo(dtype).dtype)) / A_unit
    return jnp.ones((), jnp.finfo(dtype).dtype)  # a function need not have an adjoint
