"""The models among which maximum likelihood chooses, as functions of a vector of coordinates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_finite
from jaxasp._core.pytree import PyTree, Pytree, static
from jaxasp._statespace.gaussian.kalman import check_gaussian
from jaxasp._statespace.models.additive import NOISES, GaussianModel
from jaxasp._tuning.coordinates import Covariance, Entries, coordinates_of

_OFFSETS = ("control", "feedthrough", "initial_mean")


class Fields(Pytree):
    """A model whose fields move in their own coordinates."""

    model: GaussianModel
    coordinates: dict[str, Entries | Covariance]

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        """The starting position, and a first guess at the unit of each coordinate."""
        parts = [part for _, part in sorted(self.coordinates.items())]
        return np.hstack([p.origin for p in parts]), np.hstack([p.units for p in parts])

    def calibrations(self) -> np.ndarray:
        """Columns along which the model takes on the data's level and size, but keeps its dynamics.

        Fitted first, they stop a mean that starts far off from being taken for a slow drift.
        """
        parts, units = sorted(self.coordinates.items()), self.origin()[1]
        offsets = np.hstack([np.full(part.size, name in _OFFSETS) for name, part in parts])
        columns = np.diag(units)[:, offsets]
        if any(np.any(getattr(self.model, n)) and n not in self.coordinates for n in NOISES):
            return columns
        variances = [
            np.arange(part.size) < (len(part.free) if isinstance(part, Covariance) else 0)
            for _, part in parts
        ]
        return np.column_stack([columns, np.hstack(variances)])

    def parameters(self, position: Array) -> dict[str, Array]:
        parts = sorted(self.coordinates.items())
        pieces = jnp.split(position, np.cumsum([part.size for _, part in parts])[:-1])
        return {name: part(piece) for (name, part), piece in zip(parts, pieces, strict=True)}

    def build(self, parameters: dict[str, Array]) -> GaussianModel:
        return self.model.replace(**parameters)


class Function(Pytree):
    """A user's function of parameters that are their own coordinates."""

    build: Callable[[PyTree], GaussianModel] = static()
    start: PyTree

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        flat = np.hstack([leaf.ravel() for leaf in jax.tree.leaves(self.start)])
        return flat, np.where(flat == 0, 1, np.abs(flat))

    def calibrations(self) -> np.ndarray:
        return np.zeros((len(self.origin()[0]), 0))

    def parameters(self, position: Array) -> PyTree:
        return ravel_pytree(self.start)[1](position)


def family_of(
    model: Any,
    fields: str | Sequence[str] | None,
    start: PyTree,
) -> Fields | Function:
    """The models to choose among."""
    if isinstance(model, type) or not callable(model):
        check_gaussian(model)
        if start is not None:
            raise ValueError("start goes with a function. A model starts from its own fields.")
        coordinates = coordinates_of(model, NOISES if fields is None else fields)
        return Fields(model, coordinates)
    if fields is not None or not jax.tree.leaves(start):
        raise ValueError("With a function for model, give its parameters as start, and no fields.")

    def number(value: ArrayLike) -> np.ndarray:
        array = np.asarray(as_array("start", value))
        if array.dtype.kind == "c":
            raise TypeError("start must be real. Split a complex parameter into two parts.")
        check_finite("start", array)
        return array.astype(float)

    return Function(model, jax.tree.map(number, start))
