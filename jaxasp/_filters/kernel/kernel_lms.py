"""Kernel LMS, with a dictionary of fixed capacity."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import energy, larger
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct
from jaxasp._filters.contract.base import FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.kernel.dictionary import Dictionary, KernelFilter

_Memory = Dictionary[tuple[()]]


class KernelLMS(KernelFilter):
    """LMS on Gaussian kernels round stored rows ``cᵢ``, for a plant that is not linear::

        y = Σ xᵢ kᵢ,    kᵢ = exp(−‖a − cᵢ‖² / 2σ²),    for the ``kernel_width`` σ

    A row is stored, with the weight ``μ (b − y)``. But if a stored row lies within the radius, the
    nearest takes that weight instead, as in the quantised kernel LMS of Chen, Zhao, Zhu and
    Príncipe. Once the dictionary is full its rows stay, and any other row makes a normalised step
    on all the weights: ``x ← x + μ k (b − y) / max(1, ‖k‖²)``. It is stable for ``0 < μ < 2`` if
    the radius is well below 1. A step costs O(capacity · n).

    The weights are one for each stored row, and ``centres(fit.state)`` gives those. So it takes no
    initial weights, and its deviation from a plant means nothing. To predict without learning, go
    on from ``fit.state`` with a desired signal of NaN.

    Args:
        capacity: The most rows that it stores, at least 2.
        kernel_width: ``σ``, in the input's units. Set it near the typical distance between two
            rows.
        step_size: ``μ``, which has no unit.
        radius: In kernel widths. Choose one at which the capacity covers the input.

    >>> u = np.random.default_rng(0).uniform(-2, 2, 2000).astype("float32")
    >>> fit = asp.adapt(asp.KernelLMS(20, kernel_width=0.5, radius=0.5), u, np.cos(2 * u), taps=1)
    >>> bool(abs(fit.error[-100:]).max() < 0.05)
    True
    """

    step_size: ArrayLike = 0.5
    radius: ArrayLike = 0.0

    def check(self) -> None:
        super().check()
        check_number("step_size", self.step_size, at_least=0)
        check_number("radius", self.radius, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(kernel_width=scale.energy**0.5, radius=0.25)

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        (centres, count, _), index = state.memory, jnp.arange(self.capacity, dtype=jnp.int32)
        distances, kernels = self._compare(centres, row)
        distances = jnp.where(index < count, distances, jnp.inf)
        kernels = jnp.where(index < count, kernels, 0)
        output, least = apply(kernels, state.weights), distances.min()
        is_near = least <= self.radius**2
        place = jnp.where(is_near, jnp.where(distances == least, index, count).min(), count)
        spread = kernels * (1 / larger(energy(kernels), 1))
        gain = jnp.where(place == self.capacity, spread, index == place)
        weights = correct(state.weights, gain, (desired - output) * self.step_size)
        # The row is written to the next free place, but counts only once it is taken.
        centres = jnp.where(index[:, None] == count, row, centres)
        count += ~is_near & (count < self.capacity)
        return FilterState(weights, (centres, count, ())), output
