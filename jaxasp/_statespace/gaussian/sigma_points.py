"""The unscented transform, as the line that best fits a function at the sigma points.

What the line misses is more noise. Its covariance is built from a root, so it stays positive
although the usual weight of the centre may be negative.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, sqrt
from jaxasp._statespace.covariances.differentiable import Covariance, add, cholesky
from jaxasp._statespace.covariances.roots import adjoint, product
from jaxasp._statespace.models.additive import NonlinearGaussian, vector
from jaxasp._statespace.models.resolution import too_coarse


class Unscented(NonlinearGaussian):
    """A model together with the settings of its sigma points."""

    spread: Any = dataclasses.field(default=None, kw_only=True)  # alpha, beta and kappa
    state_residual: Callable[[Array, Array], Array] | None = dataclasses.field(
        default=None, kw_only=True
    )

    def is_too_close(self, values: Array, variances: Array, counts: ArrayLike = True) -> Array:
        """Whether rounding passes for a bend. Close points magnify it by ``1/α²``."""
        alpha, _, kappa = jnp.unstack(self.spread.real)
        magnified = jnp.abs(values) / (alpha**2 * (1 + kappa / len(self.initial_mean)))
        return (too_coarse(divide(magnified, sqrt(variances))) & counts).any()

    def regress(
        self, name: str, function: Callable[[Array], Array], mean: Array, *covs: Covariance
    ) -> tuple[Array, Array, Covariance]:
        """As `taylor.expand` does, for the field that has this ``name``."""
        (root, inverse), noise = cholesky(covs[0]), covs[1]
        axes = jnp.eye(len(mean), dtype=mean.dtype)
        if jnp.iscomplexobj(mean):  # a circular state spreads along twice as many real axes
            axes = jnp.hstack([axes, 1j * axes]) / 2**0.5
        count, (alpha, beta, kappa) = axes.shape[1], jnp.unstack(self.spread.real)
        reach, centre = alpha * jnp.sqrt(count + kappa), function(mean)
        label = "residual" if name == "observation" else "state_residual"
        subtract = getattr(self, label) or jnp.subtract

        def change(step: Array) -> Array:
            return vector(label, subtract(function(mean + step), centre), len(centre), centre)

        steps = reach * product(root, axes)
        ahead, behind = jnp.split(jax.vmap(change, 1, 1)(jnp.hstack([steps, -steps])), 2, axis=1)
        slopes, bends = (ahead - behind) / (2 * reach), (ahead + behind) / (2 * reach)
        line, bend = product(slopes, adjoint(axes)), bends.mean(axis=1, keepdims=True)
        missed = bends + (sqrt((alpha**2 * kappa + beta * count) / reach**2) - 1) * bend
        if jnp.iscomplexobj(mean):
            missed = jnp.hstack([missed, slopes - product(line, axes)])
        return centre + count * bend[:, 0] / reach, product(line, inverse), add(noise, missed)
