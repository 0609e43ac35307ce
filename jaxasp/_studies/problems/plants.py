"""The plant of ``SystemIdentification``: how it is drawn, and how it moves."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import energy
from jaxasp._core.checks import check_choice, check_size
from jaxasp._core.pytree import Pytree, static, vector
from jaxasp._studies.problems.arguments import Numbers, check_scalar, optional_signal


class Plant(Pytree):
    """A plant for ``SystemIdentification`` that is more than an impulse response.

    Args:
        response: An impulse response. By default each trial draws one, of unit norm.
        decay: The taps of a random plant shrink by a factor of ``e`` in every so many, as those of
            an echo path do.
        markov: The ``a`` of a first-order Markov plant, ``h ← a h + w`` at each step. The variance
            of ``w`` is the problem's ``drift``, or by default that which keeps the plant's mean
            power.
        switch: What a switch does: draw a ``"random"`` plant, or ``"negate"`` the present one.
        shift: In place of ``switch``, delay the present plant by so many taps. Those at its end
            wrap round.
        nonlinearity: A JAX function of each input sample, before the response, such as
            ``jnp.tanh``, or ``lambda u: u + 0.1j * u.conj()`` for I/Q imbalance. The filter sees
            the input itself. ``snr_db`` is for the output that there would be without it.
        switch_rate: The chance of a switch at each step, in place of the problem's ``switch_at``.

    >>> problem = asp.SystemIdentification(plant=asp.Plant([1, 2, 0], shift=1), switch_at=1)
    >>> asp.replay(problem, 0, steps=2).plant.tolist()
    [[1.0, 2.0, 0.0], [0.0, 1.0, 2.0]]
    """

    response: Numbers = vector(default=None)
    _: dataclasses.KW_ONLY
    decay: float | None = None
    markov: float | None = None
    switch: str | None = static(default=None, kw_only=True)
    shift: int | None = static(default=None, kw_only=True)
    nonlinearity: Callable[[Array], Array] | None = static(default=None, kw_only=True)
    switch_rate: float | None = None

    def __post_init__(self) -> None:
        self._set(response=optional_signal("response", self.response, channels=True))
        if self.decay is not None:
            check_scalar("decay", self.decay, above=0)
            if self.response is not None:
                raise ValueError("decay describes a random plant. Drop it or the response.")
        if self.markov is not None:
            check_scalar("markov", self.markov, at_least=-1, at_most=1)
        if self.switch_rate is not None:
            check_scalar("switch_rate", self.switch_rate, at_least=0, at_most=1)
        if self.switch is not None:
            check_choice("switch", self.switch, ("random", "negate"))
        if self.shift is not None:
            check_size("shift", self.shift, at_least=-(2**30))
            if self.switch is not None:
                raise ValueError("switch and shift both say what a switch does. Give one.")
        if self.nonlinearity is not None and not callable(self.nonlinearity):
            raise TypeError(f"nonlinearity must be a function, got {self.nonlinearity!r}.")

    def _drawn(self, normals: Array, is_nonzero: Array | None, channels: int) -> Array:
        """A random response of unit norm."""
        plant, delays = normals, jnp.arange(normals.size) // channels
        if is_nonzero is not None:  # from the first that is, or every one might underflow
            plant = jnp.where(is_nonzero, plant, 0)
            delays = jnp.maximum(delays - jnp.where(is_nonzero, delays, delays[-1]).min(), 0)
        if self.decay is not None:
            plant *= jnp.exp(-delays.astype(plant.real.dtype) / self.decay)
        return plant * lax.rsqrt(energy(plant))

    @property
    def _switches_itself(self) -> bool:
        """Whether a switch acts on the present plant, and needs no other."""
        by_default = self.switch_rate is not None and self.response is not None and not self.switch
        return self.switch == "negate" or self.shift is not None or by_default

    def _switched(self, plant: Array, channels: int) -> Array:
        return -plant if self.shift is None else jnp.roll(plant, self.shift * channels)

    def _excitation(self, samples: Array) -> Array:
        if self.nonlinearity is None:
            return samples
        bent = jnp.asarray(self.nonlinearity(samples))
        if bent.shape != samples.shape or jnp.iscomplexobj(bent) > jnp.iscomplexobj(samples):
            raise ValueError(
                f"nonlinearity must give a value for each sample, real if they are. For "
                f"{samples.dtype}{list(samples.shape)} it gave {bent.dtype}{list(bent.shape)}."
            )
        return bent.astype(samples.dtype)
