"""Which theory a filter takes. Each is a module with ``transient`` and ``steady``."""

from typing import Any

from jaxasp.theory import _descent, _error_function, _linear, _modes, _regression, _stepwise
from jaxasp.theory._results import NoTheory
from jaxasp.theory._setting import Setting


def method(algorithm: Any, setting: Setting) -> Any:
    if _descent.is_given(algorithm):
        return _descent
    if type(algorithm) in _regression.KINDS:
        return _regression
    if _modes.is_linear(algorithm):
        return _stepwise if getattr(algorithm, "leakage", None) else _linear
    if _error_function.of(algorithm, setting):
        return _stepwise
    raise NoTheory(
        f"There is no theory for {type(algorithm).__name__}, only for LMS, NLMS, SteepestDescent, "
        "AffineProjection, RLS, QRRLS, Kalman, and any filter whose step is a* f(e) for a function "
        "f of the error alone that is finite everywhere, at e = 0 too. Use asp.monte_carlo."
    )
