"""The recursion of a filter whose gain is ``μ g a*``, one eigenvector of ``R`` at a time.

The weight error obeys ``v ← v − μ g a* (a·v + noise) + drift``, where ``g`` is 1 for LMS and
``1 / (δ + ‖a‖²)`` for NLMS. In the eigenvectors a Gaussian row has independent entries ``aᵢ``,
and ``g`` ignores their signs. So for independent rows the powers ``kᵢ = E|vᵢ|²`` obey, exactly::

    k ← k − (2μ diag(α) − μ² B) k + μ² σ² β + drift,        E[v] ← (1 − μ α) E[v]

    αᵢ = E[g |aᵢ|²],    βᵢ = E[g² |aᵢ|²],    Bᵢⱼ = E[g² |aᵢ|² |aⱼ|²]
"""

from typing import NamedTuple

import numpy as np

from jaxasp.theory._results import NoTheory


class Modes(NamedTuple):
    alpha: np.ndarray
    beta: np.ndarray
    B: np.ndarray

    def decay(self, step_size: float) -> np.ndarray:
        """The symmetric matrix ``2μ diag(α) − μ² B``."""
        return np.diag(2 * step_size * self.alpha) - step_size**2 * self.B

    def mean_square_bound(self) -> float:
        """The step at which ``decay`` stops being positive definite."""
        excited = self.alpha > 0
        scale = self.alpha[excited] ** -0.5
        return 2 / np.linalg.eigvalsh(scale[:, None] * self.B[excited][:, excited] * scale)[-1]

    def forcing(self, step_size: float, noise_var: np.ndarray) -> np.ndarray:
        if not np.any(noise_var * step_size):
            return np.zeros_like(self.alpha)
        if np.isinf(self.beta).any():
            raise NoTheory(
                f"With {len(self.alpha)} taps and no regularization, faint rows make the mean "
                "squared error of NLMS infinite. Give it a regularization above 0."
            )
        return step_size**2 * noise_var * self.beta


def powers(rates: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(1 − r)ᵗ`` and ``Σ_{s<t} (1 − r)ˢ``, with a row for each count ``t``."""
    counts, slow = counts[:, None], np.abs(rates) < 0.5
    with np.errstate(all="ignore"):
        left = (1 - rates) ** counts
        gone = np.where(slow, -np.expm1(counts * np.log1p(-rates)), 1 - left)
        return left, np.where(rates == 0, counts, gone / rates)
