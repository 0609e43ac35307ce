"""The frequency-domain adaptive filter."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, larger, power
from jaxasp._core.checks import check_number
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.frequency_domain.leakage import least_divisor, line_shares
from jaxasp._filters.frequency_domain.overlap_save import OverlapSave, Spectra


class FDAF(OverlapSave):
    """Partitioned overlap-save LMS, normalised in each bin: Soo and Pang's multidelay filter::

        S ← β S + (1 − β) Σₚ |Xₚ|²,    Wₚ ← Wₚ + G(μ Xₚ* E / (S + δ))

    ``Xₚ``, ``Wₚ`` and ``E`` are FFTs of ``2B`` points: of the input and the weights of partition
    ``p``, and of the block's errors. ``G`` cuts a partition back to its own taps. The weights are
    returned as an ordinary impulse response, and the output has no delay. A sample costs
    O((1 + n / B) log B).

    No bin steps further than ``1 / Σₚ |Xₚ|²``, so an onset cannot overshoot. That limit is reached
    only with ``μ`` above ``1 − β``. Bins beside a strong tone or offset take shorter steps too. On
    a long tone with noise the error stays small, but the weights wander at the other frequencies,
    and must be learnt again afterwards.

    Args:
        block_size: ``B``, the samples between updates, at least 2. Neither the taps nor the
            signal's length need be a multiple of it.
        step_size: ``μ``, which has no unit. Use ``0 < μ ≤ 1``.
        regularization: ``δ``, in the units of ``S``, which is about ``2 ‖a‖²``. Set it to a
            hundredth of that where some bins hold only noise.
        smoothing: ``β``, from block to block, from 0 to below 1.

    >>> u = np.random.default_rng(0).normal(size=999).astype("float32")
    >>> asp.adapt(asp.FDAF(block_size=4), u[1:], u[1:] + u[:-1] / 2, taps=2).weights.round(3)
    Array([1. , 0.5], dtype=float32)
    """

    step_size: ArrayLike = 0.5
    regularization: ArrayLike = 1e-6
    smoothing: ArrayLike = 0.9

    def check(self) -> None:
        super().check()
        check_number("step_size", self.step_size, at_least=0)
        check_number("regularization", self.regularization, at_least=0)
        check_number("smoothing", self.smoothing, at_least=0, below=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(block_size=scale.block, regularization=2 * scale.faint_energy)

    def _init_bins(self, zeros: Array) -> Array:
        return zeros[0, 0]

    def _correction(self, memory: Array, spectra: Spectra, present: Array) -> tuple[Array, Array]:
        latest = jnp.sum(power(spectra.inputs), axis=(0, 1))
        smoothed = memory + (latest - memory) * (1 - self.smoothing)
        # At an onset the smoothed power lags, and a full step would overshoot the block.
        norm = larger(smoothed + self.regularization, latest * self.step_size)
        beside_lines = least_divisor(norm, line_shares(norm), spectra.error, self.block_size)
        norm = larger(norm, beside_lines)
        return spectra.inputs.conj() * divide(self.step_size, norm) * spectra.error, smoothed
