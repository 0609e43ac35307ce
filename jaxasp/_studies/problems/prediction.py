"""Predict an autoregressive process from its own past."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax

from jaxasp._core.arrays import pushed
from jaxasp._core.checks import check_size
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._studies.problems import colour
from jaxasp._studies.problems.arguments import (
    Numbers,
    checked_response,
)
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import option
from jaxasp._studies.problems.textbook import Stationary

_AR = 1.2, -0.8


class LinearPrediction(Stationary):
    """Predict a stationary process, by default Gaussian and of unit power, ``horizon`` steps on.

    ``optimum`` holds the Wiener predictor, and ``minimum_mse`` its error. The misadjustment is
    measured against that.

    Args:
        taps: How many past samples the predictor sees.
        ar: The process is ``u[k] = ar[0] u[k−1] + ar[1] u[k−2] + … + noise``.
        horizon: The desired sample is ``u[k + horizon]``.
        input: The process's ``Input``, for another distribution, power or colour. Its ``noise_var``
            is on the past samples alone.
        noise: A ``Noise`` on the whole series, past and future. It must state its level.
        initial_weights: The weights from which a study's filters start.

    >>> problem = asp.LinearPrediction(taps=1, ar=0.5, horizon=2)
    >>> problem.optimum.round(4), round(problem.minimum_mse, 4)
    (array([0.25]), 0.9375)
    """

    taps: int = static(default=2)
    ar: Numbers = vector(default=_AR, kw_only=True)
    horizon: int = static(default=1, kw_only=True)
    input: Input | str | None = option()
    noise: Noise | str | None = option()

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_options()
        check_size("horizon", self.horizon)
        ar = checked_response("ar", self.ar)
        memory.check_taps(self.taps, 16 * self.taps)
        self._set(ar=ar, _derived=self._of_plain(ar) if self._is_plain else self._of_options(ar))

    def _of_plain(self, ar: np.ndarray) -> dict[str, Numbers]:
        useful = min(self.taps, len(ar))  # older samples add nothing
        lags, gain = colour.ar_autocorrelation(ar, len(ar) + self.horizon)
        p = lags[self.horizon :][:useful]
        optimum = scipy.linalg.solve_toeplitz(lags[:useful], p)
        return {
            "optimum": np.pad(optimum, (0, self.taps - useful)),
            "minimum_mse": 1 - np.vdot(p, optimum).real,
            "gain": gain,
            "colouring": colour.colouring(lags[: len(ar)]),
        }

    def _of_options(self, ar: np.ndarray) -> dict[str, Numbers]:
        source, reach = self._input, self.taps + self.horizon
        source._refuse("LinearPrediction", "rectifier")
        if source.ar is not None and not np.array_equal(ar, _AR):
            raise ValueError("ar is given twice: to the problem, and to its input.")
        source = source.replace(ar=ar) if source.ar is None else source
        lags = source._autocorrelation(reach)
        if self._given("noise") is not None:
            level = self._noise._stated_level("LinearPrediction")
            lags = lags + level**2 * self._noise._autocorrelation(reach)
        p, own_noise = lags[self.horizon :], (source.noise_var or 0) * np.eye(1, self.taps)[0]
        optimum = scipy.linalg.solve_toeplitz(lags[: self.taps] + own_noise, p)
        minimum = (lags[0] - np.vdot(p, optimum)).real
        return {"optimum": optimum, "minimum_mse": minimum, "source": source}

    def draw(self, key: Array, steps: int) -> Trial:
        order, count = len(self.ar), steps + self.taps - 1
        if not self._is_plain:
            sizes = self._dtype, self.taps - 1, steps + self.horizon
            series, seen = self._derived["source"]._whole(key, *sizes)
            if self._given("noise") is not None:
                noise = self._noise._at_its_level(key, self._dtype, len(series))
                is_there = (jnp.arange(len(series)) >= sizes[1]) | (not self._input.starts_empty)
                series, seen = (x + jnp.where(is_there, noise, 0) for x in (series, seen))
            return self._trial(seen[:count], series[-steps:])
        white = jax.random.normal(key, (order + count + self.horizon,), self._dtype)

        def step(recent: Array, innovation: Array) -> tuple[Array, Array]:
            sample = apply(self.ar, recent) + innovation * self._derived["gain"]
            return pushed(recent, sample), sample

        start = matmul(white[:order], self._derived["colouring"])
        _, process = lax.scan(step, start, white[order:])
        return self._trial(process[:count], process[-steps:])
