"""The theory of a filter that declares none, if its step turns out to be ``a* f(e)``."""

import functools

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp.theory import _error_function, _range
from jaxasp.theory._problems import NoiseLaw
from jaxasp.theory._results import NoTheory, Prediction, SteadyState
from jaxasp.theory._stepwise import Rule, Stepwise
from jaxasp.theory._theory import declare

_SMALL_STEPS = "The step is small, so that a trial's excess MSE changes slowly."
_LOUDEST = 4  # standard deviations: the largest error that the filter meets
_MOST_SHARES = 0.6


@declare(Filter)
class NonlinearError(Stepwise[Filter]):
    def assumptions(self) -> tuple[str, ...]:
        return *super().assumptions(), _SMALL_STEPS

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        setting, noise = self.setting, self._noise
        if setting.taps < _range.FEWEST_TAPS:
            return _range.TOO_SHORT
        if not np.isfinite(result.excess_mse).all():
            return "the filter is near divergence, or past it"
        least = np.sqrt(noise.variance + np.min(result.excess_mse))
        most = _LOUDEST * np.sqrt(noise.impulse_gain * noise.variance + np.max(result.excess_mse))
        errors = np.geomspace(max(least, 1e-100), max(most, 1e-100), 32)
        errors = errors.astype(complex if setting.complex else float)
        shares = 2 * np.abs(self._function.f(errors) / errors).max() * setting.eigenvalues
        if _range.is_too_fast(shares, setting):
            return _range.TOO_FAST
        reason = _range.too_far(result, setting)
        if not reason and shares.sum() > _MOST_SHARES:
            return "at some sizes of the error, one step removes much of it"
        return reason

    @functools.cached_property
    def _function(self) -> _error_function.ErrorFunction:
        if (function := _error_function.of(self.algorithm, self.setting)) is None:
            raise NoTheory(
                f"There is no theory for {self._name}, only for jaxasp's LMS, NLMS, "
                "SteepestDescent, AffineProjection, RLS, QRRLS, Kalman, and any filter whose step "
                "is a* f(e) for a function f of the error alone that is finite everywhere, at "
                "e = 0 too. Use asp.monte_carlo, or give it one with asp.theory.declare."
            )
        return function

    @property
    def _noise(self) -> NoiseLaw:
        if (law := self.setting._noise_law) is None:
            raise NoTheory(
                "A nonlinear error needs the noise's distribution: use SystemIdentification."
            )
        return law

    def _check_form(self) -> None:
        _ = self._function

    def _rule(self) -> Rule:
        setting, eigenvalues = self.setting, self.setting.eigenvalues
        table = _error_function.moments(self._function, self._noise, setting)
        squares, drift = (1 if setting.complex else 2) * eigenvalues**2, setting.mode_drift

        def step(K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            excess = K @ eigenvalues[:, None]
            slope, power, growth = (
                np.interp(excess, table.excess, x, right=np.inf) for x in table[1:]
            )
            return slope * eigenvalues, power * eigenvalues + growth * squares * K

        def scatter(K: np.ndarray) -> np.ndarray:
            excess, second, third = (K @ eigenvalues**n for n in (1, 2, 3))
            slope, power, growth = (np.interp(excess, table.excess, x) for x in table[1:])
            pushed = third * power + K @ (eigenvalues**2 * drift)
            if setting.complex:
                return 2 * (pushed + second**2 * growth)
            return 4 * np.maximum(pushed + second**2 * (2 * growth - slope**2), 0)

        return Rule(self._function.leak, step, scatter)
