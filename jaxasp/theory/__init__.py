"""What theory predicts for an algorithm on a problem, worked out in NumPy at double precision.

Every result lists its ``assumptions``. Where there is no theory, a call raises ``NoTheory``.
"""

from jaxasp.theory._results import NoTheory, Optimum, Prediction, Riccati, Stability, SteadyState
from jaxasp.theory._riccati import riccati, tracking_bound
from jaxasp.theory._stability import stability
from jaxasp.theory._steady import optimal_tracking, steady_state
from jaxasp.theory._transient import predict

__all__ = [
    "NoTheory",
    "Optimum",
    "Prediction",
    "Riccati",
    "Stability",
    "SteadyState",
    "optimal_tracking",
    "predict",
    "riccati",
    "stability",
    "steady_state",
    "tracking_bound",
]
