"""The search for the best settings on one set of data, and their score on another."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasp._core.checks import check_size
from jaxasp._core.pytree import Pytree, cast, is_concrete
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import with_values
from jaxasp._studies.engine import loop
from jaxasp._tuning import losses, ranges
from jaxasp._tuning.losses import Loss, Task
from jaxasp._tuning.minimize import Objective, Point, evaluate, minimize
from jaxasp._tuning.trials import Errors, errors_and_slopes

# These are empirical.
_TOLERANCE = 1e-4  # in the logarithm of the error
_WORST = 100  # an error this far above the desired signal is too wild to have a useful gradient
_RETREATS = 1, 2, 4, 6, 9, 12, 16, 20, 25, 30, 40, 50, 60, 70, 80  # on a log scale
_SMALL = 1e-9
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
    loss: float = np.nan  # these three are those of the MSE, unless a loss was given
    loss_stderr: float = np.nan
    initial_loss: float = np.nan


class Split(NamedTuple):
    """Some trials of a problem, their length, and the steps of them that count."""

    task: Task
    indices: np.ndarray
    steps: int
    first: int
    end: int


def search(
    algorithm: Filter,
    seed: int,
    training: Split,
    fresh: Split,
    settings: Any,
    iterations: int,
    has_a_loss: bool,
) -> Tuned:
    check_size("iterations", iterations)
    if not is_concrete((algorithm, training.task)):
        raise TypeError("Tuning runs its own loop on the host. Call it outside jit, grad and vmap.")
    training, fresh = (x._replace(task=jax.device_put(x.task)) for x in (training, fresh))
    names = tuple(chosen := ranges.choose(algorithm, settings))
    real = np.finfo(loop.sketch(training.task.problem, training.steps).desired.dtype).dtype
    units: list[float] = []  # of a loss: far below the first value that it has

    def measure(values: Any, scales: Any, split: Split) -> tuple[Errors, Loss]:
        numbers = cast((np.array(values), np.array(scales)), real)
        data = np.uint32(seed), split.indices, np.array([split.first, split.end], np.int32)
        sizes = {"names": names, "steps": split.steps, "of_the_loss": has_a_loss}
        return jax.device_get(errors_and_slopes(*split.task, *numbers, *data, **sizes))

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
        above, below = (np.mean(x, axis=0, dtype=float) for x in slopes)
        if not has_a_loss:
            excess = np.mean(errors.excess, dtype=float) + np.finfo(real).tiny
            return np.log(excess), above / excess
        value = losses.with_stderr(*errors.loss)[0]
        if not units and 0 < abs(value) < np.inf:
            units.append(_SMALL * abs(value))
        unit, slope = units[0] if units else 1, (above - value * below) / errors.loss.divisor.mean()
        return np.arcsinh(value / unit), slope / np.hypot(value, unit)  # a logarithm with a sign

    def score(values: list[float]) -> tuple[tuple[float, float], tuple[float, float], int]:
        errors, _ = measure(values, np.zeros(len(names)), fresh)
        mse = losses.with_stderr(errors.mse, np.ones_like(errors.mse))
        return (
            mse,
            losses.with_stderr(*errors.loss) if has_a_loss else mse,
            int(errors.diverged.sum()),
        )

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
        mse, own, diverged = score(values)
        first_mse, first_own, _ = score([value for _, value in chosen.values()])
    tuned = with_values(algorithm, dict(zip(names, values, strict=True)))
    return Tuned(
        tuned, *mse, first_mse[0], diverged, best.iterations, best.converged, *own, first_own[0]
    )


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
