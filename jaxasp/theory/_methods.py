"""Which theory a filter takes. Each is a module with ``transient`` and ``steady``."""

import dataclasses
from typing import Any

from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp.theory import _descent, _error_function, _linear, _modes, _regression, _stepwise
from jaxasp.theory._results import NoTheory, Prediction
from jaxasp.theory._setting import Setting

_TOO_FAST = (
    "the filter adapts within its own length or the input's correlation time, or normalises by "
    "very few taps"
)


def method(algorithm: Any, setting: Setting) -> Any:
    if _descent.is_given(algorithm):
        return _descent
    if type(algorithm) in _regression.KINDS:
        return _regression
    if _is_linear(algorithm):
        return _stepwise if getattr(algorithm, "leakage", None) else _linear
    if _error_function.of(algorithm, setting):
        return _stepwise
    raise NoTheory(
        f"There is no theory for {type(algorithm).__name__}, only for LMS, NLMS, SteepestDescent, "
        "AffineProjection, RLS, QRRLS, Kalman, and any filter whose step is a* f(e) for a function "
        "f of the error alone that is finite everywhere, at e = 0 too. Use asp.monte_carlo."
    )


def with_its_range(result: Any, algorithm: Any, setting: Setting) -> Any:
    if _is_linear(algorithm):
        reason = None if _modes.is_slow_enough(algorithm, setting) else _TOO_FAST
    else:
        reason = _regression.out_of_range(algorithm, setting, isinstance(result, Prediction))
    if reason is None:
        return result
    unmet = f"Not met: {reason}. That is outside the theory's range, and may cost it several dB."
    return dataclasses.replace(result, in_range=False, assumptions=(*result.assumptions, unmet))


def _is_linear(algorithm: Any) -> bool:
    return _modes.has_modes(algorithm) or type(algorithm) is AffineProjection
