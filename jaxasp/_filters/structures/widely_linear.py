"""Widely linear filtering, for complex signals that are not circular."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.wrapper import Wrapper
from jaxasp._filters.projection.nlms import NLMS


class WidelyLinear(Wrapper):
    """Run the ``inner`` filter on each row and its conjugate: ``y = a·h + a*·g``.

    It learns what no linear filter can, such as the image from a receiver's I/Q imbalance. The
    weights are the ``n`` of ``h``, and then those of ``g``. For real data only their sum matters.
    Its stability and cost are those of the inner filter on ``2n`` taps.

    Args:
        inner: Any filter that works in ``run``.

    >>> u = np.array([1, 1j], "complex64")
    >>> fit = asp.adapt(asp.WidelyLinear(asp.QRRLS()), u, 2 * u + 3 * u.conj(), taps=1)
    >>> print(np.array(fit.weights.real).round(3))
    [2. 3.]
    """

    @classmethod
    def suited_to(cls, scale: Scale, inner: type[Filter] = NLMS) -> Self:
        doubled = {"channels": 2 * scale.channels, "peak_energy": 2 * scale.peak_energy}
        return cls(inner.suited_to(scale._replace(**doubled)))  # type: ignore[arg-type]

    def expand(self, row: Array) -> Array:
        return jnp.concatenate([row, row.conj()])
