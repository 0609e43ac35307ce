"""What the problems of equalisation, prediction and noise cancellation share."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_finite
from jaxasp._core.pytree import cast
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems.base import Floor, Problem, Trial
from jaxasp._studies.problems.options import BuiltIn


class Stationary(BuiltIn):
    """A problem whose best weights are known, and whose delay line is full at step 0."""

    # Worked out in NumPy: "optimum", "minimum_mse", and whatever ``draw`` needs.
    _derived: Any = dataclasses.field(default=None, init=False, repr=False, compare=False)

    @property
    def optimum(self) -> np.ndarray:
        """The Wiener weights, from which a study measures the deviation and the excess MSE."""
        return self._derived["optimum"]

    @property
    def minimum_mse(self) -> float:
        """The MSE of the Wiener weights."""
        return float(self._derived["minimum_mse"])

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self.optimum.dtype)

    def _has_gaps(self) -> bool:
        return False

    def _floor(self) -> Floor:
        return Floor(self.minimum_mse, independent=False)

    def _for_steps(self, steps: int) -> Problem:
        return cast(self, self._dtype)

    def _trial(self, signal: Array, desired: Array) -> Trial:
        """The trial whose input, with the ``taps − 1`` samples before it, is ``signal``."""
        optimum = jnp.asarray(self.optimum, self._dtype)
        past, rest = signal[: optimum.size - 1], signal[optimum.size - 1 :]
        return Trial(desired, rest, past, plant=optimum, noise=desired - convolve(optimum, signal))


def checked_response(name: str, value: Any) -> np.ndarray:
    array = np.atleast_1d(np.squeeze(np.asarray(as_array(name, value))))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one list of coefficients, got shape {np.shape(value)}.")
    check_finite(name, array)
    if not array.any():
        raise ValueError(f"{name} must have a nonzero coefficient, got {array.tolist()}.")
    return array.astype(np.result_type(array, float))
