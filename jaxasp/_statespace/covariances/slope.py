"""Take a value from one formula and its derivatives from another: ``value + slope_of(other)``.

This is a primitive because ``jax.custom_jvp`` will not do: reverse mode discards such a rule inside
a ``scan``, and a second derivative is then silently wrong.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.unstable import elementwise_primitive, or_else

_slope = or_else(
    lambda: elementwise_primitive("slope_of", jnp.zeros_like, lambda tangent, value: tangent),
    lambda value: jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0),
)


def slope_of(value: Array) -> Array:
    """Zeros that have every derivative of ``value``. The compiler drops what only they need."""
    return _slope(value)
