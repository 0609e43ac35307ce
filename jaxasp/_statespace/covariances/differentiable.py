"""Covariances whose values come from square roots, and whose derivatives do not.

A root keeps a covariance positive in float32, but has no derivative where the covariance is
singular: ``√q`` at ``q = 0``. The covariance itself is smooth there. So roots are hidden from
autodiff, and derivatives travel beside them by the rules of the ordinary covariance recursion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from jaxasp._core.arrays import energy
from jaxasp._statespace.covariances.roots import (
    adjoint,
    clean_product,
    diagonal,
    gram,
    invert_lower,
    largest,
    product,
    square_root,
)
from jaxasp._statespace.covariances.slope import slope_of
from jaxasp._statespace.covariances.triangular import householder, reveal_rank
from jaxasp._statespace.covariances.update import update_root


class Covariance(NamedTuple):
    root: Array  # L, possibly wide, with L Lᴴ the covariance
    slope: Array | None  # zeros that carry its derivatives; None if there can be none

    @property
    def matrix(self) -> Array:
        return gram(self.root) if self.slope is None else gram(self.root) + self.slope


class Conditioned(NamedTuple):
    cov: Covariance
    gain: Array
    whitener: Array  # the inverse of the triangular root of the innovation's covariance
    rotation: Array  # see `update_root`


def factor(matrix: Array, derivatives: bool = True) -> Covariance:
    matrix = (matrix + adjoint(matrix)) / 2
    return Covariance(square_root(stop_gradient(matrix)), slope_of(matrix) if derivatives else None)


def propagate(cov: Covariance, A: Array, noise: Covariance) -> Covariance:
    """``A P Aᴴ + N``."""
    root = jnp.hstack([clean_product(stop_gradient(A), cov.root), noise.root])
    if noise.slope is None:
        return Covariance(root, None)
    return Covariance(root, slope_of(product(A, cov.matrix, adjoint(A))) + noise.slope)


def condition(
    prior: Covariance, A: Array, noise: Covariance, observed: Array, tracked: int, exact: bool
) -> Conditioned:
    """Observe some components of ``A x`` in noise, following ``tracked`` whitened coordinates."""
    roots = prior.root, stop_gradient(A), noise.root
    lower = update_root(*roots, observed, tracked, exact=exact, transformed=noise.slope is not None)
    update = read_triangle(lower, *A.shape)
    if noise.slope is None:
        return update

    # The same in covariance form, for the derivatives alone.
    A, whitener = jnp.where(observed[:, None], A, 0), update.whitener
    spread = product(A, prior.matrix, adjoint(A)) + noise.matrix
    whitener += slope_of(rewhiten(product(whitener, slope_of(spread), adjoint(whitener)), whitener))
    gain = update.gain + slope_of(product(prior.matrix, adjoint(product(whitener, A)), whitener))
    keep = jnp.eye(len(gain), dtype=A.dtype) - product(gain, A)
    cov = product(keep, prior.matrix, adjoint(keep)) + product(gain, noise.matrix, adjoint(gain))
    return Conditioned(Covariance(update.cov.root, slope_of(cov)), gain, whitener, update.rotation)


def read_triangle(lower: Array, outputs: int, size: int) -> Conditioned:
    top, middle, rotation = jnp.split(lower, [outputs, outputs + size])
    whitener = invert_lower(top[:, :outputs])
    gain, root = product(middle[:, :outputs], whitener), middle[:, outputs : outputs + size]
    return Conditioned(Covariance(root, None), gain, whitener, rotation)


def add(cov: Covariance, root: Array, matrix: Array | None = None) -> Covariance:
    """The sum with ``root rootᴴ``, as a square root. ``matrix`` is that term in a smoother form."""
    total = householder(stop_gradient(jnp.hstack([cov.root, root])))
    if cov.slope is None:
        return Covariance(total, None)
    return Covariance(total, cov.slope + slope_of(gram(root) if matrix is None else matrix))


def cholesky(cov: Covariance) -> tuple[Array, Array]:
    """The triangular root and its inverse. Their derivatives hold while the rank stays the same."""
    lower = reveal_rank(cov.root, largest(cov.root))
    inverse = invert_lower(lower)
    if cov.slope is None:
        return lower, inverse
    inverse += slope_of(rewhiten(product(inverse, cov.slope, adjoint(inverse)), inverse))
    return lower + slope_of(product(cov.matrix, adjoint(inverse))), inverse


def rewhiten(change: Array, rows: Array) -> Array:
    """``L⁻¹ rows`` for the Cholesky factor ``L`` of ``I + change``, where the change is a slope."""

    def eliminate(both: Array, unit: Array) -> tuple[Array, Array]:
        row = product(both.T, unit)
        row *= lax.rsqrt(jnp.sum(row[:size] * unit).real)
        return both - row[:size, None].conj() * row[None], row[size:]

    size = len(change)
    units = jnp.eye(size, dtype=change.dtype)
    return lax.scan(eliminate, jnp.hstack([units + change, rows]), units, unroll=size <= 4)[1]


def log_normal(whitened: Array, whitener: Array) -> Array:
    """The log-density of a Gaussian, circular if complex, over the components not zeroed out."""
    scales = diagonal(whitener)
    half, constant = (1.0, jnp.pi) if jnp.iscomplexobj(whitened) else (0.5, 2 * jnp.pi)
    terms = 2 * jnp.log(jnp.where(scales == 0, constant**0.5, scales) / constant**0.5)
    return half * (jnp.sum(terms) - energy(whitened))
