"""The mean and covariance of a weighted cloud of states, which may be angles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.equation import matmul
from jaxasp._statespace.covariances.roots import largest
from jaxasp._statespace.models.additive import vector

Difference = Callable[[Array, Array], Array]

_RECENTRINGS = 4  # empirical: enough to reach the middle of a cloud from its far side


def moments(cloud: Array, weights: Array, difference: Difference | None) -> tuple[Array, Array]:
    """The point from which the weighted differences sum to zero, and their covariance."""
    cloud = cloud.astype(jnp.result_type(cloud, weights))
    # Sums start from one particle, so that a large offset does not round the spread away.
    mean = cloud[jnp.argmax(weights)]
    living = jnp.where(weights[:, None] > 0, cloud, mean[None])

    def deviations_from(centre: Array) -> Array:
        if difference is None:
            return living - centre[None]
        return jax.vmap(lambda x: vector("state_residual", difference(x, centre), len(x), x))(
            living
        )

    for _ in range(1 if difference is None else _RECENTRINGS):
        mean += matmul(weights, deviations_from(mean))
    deviations = deviations_from(mean).T
    units = lax.stop_gradient(largest(deviations))[:, None]  # a weighted square could underflow
    deviations /= jnp.where(units == 0, 1, units)
    return mean, matmul(deviations * weights[None], deviations.conj().T) * units * units.T
