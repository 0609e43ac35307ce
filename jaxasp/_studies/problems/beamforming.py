"""Hear one direction with an array of sensors, and not the others."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core import gaussian
from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import matmul
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._studies.problems.arguments import (
    Numbers,
    check_scalar,
)
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import option
from jaxasp._studies.problems.textbook import Stationary, columns

_SOURCES, _NOISE = 0, 2  # random streams


class Beamforming(Stationary):
    """A line of sensors that hears narrowband sources, in noise of unit power.

    A row is one complex sample from each sensor. The desired signal is zero, so the MSE is the
    output's power, for ``Frost(problem.steering(direction))`` to lower. ``optimum`` then holds the
    LCMV weights that pass ``direction`` unchanged, and ``minimum_mse`` their output's power. The
    misadjustment is measured against that.

    Args:
        sensors: The number of sensors, and so of weights.
        snr_db: The wanted signal's power at a sensor, over the noise's.
        direction: That of the wanted signal, in degrees from broadside.
        interferers: The direction of each unwanted signal, in degrees.
        inr_db: Each interferer's power over the noise's.
        spacing: The distance between two sensors, in wavelengths.
        pilot: The desired signal is the wanted one, for any filter to train on. ``optimum`` then
            holds the Wiener weights.
        input: An ``Input`` for the distribution and the colour of every source, in place of
            Gaussian and white.
        noise: The ``Noise`` of each sensor. If it states its level, the sources' follow it.
        initial_weights: The weights from which a study's filters start.

    >>> problem = asp.Beamforming(sensors=4, interferers=[])
    >>> problem.optimum.real.round(4), round(problem.minimum_mse, 4)
    (array([0.25, 0.25, 0.25, 0.25]), 1.25)
    """

    sensors: int = static(default=8)
    snr_db: float = 0.0
    _: dataclasses.KW_ONLY
    direction: float = 0.0
    interferers: Numbers = vector(default=(-40.0, 25.0), kw_only=True)
    inr_db: float = 20.0
    spacing: float = 0.5
    pilot: bool = static(default=False, kw_only=True)
    input: Input | str | None = option()
    noise: Noise | str | None = option()

    def __post_init__(self) -> None:
        check_size("sensors", self.sensors)
        self._take_options()
        check_scalar("snr_db", self.snr_db)
        check_scalar("inr_db", self.inr_db)
        check_scalar("direction", self.direction, at_least=-90, at_most=90)
        check_scalar("spacing", self.spacing, above=0)
        check_number("interferers", self.interferers, at_least=-90, at_most=90)
        interferers = np.ravel(as_array("interferers", self.interferers)).astype(float)
        memory.check_taps(self.sensors, 32 * self.sensors**2)
        self._input._refuse("Beamforming", "power", "noise_var", "starts_empty", "rectifier")
        if not (noise_std := 1.0 if self._noise._level is None else self._noise._level):
            raise ValueError("snr_db and inr_db count from the noise, so it cannot be zero.")
        levels = 10 ** (np.array([self.snr_db, *[self.inr_db] * len(interferers)]) / 20)
        levels *= noise_std
        arrivals = levels[:, None] * self.steering(np.append(self.direction, interferers))
        of_noise = noise_std**2 * self._noise._mean_gain * np.eye(self.sensors)
        R, look = arrivals.conj().T @ arrivals + of_noise, arrivals[0] / levels[0]
        solved = np.linalg.solve(R, look.conj())
        gain, wanted = (look @ solved).real, levels[0] ** 2
        derived = {
            "optimum": solved * (wanted if self.pilot else 1 / gain),
            "minimum_mse": wanted * (1 - wanted * gain) if self.pilot else 1 / gain,
            "arrivals": arrivals,
        }
        self._set(interferers=interferers, _derived=derived)

    @property
    def taps(self) -> int:
        """The length of a row."""
        return self.sensors

    def steering(self, direction: ArrayLike) -> np.ndarray:
        """The row that a unit source gives, for one direction in degrees or for each of several."""
        phases = self.spacing * np.sin(np.radians(np.asarray(direction)))
        return np.exp(-2j * np.pi * np.multiply.outer(phases, np.arange(self.sensors)))

    def draw(self, key: Array, steps: int) -> Trial:
        words, arrivals = jax.random.key_data(key), self._derived["arrivals"]
        sources = gaussian.table(words, _SOURCES, 0, (steps, len(arrivals)), self._dtype)
        noise = gaussian.table(words, _NOISE, 0, (steps, self.sensors), self._dtype)
        if self._given("input") is not None:
            own, sizes = jax.random.fold_in(key, self.sensors), (self._dtype, 0, steps)
            sources = columns(lambda x: self._input._whole(x, *sizes)[0], own, len(arrivals))
        if not self._noise._is_plain:
            noise = columns(lambda x: self._noise._whole(x, self._dtype, steps), key, self.sensors)
        noise = noise if self._noise._level is None else noise * self._noise._level
        rows, optimum = matmul(sources, arrivals) + noise, jnp.asarray(self.optimum, self._dtype)
        desired = sources[:, 0] * (arrivals[0, 0] if self.pilot else 0)
        return Trial(desired, rows=rows, plant=optimum, noise=desired - matmul(rows, optimum))
