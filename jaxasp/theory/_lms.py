"""LMS and NLMS: their moments, their leakage, and their range."""

import functools

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.gradient.lms import LMS
from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp._filters.projection.nlms import NLMS
from jaxasp.theory import _overlap, _range, _stepwise
from jaxasp.theory._gain import GainTheory
from jaxasp.theory._modes import Modes
from jaxasp.theory._results import NoTheory, Prediction, Stability, SteadyState
from jaxasp.theory._setting import Rows, Setting
from jaxasp.theory._theory import Theory, declare, number

_SPACING = 0.25  # in log t, at which the trapezoid rule is exact to rounding
_WITH_DEPENDENT_NOISE = 0.15  # the most that all the shares may add up to


@declare(LMS)
def _of_lms(algorithm: LMS, setting: Setting) -> Theory[Filter]:
    plain = Plain(algorithm, setting)
    return Leaky(plain, number(algorithm.leakage)) if algorithm.leakage else plain


@declare(NLMS)
def _of_nlms(algorithm: NLMS, setting: Setting) -> Theory[Filter]:
    plain = Normalized(algorithm, setting)
    return Leaky(plain, number(algorithm.leakage)) if algorithm.leakage else plain


class Plain(GainTheory[LMS]):
    def moments(self) -> Modes:
        values, excess = self.setting.eigenvalues, _excess(self.setting)
        return Modes(values, values, np.outer(values, values) + np.diag(excess * values**2))

    def is_exact(self) -> bool:
        return self.setting.independent

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        if self.setting.taps == 1 and self.setting._noise_law is None:
            return _range.TOO_SHORT
        return _too_large_a_step(self) or _range.too_far(result, self.setting)

    def _stability(self, rows: Rows) -> Stability:
        found = super()._stability(rows)
        return found.replace(safe_bound=min(found.mean_square_bound, rows.safe_step()))


class Normalized(GainTheory[NLMS | AffineProjection]):
    _order = 1  # the rows that a step projects on

    def moments(self) -> Modes:
        """From ``g = ∫ exp(−t / g) dt`` and ``g² = ∫ t exp(−t / g) dt``.

        Here ``1 / g = δ + ‖a‖²``. Under the weight ``exp(−t ‖a‖²)`` a Gaussian row stays Gaussian,
        with smaller variances. So each moment is a single integral of the moments for LMS.
        """
        eigenvalues, excess = self.setting.eigenvalues, _excess(self.setting)
        ridge = number(self.algorithm.regularization)
        t = np.exp(np.arange(-36, 90, _SPACING)) / (eigenvalues.sum() + ridge)
        growth = excess * np.outer(t, eigenvalues)
        variances = eigenvalues / (1 + growth)
        once = _SPACING * t * np.exp(-t * ridge - np.log1p(growth).sum(axis=1) / excess)
        twice = t * once
        fourth = (variances.T * twice) @ variances + np.diag(excess * twice @ variances**2)
        finite = ridge > 0 or len(eigenvalues) > excess
        return Modes(once @ variances, twice @ variances + (0 if finite else np.inf), fourth)

    def assumptions(self) -> tuple[str, ...]:
        return *super().assumptions(), *[_overlap.SAMPLED] * (self._overlap is not None)

    def is_exact(self) -> bool:
        return self.setting.independent

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        setting = self.setting
        if self._is_sampled and setting._is_random:
            return None  # that theory is sampled on such rows and such plants
        if setting.taps < _range.FEWEST_TAPS:
            return _range.TOO_SHORT
        if ("NLMS" if self._order == 1 else "projection") in setting._statistics.biases:
            return _range.BIASED
        too_far = None if self._is_sampled else _range.too_far(result, setting)
        return _too_large_a_step(self) or too_far

    @property
    def _is_sampled(self) -> bool:
        return self.setting._noise_law is not None and self._overlap is not None

    @functools.cached_property
    def _overlap(self) -> _overlap.Decay | None:
        setting, size, order = self.setting, self._step_size(), self._order
        are_apart = order == 1 and (setting.independent or setting.taps == 1)
        if are_apart or not setting._is_white or not 0 < size < 2:
            return None
        ridge = number(self.algorithm.regularization) / setting.eigenvalues[0]
        return _overlap.decay(
            setting.taps, order, size, ridge, setting.complex, setting.independent
        )

    @functools.cached_property
    def _modes(self) -> Modes:
        if (sampled := self._overlap) is None:
            return self._moments
        rate = self._moments.decay(self._step_size())[0].sum()
        return Modes(*(x * sampled.rate / rate for x in self._moments))

    def _stability(self, rows: Rows) -> Stability:
        found = super()._stability(rows)
        # A regularization lifts the other bound, but not in a loud burst.
        return found.replace(safe_bound=min(found.mean_square_bound, 2.0))


class Leaky(_stepwise.Stepwise[Filter]):
    """Either filter with leakage, which keeps its assumptions and its range."""

    def __init__(self, plain: GainTheory[Filter], leakage: float) -> None:
        super().__init__(plain.algorithm, plain.setting)
        self._plain, self._leakage = plain, leakage

    def bounds(self) -> tuple[float, float]:
        raise NoTheory(f"There is no theory of the bounds of {self._name} with leakage.")

    def assumptions(self) -> tuple[str, ...]:
        return self._plain.assumptions()

    def is_exact(self) -> bool:
        return self._plain.is_exact()

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        return self._plain.out_of_range(result)

    def _rule(self) -> _stepwise.Rule:
        modes, size = self._plain._modes, self._step_size()
        alpha, B = size * modes.alpha, size**2 * modes.B
        forcing = modes.forcing(size, self.setting.mode_noise)
        return _stepwise.Rule(size * self._leakage, lambda K: (alpha, K @ B + forcing), None)


def _excess(setting: Setting) -> int:
    """``E|x|⁴ − 1`` for a unit Gaussian."""
    return 1 if setting.complex else 2


def shares(theory: GainTheory[Filter]) -> np.ndarray:
    return 2 * theory._step_size() * theory._modes.alpha


def _too_large_a_step(theory: GainTheory[Filter]) -> str | None:
    if _range.is_too_fast(shares(theory), theory.setting):
        return _range.TOO_FAST
    if theory.setting._noise_law is None and shares(theory).sum() > _WITH_DEPENDENT_NOISE:
        return "the step is too large for an error that depends on the rows"
    return None
