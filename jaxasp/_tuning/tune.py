"""``tune`` and ``tune_recording``: the settings with the least error, found by gradient."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_floats
from jaxasp._core.checks import check_instance, check_number, check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.inputs import check_signal, checked_desired
from jaxasp._studies.engine.vetting import vet_problem
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.drawing import prepared
from jaxasp._studies.problems.seeds import MOST_TRIALS, check_seed
from jaxasp._tuning.search import Split, Tuned, search
from jaxasp._tuning.trials import Recording

Settings = str | Sequence[str] | Mapping[str, tuple[float, float] | None] | None


def tune(
    algorithm: Filter,
    problem: Problem,
    trials: int = 64,
    steps: int = 1000,
    seed: int = 0,
    *,
    settings: Settings = None,
    burn_in: float = 0.5,
    iterations: int = 50,
) -> Tuned:
    """Minimise the MSE of a study by differentiating through it, and score on fresh trials.

    Settings stay in the ranges that the filter's ``check`` allows, and a start that diverges is
    first moved to one that does not. Memory does not grow with ``steps``.

    Args:
        algorithm: The filter to start from.
        problem: What each trial draws.
        trials: How many to tune on. The score is on as many others: those of ``monte_carlo``.
        steps: The length of a trial.
        seed: Fixes the data of both sets of trials.
        settings: The names to tune, or a dict from each name to its ``(low, high)``. By default,
            every setting but those that are zero or at the edge of their range.
        burn_in: The share of the steps, at the start, whose error does not count. Use 0 to reward
            fast convergence.
        iterations: The most steps of L-BFGS to take.

    >>> problem = asp.SystemIdentification(taps=4, snr_db=20, drift=1e-5)
    >>> tuned = asp.tune(asp.LMS(step_size=5), problem, trials=32, steps=2500)  # it diverges
    >>> print(f"{tuned.algorithm.step_size:.2f}", tuned.initial_mse, tuned.diverged)
    0.03 inf 0
    """
    check_instance("problem", problem, Problem, "asp.SystemIdentification(taps=5)")
    check_size("trials", trials)
    check_size("steps", steps)
    if trials > 2**32 - MOST_TRIALS or steps >= 2**30:
        raise ValueError("At most 2**24 trials of under 2**30 steps can be tuned on.")
    check_seed(seed)
    vet_problem(prepared(problem, steps), steps, many=trials > 1)
    fresh = np.arange(trials, dtype=np.uint32)
    scored = _first_scored(burn_in, steps), steps
    # Tuning takes the indices that no study can reach.
    splits = Split(fresh + np.uint32(MOST_TRIALS), *scored), Split(fresh, *scored)
    return search(algorithm, problem, int(steps), seed, *splits, settings, iterations)


def tune_recording(
    algorithm: Filter,
    u: ArrayLike,
    d: ArrayLike,
    taps: int,
    *,
    settings: Settings = None,
    holdout: float = 0.25,
    burn_in: float = 0.5,
    iterations: int = 50,
) -> Tuned:
    """Minimise the MSE of ``adapt(algorithm, u, d, taps)``, and score on the recording's end.

    The last ``holdout`` of the samples play no part in the tuning: the filter runs on into them
    for the score. ``burn_in`` is a share of the rest. The other arguments are those of ``tune``.

    >>> u, noise = np.random.default_rng(0).normal(size=(2, 4000)).astype("float32")
    >>> d = u * np.linspace(1, 2, 4000, dtype="float32") + 0.1 * noise  # a gain that creeps up
    >>> tuned = asp.tune_recording(asp.LMS(0.001), u, d, taps=1)
    >>> tuned.mse < tuned.initial_mse
    True
    """
    signal, desired = as_floats(u=u, d=d)
    check_size("taps", taps)
    check_signal("u", signal)
    desired = checked_desired("d", desired, "u", signal)
    check_number("holdout", holdout, above=0, below=1)
    steps, only = len(desired), np.zeros(1, np.uint32)
    end = int((1 - holdout) * steps)
    splits = Split(only, _first_scored(burn_in, end), end), Split(only, end, steps)
    for part, split in zip(("tune on", "score on"), splits, strict=True):
        if np.isnan(desired[split.first : split.end]).all():
            raise ValueError(
                f"Of {steps} samples, none with a desired value is left to {part}. Give a longer "
                "recording, or change holdout and burn_in."
            )
    recording = Recording(int(taps), signal, desired)
    return search(algorithm, recording, steps, 0, *splits, settings, iterations)


def _first_scored(burn_in: float, steps: int) -> int:
    check_number("burn_in", burn_in, at_least=0, below=1)
    return int(burn_in * steps)
