"""The frequency-domain Kalman filter."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, larger, power
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.frequency_domain.leakage import least_divisor, line_shares
from jaxasp._filters.frequency_domain.overlap_save import OverlapSave, Spectra, input_spectra

_SURPRISE = 10.0  # empirical: an error this many times the output's power may be a new plant

_Bins = tuple[Array, Array]  # the variance P of each weight's bins, and the noise in each bin
_Memory = tuple[Array, _Bins]  # with the last block of input


class FDKalman(OverlapSave):
    """The partitioned frequency-domain Kalman filter of Kuech, Mabande and Enzner.

    In the notation of ``FDAF``, with a variance ``Pₚ`` for each bin of each partition::

        Ψ ← β Ψ + (1 − β) |E|²,    Kₚ = Pₚ Xₚ* / (Σₚ Pₚ |Xₚ|² + 2 Ψ)
        Pₚ ← (1 − Kₚ Xₚ / 2) Pₚ + (1 − F²) |Wₚ|²,    Wₚ ← F (Wₚ + G(Kₚ E))

    It has no step size: it slows down by itself while the noise ``Ψ`` is loud, as when a second
    speaker talks over an echo. It is stable for ``0 < F ≤ 1``. A sample costs O((1 + n / B) log B),
    and the output has no delay.

    The process noise is ``(1 − F²) (|W|² + P)``, not the usual ``(1 − F²) |W|²``, so that a long
    silence leaves the filter able to learn. It rises while the error is far louder than the output,
    so that an echo may start late. The weights stay as they are in a block that is silent or
    missing, and bins beside a strong tone or offset take shorter steps. On a long tone with noise
    the weights wander at the other frequencies, as those of ``FDAF`` do.

    Args:
        block_size: ``B``, the samples between updates, at least 2.
        transition: ``F``, over one block, above 0 and at most 1. Lower it to track a moving plant.
        initial_var: The first ``P``, above 0. It is best near the plant's squared gain.
        smoothing: ``β``, from block to block, from 0 to below 1.

    >>> u = np.random.default_rng(0).normal(size=999).astype("float32")
    >>> asp.adapt(asp.FDKalman(block_size=4), u[1:], u[1:] + u[:-1] / 2, taps=2).weights.round(2)
    Array([1. , 0.5], dtype=float32)
    """

    transition: ArrayLike = 0.9999
    initial_var: ArrayLike = 1.0
    smoothing: ArrayLike = 0.5

    def check(self) -> None:
        super().check()
        check_number("transition", self.transition, above=0, at_most=1)
        check_number("initial_var", self.initial_var, above=0)
        check_number("smoothing", self.smoothing, at_least=0, below=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(block_size=scale.block, initial_var=scale.gain**2)

    def update_block(
        self, state: FilterState[_Memory], block: Block
    ) -> tuple[FilterState[_Memory], Array]:
        (weights, memory), outputs = super().update_block(state, block)
        # With nothing to learn from, nothing would make up for shrinking.
        heard = jnp.any(input_spectra(state.memory[0], block.samples) != 0)
        learnt = heard & ~jnp.isnan(block.desired).all()
        return FilterState(jnp.where(learnt, weights * self.transition, weights), memory), outputs

    def _init_bins(self, zeros: Array) -> _Bins:
        return zeros + self.initial_var, zeros[0, 0]

    def _correction(self, memory: _Bins, spectra: Spectra, present: Array) -> tuple[Array, _Bins]:
        (P, noise), (X, W, E) = memory, spectra
        noise += (power(E) - present * noise) * (1 - self.smoothing)
        heard = power(X)
        explained = P * heard
        expected = jnp.sum(explained, axis=(0, 1)) + 2 * noise
        inverse = divide(1, larger(expected, self._floor_beside_lines(P, heard, expected, E)))
        following = P * (1 - explained * inverse * (present / 2))
        following += jnp.where(present > 0, self._process_noise(P, W, heard, noise), 0)
        return P * X.conj() * (E * inverse), (following, noise)

    def _floor_beside_lines(self, P: Array, heard: Array, expected: Array, E: Array) -> Array:
        """A tone's error leaks into weak bins, whose long steps would then diverge."""
        mean = jnp.mean(P, axis=(0, 1))
        lines = line_shares(jnp.sum(heard, axis=(0, 1)), frames=heard[..., 0].size)
        return mean * least_divisor(divide(expected, mean), lines, E, self.block_size)

    def _process_noise(self, P: Array, W: Array, heard: Array, noise: Array) -> Array:
        gains = power(W) + self._unexplained(P + power(W), heard, noise)
        drift = gains * (1 - self.transition**2)
        # In silence the weights do not shrink, so their doubt stops at their own size.
        return jnp.where(jnp.any(heard > 0), drift, jnp.clip(power(W) - P, 0, drift))

    def _unexplained(self, gains: Array, heard: Array, noise: Array) -> Array:
        """The squared gain of a plant that would account for an error far beyond these gains.

        Weights near zero have no process noise, and so could never learn an echo that starts late.
        """
        excess = 2 * jnp.sum(noise) - _SURPRISE * jnp.sum(gains * heard)
        most = self.initial_var * jnp.sum(heard) / heard[..., 0].size
        return divide(jnp.clip(excess, 0, most), jnp.sum(heard))
