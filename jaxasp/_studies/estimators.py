"""Compare state estimators on many simulated runs of a model."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import energy
from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.pytree import Pytree
from jaxasp._statespace.covariances.roots import (
    diagonal,
    invert_lower,
    largest,
    product,
    square_root,
)
from jaxasp._statespace.covariances.triangular import reveal_rank
from jaxasp._statespace.models.resolution import check_draws
from jaxasp._statespace.models.sampling import Model
from jaxasp._statespace.models.simulation import Simulation, simulate
from jaxasp._studies.problems.base import check_seed, trial_key

_TILE = 32  # trials in memory at once


class EstimatorScores(Pytree):
    """One estimator's errors. The curves are over the trials that did not diverge."""

    rmse: np.ndarray  # (steps,): √E‖e‖², for the error e in the state
    rmse_stderr: np.ndarray
    component_rmse: np.ndarray  # (steps, n)
    nees: np.ndarray  # (steps,): E[eᴴ P⁻¹ e], which is n if the covariances P are honest
    nees_stderr: np.ndarray
    trial_mse: np.ndarray  # (trials,): ‖e‖² averaged over time; NaN if the trial diverged
    trial_nees: np.ndarray  # (trials,)
    diverged: int  # how many trials


def compare_estimators(
    estimators: Mapping[str, Callable[..., Any]],
    model: Model,
    trials: int = 1000,
    steps: int = 1000,
    seed: int = 0,
    *,
    inputs: ArrayLike | None = None,
    residual: Callable[[Array, Array], Array] = jnp.subtract,
) -> dict[str, EstimatorScores]:
    """Simulate ``model``, run every estimator on the same data, and score it against the truth.

    An estimator is a JAX function ``(model, y)`` whose result has ``mean`` and ``cov``. It is also
    given ``key=`` if it has such a parameter, and ``inputs=`` if there are any. The error is
    ``residual(true state, mean)``. A trial depends on the seed and its index alone.

    >>> model = asp.LinearGaussian(0.9, 1, 1, 1, initial_mean=0, initial_cov=1)
    >>> study = asp.compare_estimators({"KF": asp.kalman_filter}, model, trials=320, steps=50)
    >>> print(f"{study['KF'].rmse.mean():.1f} {study['KF'].nees.mean():.1f}")
    0.8 1.0
    """
    check_instance("estimators", estimators, Mapping, "{'Kalman': asp.kalman_filter}")
    for name, estimator in estimators.items():
        if not callable(estimator):
            raise TypeError(f"estimators[{name!r}] must be a function of (model, y), not a result.")
    check_size("trials", trials)
    check_size("steps", steps)
    check_seed(seed)
    given = {} if inputs is None else {"inputs": inputs}

    @jax.jit
    @jax.vmap
    def draw(trial: Array) -> tuple[Simulation, Array]:
        data_key, estimator_key = jax.random.split(trial_key(np.uint32(seed), trial))
        return simulate(model, steps=steps, key=data_key, inputs=inputs), estimator_key

    def score(name: str, run: Simulation, key: Array) -> tuple[Array, Array, Array]:
        estimator = estimators[name]
        random = {"key": key} if "key" in inspect.signature(estimator).parameters else {}
        result = estimator(model, run.observations, **given, **random)
        if jnp.shape(getattr(result, "mean", 0)) != run.states.shape or not hasattr(result, "cov"):
            raise ValueError(
                f"estimators[{name!r}] must return an object with a mean of shape "
                f"{run.states.shape} and a cov, as asp.kalman_filter does."
            )
        error = jax.vmap(residual)(run.states, result.mean)
        finite = jnp.isfinite(error).all() & jnp.isfinite(result.cov).all()
        nees = jax.vmap(_nees, (0, 0, None))(error, result.cov, largest(run.states.T))
        return jnp.abs(error), nees, ~finite | getattr(result, "diverged", False)

    scorers = {name: jax.jit(jax.vmap(functools.partial(score, name))) for name in estimators}
    tiles: dict[str, list[Any]] = {name: [] for name in estimators}
    for first in range(0, trials, _TILE):
        drawn = draw(np.arange(first, first + _TILE, dtype=np.uint32))
        if first == 0:
            check_draws(model, drawn[0].observations, drawn[0].states)
        for name, scorer in scorers.items():
            tiles[name].append(jax.device_get(scorer(*drawn)))
    return {
        name: _summarize(*(np.concatenate(part)[:trials] for part in zip(*parts, strict=True)))
        for name, parts in tiles.items()
    }


def _nees(error: Array, cov: Array, sizes: Array) -> Array:
    """``eᴴ P⁻¹ e``. Infinite if there is an error where a singular ``P`` claims certainty.

    Rounding is no error. Each component's is judged by its own size in ``sizes``.
    """
    root = square_root(cov)
    root = reveal_rank(root, largest(root))
    whitened = product(invert_lower(root), error)
    rounding = jnp.finfo(root.dtype).eps ** 0.5 * (sizes + jnp.abs(error) + largest(root))
    unexplained = jnp.where(diagonal(root) == 0, error - product(root, whitened), 0)
    return jnp.where(jnp.all(jnp.abs(unexplained) <= rounding), energy(whitened), jnp.inf)


def _summarize(errors: np.ndarray, nees: np.ndarray, diverged: np.ndarray) -> EstimatorScores:
    squares, nees, count = errors.astype(float) ** 2, nees.astype(float), np.sum(~diverged)

    def average(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = values[~diverged].sum(axis=0) / count
        return mean, np.sqrt(((values[~diverged] - mean) ** 2).sum(axis=0) / (count - 1) / count)

    with np.errstate(all="ignore"):  # too few trials give NaN
        mse, mse_stderr = average(squares.sum(axis=2))
        mean_nees, nees_stderr = average(nees)
        return EstimatorScores(
            rmse=np.sqrt(mse),
            rmse_stderr=np.where(mse == 0, mse_stderr, mse_stderr / (2 * np.sqrt(mse))),
            component_rmse=np.sqrt(average(squares)[0]),
            nees=mean_nees,
            nees_stderr=nees_stderr,
            trial_mse=np.where(diverged, np.nan, squares.sum(axis=2).mean(axis=1)),
            trial_nees=np.where(diverged, np.nan, nees.mean(axis=1)),
            diverged=int(diverged.sum()),
        )
