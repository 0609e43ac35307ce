"""Unconstrained coordinates for the fields of a state-space model."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import EitherArray
from jaxasp._core.checks import check_choice
from jaxasp._core.equation import matmul
from jaxasp._core.pytree import Pytree, static
from jaxasp._statespace.models.additive import GaussianModel

_ROUNDING = 16  # empirical: epsilons that each variable may leave in a pivot that is truly zero


class Entries(Pytree):
    """An array whose nonzero entries are the coordinates.

    They are not offsets from the start, which in float32 could not reach a far smaller value.
    """

    start: EitherArray
    free: tuple[int, ...] = static()  # flat indices

    @property
    def size(self) -> int:
        return len(self.free) * (2 if np.iscomplexobj(self.start) else 1)

    @property
    def origin(self) -> np.ndarray:
        values = np.ravel(self.start)[list(self.free)]
        return np.hstack([values.real, values.imag])[: self.size].astype(float)

    @property
    def units(self) -> np.ndarray:
        return np.resize(np.abs(np.ravel(self.start)[list(self.free)]), self.size).astype(float)

    def __call__(self, position: Array) -> Array:
        flat, count = jnp.ravel(self.start), len(self.free)
        if jnp.iscomplexobj(flat):
            position = position[:count] + 1j * position[count:]
        return flat.at[np.array(self.free, int)].set(position).reshape(self.start.shape)


class Covariance(Pytree):
    """``S L D Lᴴ S``: fixed scales, a unit triangle, and a diagonal that moves on a log scale.

    Zeros of ``L`` and ``D`` stay, so a diagonal matrix stays diagonal, and the rank is kept.
    """

    scales: EitherArray
    lower: Entries
    diagonal: EitherArray
    free: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return len(self.free) + self.lower.size

    @property
    def origin(self) -> np.ndarray:
        return np.hstack([np.zeros(len(self.free)), self.lower.origin])

    @property
    def units(self) -> np.ndarray:
        return np.ones(self.size)

    def __call__(self, position: Array) -> Array:
        count = len(self.free)
        logs = jnp.zeros_like(self.diagonal).at[np.array(self.free, int)].set(position[:count])
        deviations = jnp.sqrt(self.diagonal) * jnp.exp(logs / 2)
        factor = self.scales[:, None] * self.lower(position[count:]) * deviations[None]
        product = matmul(factor, factor.conj().T)
        return (product + product.conj().T) / 2


def _nonzero(array: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(array).tolist())


def _covariance(matrix: np.ndarray) -> Covariance:
    size, variances = len(matrix), np.diag(matrix).real
    scales = np.sqrt(np.where(variances > 0, variances, 1))
    rest, lower = matrix / np.outer(scales, scales), np.eye(size, dtype=matrix.dtype)
    diagonal = np.zeros(size)
    for i in range(size):
        if rest[i, i].real > _ROUNDING * size * np.finfo(matrix.dtype).eps:
            diagonal[i] = rest[i, i].real
            lower[i + 1 :, i] = rest[i + 1 :, i] / diagonal[i]
            rest = rest - diagonal[i] * np.outer(lower[:, i], lower[:, i].conj())
    couplings = Entries(lower, _nonzero(np.tril(lower, -1)))
    return Covariance(scales, couplings, diagonal, _nonzero(diagonal))


def coordinates_of(
    model: GaussianModel, fields: str | Sequence[str]
) -> dict[str, Entries | Covariance]:
    """The coordinates of each named field."""
    fields = [fields] if isinstance(fields, str) else fields
    if not isinstance(fields, Sequence) or not fields:
        raise TypeError(f"fields must name one or more, as in ('process_cov',), got {fields!r}.")
    arrays = {n: x for n, x in vars(model).items() if hasattr(x, "shape") and not callable(x)}
    found: dict[str, Entries | Covariance] = {}
    for name in fields:
        if name == "initial_cov" and isinstance(model.initial_cov, str):
            raise ValueError(f"initial_cov is {model.initial_cov!r}, so it has nothing to fit.")
        check_choice("fields", name, arrays)
        if name in model.time_varying:
            raise ValueError(
                f"{name} varies in time, so it has more entries than the data can fix. Name other "
                "fields, or pass a function that builds the model from a few parameters."
            )
        start = np.asarray(arrays[name])
        found[name] = (
            _covariance(start) if name.endswith("_cov") else Entries(start, _nonzero(start))
        )
        if not found[name].size:
            raise ValueError(f"{name} is all zeros, and zeros stay. Start it from another value.")
    return found
