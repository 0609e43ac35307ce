"""What the problems with a known optimum share."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import cast
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems.arguments import Numbers, derived
from jaxasp._studies.problems.base import DataFacts, Trial
from jaxasp._studies.problems.options import BuiltIn


class Stationary(BuiltIn):
    """A problem whose best weights are known, and whose delay line is full at step 0."""

    # Worked out in NumPy: "optimum", "minimum_mse", and whatever ``draw`` needs.
    _derived: dict[str, Numbers] = derived()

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
        return self._noise._dtype(self._input._dtype(self.optimum.dtype))

    @property
    def _is_plain(self) -> bool:
        """With neither option, a problem draws its white Gaussian signals in its own way."""
        return self._given("input") is None and self._given("noise") is None

    def data_facts(self) -> DataFacts:
        return DataFacts(False, self.minimum_mse if self._noise._has_variance else np.inf)

    def prepared_for(self, steps: int) -> Self:
        return cast(self, self._dtype)

    def _trial(self, signal: Array, desired: Array) -> Trial:
        """The trial whose input, with the ``taps − 1`` samples before it, is ``signal``."""
        optimum = jnp.asarray(self.optimum, self._dtype)
        past, rest = signal[: optimum.size - 1], signal[optimum.size - 1 :]
        return Trial(desired, rest, past, plant=optimum, noise=desired - convolve(optimum, signal))


def columns(draw: Callable[[Array], Array], key: Array, count: int) -> Array:
    """So many independent signals, side by side."""
    return lax.map(lambda i: draw(jax.random.fold_in(key, i)), jnp.arange(count, dtype="int32")).T
