"""Uncover a signal by subtracting the noise that a reference explains."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.checks import check_size
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.options import check_scalar
from jaxasp._studies.problems.textbook import Stationary, checked_response


class NoiseCancellation(Stationary):
    """Remove noise from a tone, given a white reference that the noise comes from.

    The input is the reference, of unit power. The desired signal is the tone, of random phase,
    plus the reference through ``path``. So the *error* is the cleaned tone, and if the filter is
    as long as the path, the excess MSE is the noise left in it. ``optimum`` holds the Wiener
    weights, and ``minimum_mse`` their error.

    Args:
        taps: The filter's length.
        snr_db: The tone's power over that of the noise, before cancellation.
        path: The impulse response from the reference to the noise.
        frequency: The tone's, in cycles a sample.
        initial_weights: Those from which a study's filters start.

    >>> round(asp.NoiseCancellation(taps=2, snr_db=-10, path=[3, 1]).minimum_mse, 6)
    1.0
    """

    taps: int = static(default=8)
    snr_db: float = -10.0
    path: Any = vector(default=(0.0, 0.8, -0.5, 0.3, 0.1), kw_only=True)
    frequency: float = dataclasses.field(default=0.02, kw_only=True)

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_initial_weights()
        check_scalar("snr_db", self.snr_db)
        check_scalar("frequency", self.frequency, above=0, below=0.5)
        path = checked_response("path", self.path)
        memory.check_taps(self.taps, 16 * self.taps)
        tone_power = np.sum(np.abs(path) ** 2) * 10 ** (self.snr_db / 10)
        derived = {
            "optimum": np.pad(path, (0, self.taps))[: self.taps],
            "minimum_mse": tone_power + np.sum(np.abs(path[self.taps :]) ** 2),
            "tone_rms": np.sqrt(tone_power),
        }
        self._set(path=path, _derived=derived)

    def draw(self, key: Array, steps: int) -> Trial:
        reference_key, phase_key = jax.random.split(key)
        count = steps + max(self.taps, len(self.path)) - 1
        reference = jax.random.normal(reference_key, (count,), self._dtype)
        angle = 2 * np.pi * (jnp.arange(steps) * self.frequency + jax.random.uniform(phase_key))
        tone = jnp.exp(1j * angle) if jnp.iscomplexobj(reference) else 2**0.5 * jnp.cos(angle)
        desired = tone * self._derived["tone_rms"] + convolve(self.path, reference)[-steps:]
        return self._trial(reference[-(steps + self.taps - 1) :], desired)
