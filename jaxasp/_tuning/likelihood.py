"""Fit a state-space model by maximum likelihood."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_size
from jaxasp._core.precision import lenient, precise
from jaxasp._core.pytree import PyTree, Pytree, cast
from jaxasp._statespace.covariances.roots import diagonal
from jaxasp._statespace.gaussian.driver import drive
from jaxasp._statespace.gaussian.kalman import check_gaussian
from jaxasp._statespace.gaussian.passes import with_records
from jaxasp._statespace.models import data
from jaxasp._statespace.models.additive import GaussianModel
from jaxasp._statespace.models.resolution import warn_unresolved
from jaxasp._tuning.descent import descend, descend_within
from jaxasp._tuning.families import Fields, Function, family_of
from jaxasp._tuning.minimize import evaluate
from jaxasp._tuning.standard_errors import standard_errors

_ROUNDING = 16  # empirical: the relative error of a log-likelihood, in epsilons


class FittedModel(Pytree):
    """A model at a maximum of the likelihood."""

    model: GaussianModel
    parameters: PyTree  # the fitted fields by name, or the argument of the user's function
    log_likelihood: float
    iterations: int
    converged: bool
    stderr: PyTree = None  # the standard error of each of the parameters, in their form


@lenient
def maximum_likelihood(
    model: GaussianModel | Callable[[PyTree], GaussianModel],
    y: ArrayLike,
    *,
    fields: str | Sequence[str] | None = None,
    start: PyTree = None,
    inputs: ArrayLike | None = None,
    iterations: int = 200,
) -> FittedModel:
    """Fit a model to ``y`` by L-BFGS on the Kalman filter's log-likelihood (the EKF's, if need be).

    The search measures the likelihood's curvature as it goes, so the units of the data and of the
    parameters do not matter. ``converged`` means that a local maximum was confirmed: by that
    curvature less than 0.001 is left to gain, and nothing higher lies along a flat direction.
    ``stderr`` comes from the inverse of the Hessian there. It is NaN for a parameter that the data
    do not fix, or that has run to the edge of its range, as a variance may to zero.

    Args:
        model: The model to start from. Or a function that builds one from real parameters, which
            must allow any values: take a variance as the ``exp`` of one.
        y: ``(T, m)``, or ``(series, T, m)`` for series that share the model. NaN is missing.
        fields: The fields to fit; by default the two noise covariances. Entries that are zero stay
            zero, and a covariance stays positive semidefinite.
        start: With a function, the parameters to start from: any pytree of numbers.
        inputs: Known inputs, as for ``kalman_filter``.
        iterations: The most steps to take.

    >>> level = asp.LinearGaussian(1, 0, 0, 1, initial_mean=0, initial_cov=0)
    >>> fit = asp.maximum_likelihood(level, [1, -3, 2, -2], fields="observation_cov")
    >>> print(fit.model.observation_cov.round(2))  # the mean of y²
    [[4.5]]
    """
    check_size("iterations", iterations)
    family: Any = family_of(model, fields, start)
    (origin, guesses), calibrations = family.origin(), family.calibrations()
    observations = data.observations(y)
    real = np.finfo(observations.dtype).dtype
    family = jax.tree.map(functools.partial(data.cast_floats, dtype=real), family)
    first: Any = model if start is None else family.build(family.start)
    check_gaussian(first)
    _, observations, known = data.prepare(first, observations, inputs, None, batch=True)
    if np.isnan(observations).all():
        raise ValueError("y has no observed value, so there is nothing to fit.")

    def loss(position: np.ndarray) -> "tuple[tuple[float, _Report], np.ndarray]":
        return jax.device_get(_loss(cast(position, real), family, observations, known))

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        (value, report), gradient = loss(position)
        # Where the variances underflow, the filter takes outputs for known and leaves them out.
        return value if report.counted == counted else np.inf, gradient

    def noise(value: float) -> float:  # the terms may cancel, but their rounding errors do not
        return _ROUNDING * eps * (abs(value) + observations.size)

    def read(position: np.ndarray) -> PyTree:
        return jax.device_get(_parameters(cast(position, real), family))

    counted = loss(origin)[0][1].counted
    point, eps = evaluate(objective, origin), float(np.finfo(real).eps)
    if np.isinf(point.value):
        raise ValueError(
            "The likelihood or its gradient is not finite at the start. Raise the variances."
        )
    with np.errstate(all="ignore"):  # probes may overflow
        point, taken = descend_within(objective, point, calibrations, iterations // 4, noise, eps)
        best, units = descend(objective, point, guesses, iterations - taken, noise, eps)
        stderr = standard_errors(objective, best.point, units, read, noise(best.point.value))
    unresolved = loss(best.point.position)[0][1].unresolved
    warn_unresolved(unresolved, real)
    parameters, converged = read(best.point.position), best.converged and not unresolved
    found = parameters, -best.point.value, taken + best.iterations, converged, stderr
    return FittedModel(family.build(parameters), *found)


@jax.jit
@precise
def _parameters(position: Array, family: Fields | Function) -> PyTree:
    return family.parameters(position)


class _Report(NamedTuple):
    counted: Array  # how many observations have a term in the likelihood
    unresolved: Array


def _likelihood(*arguments: Any, **options: Any) -> tuple[Array, _Report]:
    posterior, records = with_records(*arguments, **options, wanted=["update"])
    counted = jnp.sum(jax.vmap(diagonal)(records.update.whitener) != 0)
    return posterior.log_likelihood, _Report(counted, jnp.asarray(posterior.unresolved))


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
@precise
def _loss(
    position: Array, family: Fields | Function, y: Array, inputs: Array | None
) -> tuple[Array, _Report]:
    model = family.build(family.parameters(position))
    log_likelihood, report = drive(_likelihood, model, y, inputs, None)
    return -log_likelihood.sum(), _Report(report.counted.sum(), report.unresolved.any())
