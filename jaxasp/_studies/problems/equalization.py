"""Undo a channel that smears each symbol over its neighbours."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jaxasp._core.checks import check_choice, check_size
from jaxasp._core.pytree import static, vector
from jaxasp._execution import memory
from jaxasp._execution.lanes import once
from jaxasp._studies.problems import colour
from jaxasp._studies.problems.base import Floor, Trial
from jaxasp._studies.problems.convolution import through
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import OPTION, check_scalar
from jaxasp._studies.problems.textbook import Stationary, checked_response

_NOISE = Noise()
_LEVELS = (-3, -1, 1, 3)
_CONSTELLATIONS: dict[str, Any] = {
    "bpsk": (-1, 1),
    "4-pam": _LEVELS,
    "qpsk": (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j),
    "16-qam": [complex(real, imag) for real in _LEVELS for imag in _LEVELS],
}


class ChannelEqualization(Stationary):
    """Recover random symbols of unit power from a channel's noisy output.

    The input is the received signal, and the desired signal is the symbols, delayed.
    ``optimum`` holds the Wiener equaliser, and ``minimum_mse`` its error.

    Args:
        taps: The equaliser's length.
        snr_db: White noise lies this far below the received power. ``math.inf`` means none.
        channel: Its impulse response, at one sample a symbol.
        symbols: ``"bpsk"``, ``"4-pam"``, ``"qpsk"`` or ``"16-qam"``.
        delay: By default the channel's largest tap plus half of the equaliser.
        noise: A ``Noise``, or the name of its distribution. If it has no variance, ``optimum`` is
            that for Gaussian noise of its scale.
        initial_weights: Those from which a study's filters start.

    >>> problem = asp.ChannelEqualization(taps=1, snr_db=0, channel=[2])
    >>> problem.optimum, problem.minimum_mse
    (array([0.25]), 0.5)
    """

    taps: int = static(default=11)
    snr_db: float = 30.0
    channel: Any = vector(default=(0.3, 1.0, 0.3), kw_only=True)
    symbols: str = static(default="bpsk", kw_only=True)
    delay: int | None = static(default=None, kw_only=True)
    noise: Any = dataclasses.field(default=None, kw_only=True, metadata=OPTION)

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_initial_weights()
        self._take("noise", Noise)
        if np.ndim(self.snr_db) or self.snr_db != np.inf:
            check_scalar("snr_db", self.snr_db)
        check_choice("symbols", self.symbols, _CONSTELLATIONS)
        channel = checked_response("channel", self.channel)
        delay = int(np.abs(channel).argmax()) + (self.taps - 1) // 2
        if self.delay is not None:
            check_size("delay", delay := self.delay, at_least=0)
        if delay > (latest := self.taps + len(channel) - 2):
            raise ValueError(f"delay must be at most {latest} to reach the taps, got {delay}.")

        memory.check_taps(self.taps, 32 * self.taps**2)  # for the Wiener solution
        noise = self._option("noise", _NOISE)
        noise_std = noise._deviation(np.sum(np.abs(channel) ** 2), self.snr_db)
        lags = noise_std**2 * colour.autocorrelation(noise.ar, noise.ma, self.taps)
        points = np.array(_CONSTELLATIONS[self.symbols]) * np.ones(1, np.result_type(channel, lags))
        overall = scipy.linalg.convolution_matrix(channel, self.taps).astype(points.dtype)
        R = overall.conj().T @ overall + colour.toeplitz(lags)
        optimum = np.linalg.solve(R, overall[delay].conj())
        derived = {
            "optimum": optimum,
            "minimum_mse": max(1 - (overall[delay] @ optimum).real, 0),
            "points": points / np.sqrt(np.mean(np.abs(points) ** 2)),
            "noise_std": noise_std,
            "first": latest - delay,  # the place of the first desired symbol
        }
        self._set(channel=channel, _derived=derived)

    def draw(self, key: Array, steps: int) -> Trial:
        derived, count = self._derived, steps + self.taps - 1
        symbol_key, noise_key = jax.random.split(key)
        points = jnp.asarray(derived["points"], self._dtype)
        lots = jax.random.choice(symbol_key, len(points), (count + len(self.channel) - 1,))
        sent = once(_chosen, points, lots)
        noise = self._unit_noise(noise_key, count) * derived["noise_std"]
        first = jnp.asarray(derived["first"]).astype(jnp.int32)
        desired = jax.lax.dynamic_slice_in_dim(sent, first, steps)
        return self._trial(through(self.channel, sent) + noise, desired)

    def _unit_noise(self, key: Array, count: int) -> Array:
        noise, dtype = self._option("noise", _NOISE), self._dtype
        if noise._is_plain:
            return jax.random.normal(key, (count,), dtype)
        return noise._next(noise._begin(jax.random.key_data(key), dtype), 0, count, dtype)[1]

    def _floor(self) -> Floor:
        has_variance = self._option("noise", _NOISE)._has_variance
        return super()._floor() if has_variance else Floor(np.inf, independent=False)


def _chosen(points: Array, lots: Array) -> Array:
    """``points[lots]``, by comparisons, which vectorise."""
    chosen = jnp.broadcast_to(points[0], lots.shape)
    for i in range(1, len(points)):
        chosen = jnp.where(lots == i, points[i], chosen)
    return chosen
