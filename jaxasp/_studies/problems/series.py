"""Predict a given time series from its own past."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core import gaussian
from jaxasp._core.checks import check_size
from jaxasp._core.pytree import cast, static, vector
from jaxasp._studies.problems.arguments import (
    Numbers,
    check_scalar,
    optional_signal,
)
from jaxasp._studies.problems.base import DataFacts, Trial
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import BuiltIn, option

_LAG, _STRIDE = 60, 12  # steps of Euler's method
_SETTLING = 200  # samples


class SeriesPrediction(BuiltIn):
    """Predict a time series, of which each trial takes a random stretch. It records only the MSE.

    Args:
        taps: How many past samples the predictor sees.
        series: The samples. By default they are ``SeriesPrediction.mackey_glass(10_000)``, which is
            chaotic.
        horizon: The desired sample is ``u[k + horizon]``.
        noise_var: The variance of white Gaussian noise, which each trial adds to the series.
        noise: A ``Noise`` of another kind, at that variance or at its own level.
        initial_weights: The weights from which a study's filters start.

    >>> data = asp.replay(asp.SeriesPrediction(taps=2, series=[1, 2, 3, 4]), trial=0, steps=2)
    >>> print(data.past, data.input, data.desired)
    [1.] [2. 3.] [3. 4.]
    """

    taps: int = static(default=7)
    _: dataclasses.KW_ONLY
    series: Numbers = vector(default=None, kw_only=True)
    horizon: int = static(default=1, kw_only=True)
    noise_var: float = 0.0
    noise: Noise | str | None = option()

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        check_size("horizon", self.horizon)
        check_scalar("noise_var", self.noise_var, at_least=0)
        self._take_options()
        if self._given("noise") is not None and bool(self.noise_var) == bool(self._noise._level):
            raise ValueError("Give the noise its level once: as noise_var, or in the asp.Noise.")
        series = self.mackey_glass(10_000) if self.series is None else self.series
        self._set(series=optional_signal("series", series))

    @staticmethod
    def mackey_glass(length: int) -> np.ndarray:
        """``s′(t) = 0.2 s(t − 30) / (1 + s(t − 30)¹⁰) − 0.1 s(t)``, every 6 units of time.

        It is Euler's method in steps of 0.5, scaled to a mean of 0 and a variance of 1.
        """
        check_size("length", length, at_least=2)
        values = [1.2] * (_LAG + 1)
        for _ in range(_STRIDE * (length + _SETTLING)):
            old = values[-1 - _LAG]
            fifth = old * old * old * old * old  # a power would round otherwise on other machines
            values.append(0.95 * values[-1] + 0.1 * old / (1 + fifth * fifth))
        series = np.array(values[::_STRIDE][-length:])
        return (series - series.mean()) / series.std()

    def data_facts(self) -> DataFacts:
        return DataFacts(has_gaps=False)

    def prepared_for(self, steps: int) -> Self:
        if len(self.series) < (needed := steps + self.taps - 1 + self.horizon):
            raise ValueError(
                f"The series has {len(self.series)} samples, but {steps} steps of {self.taps} taps "
                f"need {needed}. Take fewer steps."
            )
        return cast(self, self._noise._dtype(self.series.dtype))

    def draw(self, key: Array, steps: int) -> Trial:
        series, older = jnp.asarray(self.series), self.taps - 1
        count = steps + older + self.horizon
        start = jax.random.randint(key, (), 0, len(series) - count + 1, jnp.int32)
        noise = gaussian.table(jax.random.key_data(key), 2, 0, (count, 1), series.dtype)[:, 0]
        if not self._noise._is_plain:
            noise = self._noise._whole(key, series.dtype, count)
        level = jnp.sqrt(self.noise_var) if self._noise._level is None else self._noise._level
        signal = lax.dynamic_slice_in_dim(series, start, count) + level * noise
        return Trial(signal[-steps:], signal[older : older + steps], signal[:older])
