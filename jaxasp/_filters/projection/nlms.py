"""Normalised least mean squares (Anjum 2015, §4)."""

from dataclasses import KW_ONLY
from typing import Self

from jax import Array
from jax.typing import ArrayLike

from jaxasp.parts import Filter, FilterState, Scale, check_number, corrected, divide, energy


class NLMS(Filter):
    """Normalised LMS: ``x ← x + μ a* (b − a·x) / (δ + ‖a‖²)``.

    With ``μ = 1`` and ``δ = 0`` it is Eq. 12 of Anjum (2015). It is stable for ``0 < μ < 2`` at any
    input power. An offset slows it, so remove that if you can. A step costs O(n).

    Args:
        step_size: ``μ``, which has no unit. 1 fits each row exactly; less lets in less noise.
        regularization: ``δ``, in units of ``‖a‖²``, so scale it with your signal. If the input
            fades but the noise does not, the filter fits the noise. Then raise ``δ`` well above the
            row's energy in such a passage, or use ``LevelNLMS``.
        leakage: ``γ``, which has no unit. The first ``x`` on the right becomes ``(1 − μγ) x``, so
            the weights shrink during a mute too.

    >>> asp.adapt(asp.NLMS(step_size=1, regularization=0), [1, 0, 1], [2, 0, 2], taps=1).weights
    Array([2.], dtype=float32)
    """

    step_size: ArrayLike = 0.5
    regularization: ArrayLike = 1e-6
    _: KW_ONLY
    leakage: ArrayLike | None = None

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        check_number("regularization", self.regularization, at_least=0)
        if self.leakage is not None:
            check_number("leakage", self.leakage, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(regularization=scale.faint_energy)

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, tuple[()]]:
        return row.conj() * divide(self.step_size, energy(row) + self.regularization), ()

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        if self.leakage is None:
            return super().update(state, row, desired)
        leaked = state.weights * (1 - self.step_size * self.leakage)
        return corrected(self, state, row, desired, leaked)
