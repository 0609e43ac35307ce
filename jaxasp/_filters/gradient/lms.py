"""Least mean squares (Anjum 2015, §3)."""

from dataclasses import KW_ONLY
from typing import Self

from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._filters.contract.base import Filter, FilterState, corrected
from jaxasp._filters.contract.scale import Scale


class LMS(Filter):
    """Least mean squares: ``x ← x + μ a* (b − a·x)`` (Anjum 2015, Eq. 6).

    On independent white Gaussian rows of ``n`` taps and power ``σ²`` it is stable for
    ``μ < 2 / ((n + 2) σ²)``; a delay line or coloured input needs less. The step is not divided by
    the input's energy, so choose it for the loudest input, with any offset counted in. A step costs
    O(n).

    Args:
        step_size: ``μ``, in units of one over the input's power. The recursion has no factor 2.
        leakage: ``γ``, in units of the input's power. The first ``x`` on the right becomes
            ``(1 − μγ) x``. The weights then tend to ``(R + γI)⁻¹ p``, and fade in directions that
            the input does not excite, and so during a mute too.

    >>> fit = asp.adapt(asp.LMS(step_size=0.1), [1, 2, 3, 4], [1, 2.5, 4, 5.5], taps=2)
    >>> print(np.array(fit.weights).round(4))
    [0.8068 0.3686]
    """

    step_size: ArrayLike = 0.01
    _: KW_ONLY
    leakage: ArrayLike | None = None

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        if self.leakage is not None:
            check_number("leakage", self.leakage, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(step_size=scale.lms_step)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        return row.conj() * self.step_size, ()

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        if self.leakage is None:
            return super().update(state, row, desired)
        leaked = state.weights * (1 - self.step_size * self.leakage)
        return corrected(self, state, row, desired, leaked)
