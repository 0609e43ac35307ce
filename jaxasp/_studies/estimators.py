"""Compare state estimators on many simulated runs of a model."""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import energy
from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.precision import lenient, precise
from jaxasp._core.pytree import Pytree
from jaxasp._execution.scheduling import hosts, memory, sizing
from jaxasp._execution.scheduling.devices import local_devices, on_cpu
from jaxasp._execution.scheduling.threads import in_order
from jaxasp._statespace.covariances.roots import (
    diagonal,
    invert_lower,
    largest,
    product,
    square_root,
)
from jaxasp._statespace.covariances.triangular import reveal_rank
from jaxasp._statespace.gaussian.results import DiffuseKalmanState
from jaxasp._statespace.models.resolution import check_draws
from jaxasp._statespace.models.sampling import Model
from jaxasp._statespace.models.simulation import Simulation, simulate
from jaxasp._studies.problems.seeds import check_seed, trial_key
from jaxasp._studies.progress import progress_bar
from jaxasp._studies.sums import estimates
from jaxasp._studies.sums.totals import Totals, add

_TILE, _WIDEST = 32, 2**14  # trials side by side: on a CPU, and at most on an accelerator


class EstimatorScores(Pytree):
    """One estimator's errors. The curves are over the trials that did not diverge.

    ``nees`` is the normalised estimation error squared. For an honest estimator it is the rank of
    the covariance that it reports, and for an overconfident one it is more.
    """

    rmse: np.ndarray  # (steps,): √E‖e‖², for the error e in the state
    rmse_stderr: np.ndarray
    component_rmse: np.ndarray  # (steps, n)
    nees: np.ndarray  # (steps,): E[eᴴ P⁻¹ e], which is n if the covariances P are honest
    nees_stderr: np.ndarray
    trial_mse: np.ndarray  # (trials,): ‖e‖² averaged over time; NaN if the trial diverged
    trial_nees: np.ndarray  # (trials,)
    diverged: int  # how many trials


@lenient
def compare_estimators(
    estimators: Mapping[str, Callable[..., Any]],
    model: Model,
    trials: int = 1000,
    steps: int = 1000,
    seed: int = 0,
    *,
    inputs: ArrayLike | None = None,
    residual: Callable[[Array, Array], Array] = jnp.subtract,
    progress: bool | None = None,
) -> dict[str, EstimatorScores]:
    """Simulate ``model``, run every estimator on the same data, and score it against the truth.

    An estimator is a JAX function ``(model, y)`` whose result has ``mean`` and ``cov``. It is also
    given ``key=`` if it has such a parameter, and ``inputs=`` if there are any. The error is
    ``residual(true state, mean)``. A trial depends on the seed and its index alone.

    Like ``monte_carlo``, it uses every core, device and host, and may show a ``progress`` bar. Its
    memory grows with the trials only by the two numbers that it returns for each.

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

    @precise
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
        # A diffuse prior leaves a variance infinite by right, and that state out of the NEES.
        is_diffuse = isinstance(getattr(result, "state", None), DiffuseKalmanState)
        unknown = jnp.isinf(jax.vmap(diagonal)(result.cov)) & is_diffuse
        cov = jnp.where(unknown[:, None] | unknown[:, :, None], 0, result.cov)
        finite = jnp.isfinite(error).all() & jnp.isfinite(cov).all()
        nees = jax.vmap(_nees, (0, 0, None))(error * ~unknown, cov, largest(run.states.T))
        return jnp.abs(error), nees, ~finite | getattr(result, "diverged", False)

    def summed(name: str, runs: Simulation, keys: Array, count: Array) -> estimates.Summary:
        return estimates.summarise(*jax.vmap(functools.partial(score, name))(runs, keys), count)

    scorers = {name: jax.jit(functools.partial(summed, name)) for name in estimators}

    def tile(first: int, width: int, device: Any) -> list[Totals]:
        indices, count = np.arange(first, first + width, dtype=np.uint32), max(0, trials - first)
        with jax.default_device(device):
            drawn = draw(indices)
            results = [scorer(*drawn, np.uint32(min(count, width))) for scorer in scorers.values()]
        return [estimates.totals(result, count) for result in jax.device_get(results)]

    devices = local_devices()
    totals: list[Totals] = []
    each = -(-trials // (hosts.count() * len(devices)))
    width, stride, offset = hosts.share(_width(draw, scorers.values(), each, devices[0]))
    with jax.default_device(devices[0]):  # in this thread, a warning can name the caller's line
        sample, _ = draw(np.arange(width, dtype=np.uint32))
    check_draws(model, sample.observations, sample.states)
    del sample
    firsts = range(0, trials, stride)
    turns = zip(firsts, itertools.cycle(devices), strict=False)
    jobs = (functools.partial(tile, i + offset, width, x) for i, x in turns)
    threads = max(len(devices), sizing.cores()) if on_cpu() else 2 * len(devices)
    with (
        progress_bar(trials, 0, progress) as bar,
        contextlib.closing(in_order(jobs, threads)) as results,
    ):
        for first, latest in zip(firsts, results, strict=True):
            totals = functools.reduce(add, [totals] * (first > 0) + hosts.from_all(latest))
            bar.update(min(firsts.step, trials - first))
    return {name: _scores(x.in_one_piece()) for name, x in zip(estimators, totals, strict=True)}


def _width(draw: Any, scorers: Iterable[Any], trials: int, device: Any) -> int:
    """The trials of a tile. On an accelerator, its programs take a quarter of the memory."""
    if (room := sizing.accelerator_memory(device)) is None or trials <= _TILE:
        return _TILE
    drawing = draw.lower(np.zeros(_TILE, np.uint32))
    scoring = (scorer.lower(*drawing.out_info, np.uint32(0)) for scorer in scorers)
    programs = [x.compile() for x in (drawing, *scoring)]
    fitting = _TILE * room // 4 // memory.at_the_peak(programs, [1] * len(programs))
    return max(1, min(fitting, trials, _WIDEST))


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


def _scores(totals: Totals) -> EstimatorScores:
    def average(name: str) -> tuple[np.ndarray, np.ndarray]:
        count, _, scatter = moments = totals.moments[name]
        return moments.curve, np.sqrt(scatter / (count - 1) / count)

    with np.errstate(all="ignore"):  # too few trials give NaN
        (mse, mse_stderr), (nees, nees_stderr) = average("mse"), average("nees")
        return EstimatorScores(
            rmse=np.sqrt(mse),
            rmse_stderr=np.where(mse == 0, mse_stderr, mse_stderr / (2 * np.sqrt(mse))),
            component_rmse=np.sqrt(average("parts")[0]),
            nees=nees,
            nees_stderr=nees_stderr,
            trial_mse=totals.trials["mse"][0],
            trial_nees=totals.trials["nees"][0],
            diverged=int(totals.diverged),
        )
