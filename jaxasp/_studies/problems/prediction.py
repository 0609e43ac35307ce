"""Predict an autoregressive process from its own past."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax

from jaxasp._core.checks import check_size
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._studies.problems import colour
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.textbook import Stationary, checked_response


class LinearPrediction(Stationary):
    """Predict a stationary Gaussian process of unit power, ``horizon`` steps ahead.

    ``optimum`` holds the Wiener predictor, and ``minimum_mse`` its error.

    Args:
        taps: How many past samples the predictor sees.
        ar: The process is ``u[k] = ar[0] u[k−1] + ar[1] u[k−2] + … + noise``.
        horizon: The desired sample is ``u[k + horizon]``.
        initial_weights: Those from which a study's filters start.

    >>> problem = asp.LinearPrediction(taps=1, ar=0.5, horizon=2)
    >>> problem.optimum.round(4), round(problem.minimum_mse, 4)
    (array([0.25]), 0.9375)
    """

    taps: int = static(default=2)
    ar: Any = vector(default=(1.2, -0.8), kw_only=True)
    horizon: int = static(default=1, kw_only=True)

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_initial_weights()
        check_size("horizon", self.horizon)
        ar = checked_response("ar", self.ar)
        memory.check_taps(self.taps, 16 * self.taps)
        useful = min(self.taps, len(ar))  # older samples add nothing
        lags, gain = colour.ar_autocorrelation(ar, len(ar) + self.horizon)
        p = lags[self.horizon :][:useful]
        optimum = scipy.linalg.solve_toeplitz(lags[:useful], p)
        derived = {
            "optimum": np.pad(optimum, (0, self.taps - useful)),
            "minimum_mse": 1 - np.vdot(p, optimum).real,
            "gain": gain,
            "colouring": colour.colouring(lags[: len(ar)]),
        }
        self._set(ar=ar, _derived=derived)

    def draw(self, key: Array, steps: int) -> Trial:
        order, count = len(self.ar), steps + self.taps - 1
        white = jax.random.normal(key, (order + count + self.horizon,), self._dtype)

        def step(recent: Array, innovation: Array) -> tuple[Array, Array]:
            sample = apply(self.ar, recent) + innovation * self._derived["gain"]
            return jnp.concatenate([sample[None], recent[:-1]]), sample

        start = matmul(white[:order], self._derived["colouring"])
        _, process = lax.scan(step, start, white[order:])
        return self._trial(process[:count], process[-steps:])
