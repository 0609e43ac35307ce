"""LMS, NLMS and steepest descent, one eigenvector of ``R`` at a time.

The weight error obeys ``v ← v − μ g a* (a·v + noise) + drift``, where ``g`` is 1 for LMS and
``1 / (δ + ‖a‖²)`` for NLMS. In the eigenvectors a Gaussian row has independent entries ``aᵢ``,
and ``g`` ignores their signs. So for independent rows the powers ``kᵢ = E|vᵢ|²`` obey, exactly::

    k ← k − (2μ diag(α) − μ² B) k + μ² σ² β + drift,        E[v] ← (1 − μ α) E[v]

    αᵢ = E[g |aᵢ|²],    βᵢ = E[g² |aᵢ|²],    Bᵢⱼ = E[g² |aᵢ|² |aⱼ|²]
"""

from typing import Any, NamedTuple

import numpy as np

from jaxasp._filters.gradient.lms import LMS
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp._filters.projection.nlms import NLMS
from jaxasp.theory import _overlap, _projection
from jaxasp.theory._results import NoTheory
from jaxasp.theory._setting import Setting

_SPACING = 0.25  # in log t, at which the trapezoid rule is exact to rounding

_AVERAGED = (
    "R and p are taken as known. The filter averages them from the rows so far, so its early "
    "steps differ. Give it R and p for an exact curve."
)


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


def has_modes(algorithm: Any) -> bool:
    """Types must match exactly, since a subclass may change the gain."""
    kind = type(algorithm)
    return kind in (LMS, NLMS, SteepestDescent) or (
        kind is AffineProjection and algorithm.order == 1
    )


def is_linear(algorithm: Any) -> bool:
    return has_modes(algorithm) or type(algorithm) is AffineProjection


def in_setting(algorithm: Any, setting: Setting) -> Modes:
    """The modes of those filters, and those of affine projection."""
    step_size = float(algorithm.step_size)
    if has_modes(algorithm) or not step_size:
        modes = modes_of(algorithm, setting.eigenvalues, setting.complex)
    else:
        pull, scatter = _projection.moments(algorithm, setting)
        modes = Modes(
            pull / step_size, scatter / step_size**2, np.diag(pull * pull.sum()) / step_size**2
        )
    if (sampled := overlap(algorithm, setting)) is None:
        return modes
    return Modes(*(x * sampled.rate / modes.decay(step_size)[0].sum() for x in modes))


def overlap(algorithm: Any, setting: Setting) -> _overlap.Decay | None:
    """The decay of a projection on white rows that overlap; None for anything else."""
    if type(algorithm) not in (NLMS, AffineProjection) or not 0 < algorithm.step_size < 2:
        return None
    order, independent = getattr(algorithm, "order", 1), setting.independent
    if not setting.is_white or (order == 1 and (independent or setting.taps == 1)):
        return None
    step_size, ridge = float(algorithm.step_size), float(algorithm.regularization)
    ridge /= setting.eigenvalues[0]
    return _overlap.decay(setting.taps, order, step_size, ridge, setting.complex, independent)


def modes_of(algorithm: Any, eigenvalues: np.ndarray, is_complex: bool) -> Modes:
    excess = 1 if is_complex else 2  # E|x|⁴ − 1 for a unit Gaussian
    if type(algorithm) is SteepestDescent:
        return Modes(eigenvalues, 0 * eigenvalues, np.diag(eigenvalues**2))
    if type(algorithm) is LMS:
        fourth = np.outer(eigenvalues, eigenvalues) + np.diag(excess * eigenvalues**2)
        return Modes(eigenvalues, eigenvalues, fourth)
    return _normalized(eigenvalues, float(algorithm.regularization), excess)


def _normalized(eigenvalues: np.ndarray, regularization: float, excess: int) -> Modes:
    """The moments for NLMS, from ``g = ∫ exp(−t / g) dt`` and ``g² = ∫ t exp(−t / g) dt``.

    Under the weight ``exp(−t ‖a‖²)`` a Gaussian row stays Gaussian, with smaller variances. So
    each moment is a single integral of the moments for LMS.
    """
    t = np.exp(np.arange(-36, 90, _SPACING)) / (eigenvalues.sum() + regularization)
    growth = excess * np.outer(t, eigenvalues)
    variances = eigenvalues / (1 + growth)
    once = _SPACING * t * np.exp(-t * regularization - np.log1p(growth).sum(axis=1) / excess)
    twice = t * once
    fourth = (variances.T * twice) @ variances + np.diag(excess * twice @ variances**2)
    finite = regularization > 0 or len(eigenvalues) > excess
    return Modes(once @ variances, twice @ variances + (0 if finite else np.inf), fourth)


def standing(algorithm: Any, setting: Setting) -> tuple[bool, tuple[str, ...]]:
    """Whether the recursion is exact for this pair, and what it assumes."""
    if type(algorithm) is not SteepestDescent:
        others = [_projection.ASSUMPTION] * (not has_modes(algorithm))
        others += [_overlap.SAMPLED] * (overlap(algorithm, setting) is not None)
        return setting.independent and not others, (*setting.assumptions, *others)
    if setting.drift or len(setting.plants) > 1:
        raise NoTheory(
            "There is no theory for SteepestDescent on a plant that changes, since its averages "
            "never forget. Use LMS, or give it R and p."
        )
    return False, (*setting.assumptions[:2], _AVERAGED)


def powers(rates: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(1 − r)ᵗ`` and ``Σ_{s<t} (1 − r)ˢ``, with a row for each count ``t``."""
    counts, slow = counts[:, None], np.abs(rates) < 0.5
    with np.errstate(all="ignore"):
        left = (1 - rates) ** counts
        gone = np.where(slow, -np.expm1(counts * np.log1p(-rates)), 1 - left)
        return left, np.where(rates == 0, counts, gone / rates)
