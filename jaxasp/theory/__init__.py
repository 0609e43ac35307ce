"""What theory predicts for an algorithm on a problem, worked out in NumPy at double precision.

Every result lists its ``assumptions``. Where there is no theory, a call raises ``NoTheory``.
``declare`` gives a ``Theory`` to a filter of your own.

The methods work with ``R``, the correlation matrix of the rows, and ``p``, their correlation with
the desired signal. Each eigenvector of ``R`` is a *mode*: a direction in which the weights converge
at a speed of its own. ``n`` is the number of taps.
"""

# Importing a family declares its theory.
from jaxasp.theory import _descent, _least_squares, _lms, _nonlinear, _projection  # noqa: F401
from jaxasp.theory._gain import GainTheory
from jaxasp.theory._results import NoTheory, Optimum, Prediction, Riccati, Stability, SteadyState
from jaxasp.theory._riccati import riccati, tracking_bound
from jaxasp.theory._setting import Setting
from jaxasp.theory._stability import stability
from jaxasp.theory._steady import optimal_tracking, steady_state
from jaxasp.theory._theory import Theory, declare
from jaxasp.theory._transient import predict

__all__ = [
    "GainTheory",
    "NoTheory",
    "Optimum",
    "Prediction",
    "Riccati",
    "Setting",
    "Stability",
    "SteadyState",
    "Theory",
    "declare",
    "optimal_tracking",
    "predict",
    "riccati",
    "stability",
    "steady_state",
    "tracking_bound",
]
