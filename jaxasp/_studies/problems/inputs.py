"""The input of ``SystemIdentification``."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasp._core.checks import check_choice, check_size
from jaxasp._core.pytree import Pytree, static, vector
from jaxasp._studies.problems import gaussian, samples
from jaxasp._studies.problems.options import check_scalar, optional_signal


class Input(Pytree):
    """The input of ``SystemIdentification``. By default it is white and Gaussian, of unit power.

    Args:
        distribution: ``"gaussian"``, ``"uniform"``, ``"binary"`` or ``"laplacian"``. With colour,
            it is that of the innovations ``v``. A complex sample has two independent parts.
        power: The mean square of each channel.
        ar: With ``ma``, colours it as ``u[k] = ar[0] u[k−1] + … + ma[0] v[k] + ma[1] v[k−1] + …``,
            scaled to its power.
        ma: By default ``[1]``.
        channels: Independent signals. The plant and the filters have ``(taps, channels)`` weights.
        noncircularity: ``E v² / E|v|²``, from 0 to 1. It makes the problem complex.
        noise_var: The variance of white Gaussian noise that the filter's input has, and the
            plant's has not.
        starts_empty: The delay line holds zeros at step 0, for the plant too.

    >>> problem = asp.SystemIdentification(3, input=asp.Input("binary", power=4, channels=2))
    >>> trial = asp.replay(problem, 0, steps=50)
    >>> trial.input.shape, np.unique(trial.input).tolist()
    ((50, 2), [-2.0, 2.0])
    """

    distribution: str = static(default="gaussian")
    _: dataclasses.KW_ONLY
    power: Any = None
    ar: Any = vector(default=None, kw_only=True)
    ma: Any = vector(default=None, kw_only=True)
    channels: int = static(default=1, kw_only=True)
    noncircularity: Any = None
    noise_var: Any = None
    starts_empty: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, samples.DISTRIBUTIONS[:4])
        check_size("channels", self.channels)
        bounds: Any = {"power": {"above": 0}, "noise_var": {"at_least": 0}}
        for name, limits in (bounds | {"noncircularity": {"at_least": 0, "at_most": 1}}).items():
            if getattr(self, name) is not None:
                check_scalar(name, getattr(self, name), **limits)
        self._set(ar=optional_signal("ar", self.ar), ma=optional_signal("ma", self.ma))

    def _keys(self, key: Array) -> list[Array]:
        """One for each channel. The subkey 0 is the noise's."""
        return [key, *(samples.subkey(key, channel) for channel in range(1, self.channels))]

    def _white(self, key: Array, stream: int, start: Any, shape: Any, dtype: Any) -> Array:
        return self._shaped(
            samples.white(self.distribution, None, key, stream, start, shape, dtype)
        )

    def _shaped(self, unit: Array) -> Array:
        """Circular samples of unit power, with this power and noncircularity."""
        if (share := self.noncircularity) is not None:
            unit = jnp.sqrt(1 + share) * unit.real + 1j * jnp.sqrt(1 - share) * unit.imag
        return unit if self.power is None else unit * jnp.sqrt(self.power)

    def _as_seen(self, clean: Array, key: Array, stream: int, start: Any) -> Array:
        if self.noise_var is None or not clean.size:
            return clean
        shape = len(clean), clean.size // len(clean)
        noise = gaussian.normal(key, stream, start, shape, clean.dtype).reshape(clean.shape)
        return clean + jnp.sqrt(self.noise_var) * noise
