"""``tune`` and ``tune_recording``: the settings with the least error, found by gradient."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_floats
from jaxasp._core.checks import check_instance, check_number, check_size
from jaxasp._core.precision import lenient
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.inputs import check_signal, checked_desired
from jaxasp._studies.engine.metrics import Metric
from jaxasp._studies.engine.vetting import vet_problem
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.recordings import Recordings
from jaxasp._studies.problems.seeds import MOST_TRIALS, check_seed
from jaxasp._tuning.losses import parts_of, prepared
from jaxasp._tuning.search import Split, Tuned, search

Settings = str | Sequence[str] | Mapping[str, tuple[float, float] | None] | None


@lenient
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
    loss: Metric | None = None,
) -> Tuned:
    """Minimise the MSE of a study by differentiating through it, and score on fresh trials.

    Settings stay in the ranges that the filter's ``check`` allows, and a start that diverges is
    first moved to one that does not. Memory does not grow with ``steps``, and time grows with the
    number of settings.

    Where the problem tells its noise, the search takes that out of the error, and so minimises the
    excess MSE. The best settings are the same, unless the noise depends on what the filter hears.
    In ``AcousticFeedback`` it does, and the tuned MSE may rise, since less of the sound is removed.

    The search is local, and on a logarithmic scale. So a setting with no stated limit keeps its
    sign, and one that has no effect at its start, such as a regularization of 1e-6, stays there.
    Signs and thresholds make the error jump. If the search stops at such a cliff while the error
    still slopes, ``converged`` is false. For the best steady state, the filter must converge within
    the burn-in.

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
        loss: A function of a ``Step`` to minimise in place of the MSE, as for ``study_loss``.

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
    seen, unseen, scored_steps = parts_of(problem, int(steps))
    vet_problem(drawing.prepared(seen, steps), steps, many=trials > 1)

    def split(problem: Problem, first: int, steps: int) -> Split:
        indices = np.arange(first, first + trials, dtype=np.uint32)
        task = prepared(algorithm, problem, steps, loss)
        return Split(task, indices, steps, _first_scored(burn_in, steps), steps)

    # Tuning takes the indices that no study can reach.
    splits = split(seen, MOST_TRIALS, int(steps)), split(unseen, 0, scored_steps)
    return search(algorithm, seed, *splits, settings, iterations, loss is not None)


@lenient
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
    loss: Metric | None = None,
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
    steps, end = len(desired), int((1 - holdout) * len(desired))
    task = prepared(algorithm, Recordings(signal, desired, int(taps)), steps, loss)
    whole = task, np.zeros(1, np.uint32), steps
    splits = Split(*whole, _first_scored(burn_in, end), end), Split(*whole, end, steps)
    for part, split in zip(("tune on", "score on"), splits, strict=True):
        if np.isnan(desired[split.first : split.end]).all():
            raise ValueError(
                f"Of {steps} samples, none with a desired value is left to {part}. Give a longer "
                "recording, or change holdout and burn_in."
            )
    return search(algorithm, 0, *splits, settings, iterations, loss is not None)


def _first_scored(burn_in: float, steps: int) -> int:
    check_number("burn_in", burn_in, at_least=0, below=1)
    return int(burn_in * steps)
