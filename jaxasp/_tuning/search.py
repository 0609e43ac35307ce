"""The search for the best settings on one set of data, and their score on another."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.pytree import Pytree, cast, is_concrete
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import check_single, with_values
from jaxasp._studies.engine import loop
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem
from jaxasp._tuning import ranges
from jaxasp._tuning.minimize import Objective, Point, evaluate, minimize
from jaxasp._tuning.trials import Errors, errors_and_slopes

# These are empirical.
_TOLERANCE = 1e-4  # in the logarithm of the error
_WORST = 100  # an error this far above the desired signal is too wild to have a useful gradient
_RETREATS = 1, 2, 4, 6, 9, 12, 16, 20, 25, 30, 40, 50, 60, 70, 80  # on a log scale
_ROUNDING = 16  # epsilons of the error, within which two settings are as good


class Tuned(Pytree):
    """A tuned filter, and its score on data that played no part in the tuning."""

    algorithm: Any
    mse: float
    mse_stderr: float  # NaN for a recording, which is one trial
    initial_mse: float  # that of the starting settings, on the same data
    diverged: int  # how many of the fresh trials did, with the tuned settings
    iterations: int
    converged: bool


class Split(NamedTuple):
    """Some trials, and the steps of them that count."""

    indices: np.ndarray
    first: int
    end: int


def search(
    algorithm: Filter,
    problem: Problem,
    steps: int,
    seed: int,
    training: Split,
    fresh: Split,
    settings: Any,
    iterations: int,
) -> Tuned:
    check_instance("algorithm", algorithm, Filter, "asp.NLMS(step_size=0.5)")
    check_size("iterations", iterations)
    if not is_concrete((algorithm, problem)):
        raise TypeError("Tuning runs its own loop on the host. Call it outside jit, grad and vmap.")
    check_single(algorithm)
    problem.check_algorithm(algorithm)
    loop.check_latency(problem, algorithm)
    chosen = ranges.choose(algorithm, settings)
    names, ready = tuple(chosen), jax.device_put(drawing.prepared(problem, steps))
    real = np.finfo(loop.sketch(ready, steps).desired.dtype).dtype
    measures = Measures(gaps=drawing.facts_of(problem).has_gaps)

    def measure(values: Any, scales: Any, split: Split) -> tuple[Errors, np.ndarray]:
        numbers = cast((algorithm, np.array(values), np.array(scales)), real)
        data = ready, measures, np.uint32(seed), split.indices, np.array(split[1:], np.int32)
        return jax.device_get(errors_and_slopes(*numbers, *data, names=names, steps=steps))

    def values_at(position: np.ndarray) -> tuple[list[float], list[float]]:
        pairs = [span.value(x) for (span, _), x in zip(chosen.values(), position, strict=True)]
        return [float(value) for value, _ in pairs], [slope for _, slope in pairs]

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        values, scales = values_at(position)
        # Each range was found with the other settings at their start, so check them together.
        if not ranges.accepts(algorithm, dict(zip(names, values, strict=True))):
            return np.inf, 0 * position
        errors, slopes = measure(values, scales, training)
        if not errors.signal.any():
            raise ValueError("The desired signal is zero wherever it counts. Lower burn_in.")
        if errors.diverged.any() or not np.mean(errors.mse) < _WORST * np.mean(errors.signal):
            return np.inf, 0 * position
        excess = np.mean(errors.excess, dtype=float) + np.finfo(real).tiny
        return np.log(excess), slopes / excess

    def score(values: list[float]) -> tuple[float, float, int]:
        errors, _ = measure(values, np.zeros(len(names)), fresh)
        mse = np.where(np.isnan(errors.mse), np.inf, errors.mse).astype(float)
        stderr = np.std(mse, ddof=1) / np.sqrt(len(mse)) if len(mse) > 1 else np.nan
        return float(mse.mean()), float(stderr), int(errors.diverged.sum())

    with np.errstate(all="ignore"):  # diverging trials overflow
        start = _stable_start(objective, np.array([r.coordinate(x) for r, x in chosen.values()]))
        if start is None:
            raise ValueError(
                f"{type(algorithm).__name__} diverges, or has no finite gradient, at every value "
                f"of {' or '.join(names)} that was tried. Start from settings that are stable."
            )
        rounding = _ROUNDING * float(np.finfo(real).eps)
        best = minimize(
            objective,
            start,
            iterations=iterations,
            tolerance=_TOLERANCE,
            noise=lambda value: rounding * (1 + abs(value)),
        )
        values = values_at(best.point.position)[0]
        mse, stderr, diverged = score(values)
        initial = score([value for _, value in chosen.values()])[0]
    tuned = with_values(algorithm, dict(zip(names, values, strict=True)))
    return Tuned(tuned, mse, stderr, initial, diverged, best.iterations, best.converged)


def _stable_start(objective: Objective, position: np.ndarray) -> Point | None:
    """The start, or the nearest stable point that differs from it in one setting, or in all."""
    if np.isfinite((point := evaluate(objective, position)).value):
        return point
    axes = np.unique(np.vstack([np.eye(len(position)), np.ones(len(position))]), axis=0)
    for distance in _RETREATS:
        near = (evaluate(objective, position + distance * axis) for axis in [*-axes, *axes])
        point = min(near, key=lambda point: point.value)
        if np.isfinite(point.value):
            return point
    return None
