"""What the Kalman filters carry from step to step, and what they return."""

from typing import Any, NamedTuple

from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.equation import matmul
from jaxasp._core.pytree import Pytree
from jaxasp._statespace.covariances.roots import adjoint


class KalmanState(NamedTuple):
    """The prediction of the state at the next observation."""

    mean: Array  # (n,)
    root: Array  # (n, 2n): the covariance is root rootᴴ
    slope: Any  # (n, n): zeros, through which derivatives pass from one chunk to the next

    @property
    def cov(self) -> Array:
        root = lax.stop_gradient(self.root)
        return matmul(root, adjoint(root)) + self.slope


class DiffuseKalmanState(NamedTuple):
    """The same for a model with a diffuse prior. Only ``mean`` and ``cov`` are public."""

    mean: Array
    cov: Array
    given_mean: Array  # this and the next two are the `KalmanState` if the diffuse part δ is 0
    root: Array
    slope: Array
    reach: Array  # (n, n): how that mean depends on δ
    evidence: Array  # (n + 1, n + 1): what the outputs have said of δ
    evidence_slope: Array
    seen: Array  # this and the rest are a `Sight`
    unseen: Array
    carried: Array


State = KalmanState | DiffuseKalmanState


class Estimate(Pytree):
    """What the filter knows after one observation."""

    mean: Array  # (n,)
    cov: Array  # (n, n)
    innovation: Array  # (m,): y minus its prediction, NaN where y is missing
    innovation_cov: Array  # (m, m)
    log_likelihood: Array  # of this observation, given the earlier ones
    unresolved: ArrayLike = False  # whether the dtype is too coarse for the noise


class Posterior(Pytree):
    """Estimates for a series. With many series, every field gains a leading axis.

    ``unresolved`` is set if an output, or a term that predicts it, exceeds the innovation's
    standard deviation about 400,000 times in float32, or 2e14 times in float64. There is a warning
    too, except under ``jit`` or ``vmap``. The particle filter, `simulate`, `compare_estimators` and
    `StackedKalman` have the warning but no flag. A variance in the model that is too small for the
    dtype, below about 1e-38 in float32, also gives a warning.
    """

    mean: Array  # (T, n)
    cov: Array  # (T, n, n)
    log_likelihood: Array  # of these observations, given any before them
    step_log_likelihood: Array  # (T,): its terms
    innovation: Array  # (T, m): y minus its prediction, NaN where y is missing
    innovation_cov: Array  # (T, m, m)
    diverged: Array  # whether anything stopped being finite
    state: State  # to continue, or to forecast
    unresolved: ArrayLike = False  # whether the dtype was ever too coarse for the noise
    cross_cov: Array | None = None  # (T − 1, n, n): Cov(x[t+1], x[t]), if a smoother was asked
