"""Models with additive Gaussian noise."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_choice
from jaxasp._core.equation import matmul
from jaxasp._core.pytree import Pytree, hold_modules, static
from jaxasp._statespace.models import fields, prior

NOISES = ("process_cov", "observation_cov")
Result = TypeVar("Result")


class GaussianModel(Pytree):
    """The fields that linear and nonlinear models share."""

    transition: Any
    observation: Any
    process_cov: Any
    observation_cov: Any
    initial_mean: Any = None
    initial_cov: Any = None
    residual: Callable[[Array, Array], Array] | None = static(default=None, kw_only=True)
    time_varying: tuple[str, ...] = static(default=(), kw_only=True)

    def _normalize(self, may_vary: tuple[str, ...]) -> int:
        """Check the fields that do not involve outputs, and return the number of states."""
        names = [self.time_varying] if isinstance(self.time_varying, str) else self.time_varying
        if not isinstance(names, list | tuple | set):
            raise TypeError(f"time_varying must name fields, as in {NOISES[:1]}, got {names!r}.")
        for name in names:
            check_choice("time_varying", name, may_vary)
        if self.residual is not None:
            fields.function("residual", self.residual, "lambda y, predicted: y - predicted")
        if self.initial_mean is None or self.initial_cov is None:
            raise TypeError(
                "The model needs an initial_mean and an initial_cov. A LinearGaussian may instead "
                'have initial_cov="diffuse" or "stationary".'
            )
        mean = fields.float_array("initial_mean", self.initial_mean)
        if mean.size == 0 or mean.shape not in [(), (mean.size,), (mean.size, 1)]:
            raise ValueError(f"initial_mean must have shape (states,), got {mean.shape}.")
        self._set(time_varying=tuple(sorted(set(names))), initial_mean=mean.reshape(-1))
        if not isinstance(self.initial_cov, prior.Named):
            self._set_covariance("initial_cov", mean.size)
        self._set_covariance("process_cov", mean.size)
        return mean.size

    def _set_covariance(self, name: str, size: int) -> None:
        value = fields.covariance(name, getattr(self, name), size, name in self.time_varying)
        self._set(**{name: value})

    def _advance(self, state: Array, inputs: Array | None) -> Array:
        raise NotImplementedError

    def _observe(self, state: Array, inputs: Array | None, outputs: int) -> Array:
        raise NotImplementedError

    def _innovation(self, y: Array, observed: Array, predicted: Array) -> Array:
        """``y − predicted``, or the user's residual; 0 where ``y`` is missing."""
        y = jnp.where(observed, y, predicted)
        if self.residual is None:
            return jnp.where(observed, y - predicted, 0)
        return jnp.where(observed, vector("residual", self.residual(y, predicted), len(y), y), 0)


class LinearGaussian(GaussianModel):
    """A linear state-space model with ``n`` states, ``m`` outputs and ``k`` known inputs::

        x[0]   ~ N(initial_mean, initial_cov)
        y[t]   = observation x[t] + feedthrough u[t] + N(0, observation_cov)
        x[t+1] = transition x[t] + control u[t] + N(0, process_cov)

    This is Eq. 22–23 of Anjum (2015) with noise covariances and a prior. Complex noise is circular.
    A complex ``y`` or model makes the state complex; for a real state, pass the real and imaginary
    parts of ``y`` as separate outputs.

    Any covariance may be singular. An output whose innovation variance is zero is known already, so
    it changes neither the estimate nor the likelihood: check its ``innovation`` for a
    contradiction. A covariance that is not symmetric positive semidefinite is an error, and so is a
    stationary prior with an unstable transition. Traced values cannot be checked in advance: if
    they are clearly wrong, the results are NaN and ``diverged`` is set.

    A diffuse prior is the exact limit of a variance ``κ → ∞``:

    - Until the data determine a state, its variance is infinite, as is that of an output which sees
      it. Its mean is then one of the values that fit.
    - The log-likelihood is the limit of ``log L + (d / 2) log κ``, where ``d`` diffuse states have
      been determined, as in statsmodels' exact diffuse filter. Complex data have ``d log κ``. Every
      observation keeps its ``−½ log 2π``. It depends on the units of the diffuse states.
    - Those states are fitted by least squares, beside the recursion. So nearly collinear first
      rows, as of a yearly season in daily data, cost digits only in the filtered estimates of those
      steps.
    - Such a model cannot be simulated, or given to a particle filter.

    Args:
        transition: ``F``, (n, n).
        observation: ``H``, (m, n).
        process_cov: ``Q``, (n, n).
        observation_cov: ``R``, (m, m).
        initial_mean: Of the state at the first observation, before that is seen. With a word for
            ``initial_cov``, it is zero by default.
        initial_cov: A matrix; ``"diffuse"``, if nothing is known of that state; or
            ``"stationary"``, for the solution of ``P = F P Fᴴ + Q`` with the first step's matrices.
        control: ``B``, (n, k), if the inputs move the state.
        feedthrough: ``D``, (m, k), if the inputs reach the outputs directly.
        diffuse: The indices of states that are diffuse, while the others have ``initial_cov``.
        residual: ``residual(y, predicted)`` replaces ``y − predicted``, to wrap angles.
        time_varying: The names of fields that have a leading axis, with a matrix for each row of
            ``y`` in this call. Entry ``t`` of ``F``, ``B`` and ``Q`` leads from step ``t`` to
            ``t + 1``.

    >>> model = asp.LinearGaussian(
    ...     transition=[[1, 1], [0, 1]], observation=[[1, 0]],
    ...     process_cov=np.diag([0, 0.1]), observation_cov=4,
    ...     initial_mean=[0, 0], initial_cov=np.eye(2),
    ... )
    >>> model.replace(observation_cov=9).observation_cov
    array([[9.]])
    """

    control: Any = None
    feedthrough: Any = None
    diffuse: tuple[int, ...] = static(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.initial_cov is None and np.size(self.diffuse):
            size = len(self._zero_state())
            is_all = len(prior.chosen_states(self.diffuse, size)) == size
            self._set(initial_cov="diffuse" if is_all else None)
        if isinstance(self.initial_cov, str):
            self._set(initial_cov=prior.named(self.initial_cov))
            if self.initial_mean is None:
                self._set(initial_mean=self._zero_state())
        size = self._normalize(("transition", "observation", "control", "feedthrough", *NOISES))
        self._set_matrix("transition", size, size)
        self._set_matrix("observation", None, size)
        outputs, inputs = self.observation.shape[-2], None
        self._set_covariance("observation_cov", outputs)
        for name, rows in [("control", size), ("feedthrough", outputs)]:
            if getattr(self, name) is not None or name in self.time_varying:
                self._set_matrix(name, rows, None)
                if inputs not in (None, getattr(self, name).shape[-1]):
                    raise ValueError(
                        f"control has {inputs} columns and feedthrough has "
                        f"{self.feedthrough.shape[-1]}. Give each a column for every input."
                    )
                inputs = getattr(self, name).shape[-1]
        self._set(diffuse=prior.chosen_states(self.diffuse, size))
        prior.check_stationary(self)

    def _zero_state(self) -> np.ndarray:
        F = fields.float_array("transition", self.transition)
        return np.zeros(F.shape[-1] if F.ndim > 1 else 1, F.dtype)

    def _set_matrix(self, name: str, rows: int | None, columns: int | None) -> None:
        value = fields.matrix(name, getattr(self, name), rows, columns, name in self.time_varying)
        self._set(**{name: value})

    def _advance(self, state: Array, inputs: Array | None) -> Array:
        return _affine(self.transition, state, self.control, inputs)

    def _observe(self, state: Array, inputs: Array | None, outputs: int) -> Array:
        return _affine(self.observation, state, self.feedthrough, inputs)


class NonlinearGaussian(GaussianModel):
    """A state-space model whose transition and observation are JAX functions::

        x[0]   ~ N(initial_mean, initial_cov)
        y[t]   = observation(x[t]) + N(0, observation_cov)
        x[t+1] = transition(x[t]) + N(0, process_cov)

    If a filter is given ``inputs``, both functions take ``(x[t], u[t])``. A new function compiles
    again, but the numbers bound by a ``jax.tree_util.Partial`` do not. Functions of a complex
    state must be holomorphic for the EKF. The other fields are those of `LinearGaussian`.

    >>> model = asp.NonlinearGaussian(jnp.sin, jnp.exp, 0.1, 0.1, initial_mean=0, initial_cov=1)
    >>> asp.simulate(model, steps=50, key=jax.random.key(0)).observations.shape
    (50, 1)
    """

    def __post_init__(self) -> None:
        if isinstance(self.initial_cov, str):
            raise TypeError(
                f"initial_cov={self.initial_cov!r} is only for a LinearGaussian. A nonlinear model "
                "is expanded about its estimate, so give it a covariance."
            )
        self._normalize(NOISES)
        for name in ("transition", "observation"):
            example = "lambda state: 2 * state (matrices go in LinearGaussian)"
            self._set(**{name: fields.function(name, getattr(self, name), example)})
        hold_modules(self)
        shape = fields.float_array("observation_cov", self.observation_cov).shape
        per_step = shape["observation_cov" in self.time_varying :]
        self._set_covariance("observation_cov", max(per_step[-1], 1) if per_step else 1)

    def _advance(self, state: Array, inputs: Array | None) -> Array:
        return vector("transition", call(self.transition, state, inputs), len(state), state)

    def _observe(self, state: Array, inputs: Array | None, outputs: int) -> Array:
        return vector("observation", call(self.observation, state, inputs), outputs, state)


def _affine(matrix: Array, state: Array, coupling: Array | None, inputs: Any) -> Array:
    value = matmul(matrix, state)
    return value if coupling is None else value + matmul(coupling, inputs)


def call(function: Callable[..., Result], *arguments: Array | None) -> Result:
    """Call a user's function. The last argument is the inputs, left out if there are none."""
    return function(*(arguments[:-1] if arguments[-1] is None else arguments))


def vector(name: str, value: ArrayLike, size: int, like: Array) -> Array:
    """What a user's function returned, as a vector with the dtype of ``like``."""
    value = jnp.asarray(value)
    if value.size != size or value.shape not in [(), (size,), (size, 1)]:
        raise ValueError(
            f"{name} must return shape ({size},), got {value.shape}. "
            "Make it agree with the sizes of the model's state and observation."
        )
    if not jnp.can_cast(value.dtype, like.dtype, "same_kind"):
        raise TypeError(
            f"{name} returned {value.dtype} where {like.dtype} is in use. "
            "Give the initial state the wider type."
        )
    return value.reshape(size).astype(like.dtype)
