"""Uncover a signal by subtracting the noise that a reference explains."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jaxasp._core.checks import check_size
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems.arguments import (
    Numbers,
    check_scalar,
    checked_response,
)
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import option
from jaxasp._studies.problems.textbook import Stationary


class NoiseCancellation(Stationary):
    """Remove noise from a tone, given a reference that the noise comes from.

    The input is the reference, by default white and of unit power. The desired signal is the tone,
    of random phase, plus the reference through ``path``. So the *error* is the cleaned tone, and if
    the filter is as long as the path, the excess MSE is the noise left in it. ``optimum`` holds the
    Wiener weights, and ``minimum_mse`` their error. The misadjustment is measured against that.

    Args:
        taps: The filter's length.
        snr_db: The tone's power over that of the noise, before cancellation.
        path: The impulse response from the reference to the noise.
        frequency: That of the tone, in cycles a sample.
        input: The reference's ``Input``. Its ``noise_var`` is the reference sensor's own noise.
        noise: A ``Noise`` in the desired signal that the reference does not explain. It must state
            its level.
        initial_weights: The weights from which a study's filters start.

    >>> round(asp.NoiseCancellation(taps=2, snr_db=-10, path=[3, 1]).minimum_mse, 6)
    1.0
    """

    taps: int = static(default=8)
    snr_db: float = -10.0
    path: Numbers = vector(default=(0.0, 0.8, -0.5, 0.3, 0.1), kw_only=True)
    frequency: float = dataclasses.field(default=0.02, kw_only=True)
    input: Input | str | None = option()
    noise: Noise | str | None = option()

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_options()
        check_scalar("snr_db", self.snr_db)
        check_scalar("frequency", self.frequency, above=0, below=0.5)
        path = checked_response("path", self.path)
        memory.check_taps(self.taps, 16 * self.taps)
        self._input._refuse("NoiseCancellation", "rectifier")
        optimum, missed = self._wiener(path)
        tone_power = self._input._output_power(path[:, None]) * 10 ** (self.snr_db / 10)
        has_noise = self._given("noise") is not None
        noise_std = self._noise._stated_level("NoiseCancellation") if has_noise else 0.0
        derived = {
            "optimum": optimum,
            "minimum_mse": tone_power + missed + noise_std**2 * self._noise._mean_gain,
            "tone_rms": np.sqrt(tone_power),
        }
        self._set(path=path, _derived=derived)

    def _wiener(self, path: np.ndarray) -> tuple[np.ndarray, float]:
        """The best weights, and the power that they leave of the reference and add of its noise."""
        source, taps = self._input, self.taps
        padded = np.pad(path, (0, max(0, taps - len(path))))
        optimum, own_noise = padded[:taps], source.noise_var or 0
        if own_noise or (taps < len(path) and not source._is_white):
            lags = source._autocorrelation(len(padded))
            p = scipy.linalg.matmul_toeplitz(lags, padded)[:taps]
            optimum = scipy.linalg.solve_toeplitz(lags[:taps] + own_noise * np.eye(1, taps)[0], p)
        left = np.trim_zeros(padded - np.pad(optimum, (0, len(padded) - taps)))
        missed = source._output_power(left[:, None]) if len(left) else 0
        return optimum, missed + own_noise * np.sum(np.abs(optimum) ** 2)

    def draw(self, key: Array, steps: int) -> Trial:
        reference_key, phase_key = jax.random.split(key)
        older, dtype = max(self.taps, len(self.path)) - 1, self._dtype
        if self._given("input") is None:
            reference = seen = jax.random.normal(reference_key, (steps + older,), dtype)
        else:
            reference, seen = self._input._whole(reference_key, dtype, older, steps)
        angle = 2 * np.pi * (jnp.arange(steps) * self.frequency + jax.random.uniform(phase_key))
        tone = jnp.exp(1j * angle) if jnp.iscomplexobj(reference) else 2**0.5 * jnp.cos(angle)
        desired = tone * self._derived["tone_rms"] + convolve(self.path, reference)[-steps:]
        if self._given("noise") is not None:
            desired += self._noise._at_its_level(key, dtype, steps)
        return self._trial(seen[-(steps + self.taps - 1) :], desired)
