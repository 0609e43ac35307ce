"""``train``: fit a filter's arrays by truncated backpropagation through fresh trials."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxasp._core import archive
from jaxasp._core.arrays import warn
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.describe import describe
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import Pytree, is_concrete
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.guards import block_length
from jaxasp._studies.engine.metrics import Metric
from jaxasp._studies.engine.vetting import vet_problem
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.seeds import check_seed, trial_key
from jaxasp._studies.progress import progress_bar
from jaxasp._tuning import losses, parameters
from jaxasp._tuning.checkpoints import Checkpoint, Progress
from jaxasp._tuning.losses import Task
from jaxasp._tuning.updates import Learner, Rule

if TYPE_CHECKING:
    import optax

_TRAINING = 2**32 - 1  # folded into the seed's key, as no trial's index is
_FEWEST_SCORED = 64  # trials


class Trained(Pytree):
    """A trained filter, and its score on trials that played no part in the training.

    Attributes:
        algorithm: The filter.
        losses: That of each update, before it was made; NaN if it was skipped.
        skipped: How many were, because a trial or the gradient diverged.
        loss: The mean over whole, unseen trials.
        loss_stderr: Its standard error.
        initial_loss: That of the filter as it was given, on the same trials.
        diverged: How many of those trials did, with the trained filter.
    """

    algorithm: Any
    losses: np.ndarray
    skipped: int
    loss: float
    loss_stderr: float
    initial_loss: float
    diverged: int


@lenient
def train(
    algorithm: Filter,
    problem: Problem,
    optimizer: "optax.GradientTransformation",
    updates: int = 1000,
    trials: int = 32,
    steps: int = 2000,
    unroll: int = 100,
    loss: Metric | None = None,
    seed: int = 0,
    *,
    settings: str | Sequence[str] | None = None,
    checkpoint: archive.PathLike | None = None,
    checkpoint_seconds: float = 60,
    progress: bool | None = None,
) -> Trained:
    """Fit a filter's arrays, such as a network's, to a problem.

    A batch of fresh trials runs ``unroll`` steps at a time. The gradient of those steps' loss makes
    one update, and the trials go on from where they are. If one diverges, that update is skipped
    and the next batch begins. If that diverges at once, the last update is taken back.

    Args:
        algorithm: The filter to start from.
        problem: What each trial draws: any problem, a ``ClosedLoop``, or your ``Recordings``.
        optimizer: One of optax's, such as ``optax.adam(1e-2)``. A setting whose range the filter's
            ``check`` limits moves on a logarithmic or a logit scale, and so stays in it. Weight
            decay acts on that scale too, so leave such settings out when you use it.
        updates: The optimiser's steps.
        trials: In a batch. The score is on as many others, and at least 64: those of
            ``monte_carlo``.
        steps: The length of a trial.
        unroll: The steps through which a gradient goes back, rounded up to whole blocks.
        loss: A function of a ``Step``, as for ``study_loss``; by default the squared error.
        seed: Fixes all the trials.
        settings: The dotted names of what to train, such as ``"control"``; by default, every array
            of floats. A setting at the edge of its range, a built-in filter's paths and a module's
            Python floats are trained only if named in full. A module's running statistics are
            arrays like any other: to keep them, name its other parts.
        checkpoint: A file to save whole batches to, and from which the same call goes on.
        checkpoint_seconds: The least time between two saves.
        progress: Show a bar. By default it appears on a terminal, after two seconds.

    >>> import optax
    >>> problem = asp.SystemIdentification(taps=4)
    >>> trained = asp.train(asp.LMS(0.002), problem, optax.adam(0.1), 60, trials=8, steps=100)
    >>> trained.loss < trained.initial_loss / 5
    True
    """
    import optax

    sizes = {"updates": updates, "trials": trials, "steps": steps, "unroll": unroll}
    for name, size in sizes.items():
        check_size(name, size)
    check_seed(seed)
    check_number("checkpoint_seconds", checkpoint_seconds, at_least=0)
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(1e-2), got {optimizer!r}.")
    if not is_concrete((algorithm, problem)):
        raise TypeError("train runs its own loop. Call it outside jit and grad, or use study_loss.")
    seen, unseen, scored_steps = losses.parts_of(problem, steps)
    task = losses.prepared(algorithm, seen, steps, loss)
    vet_problem(task.problem, steps, many=trials > 1)
    unroll = min(unroll, steps) + -min(unroll, steps) % (block_length(task.algorithm) or 1)
    choice = parameters.choose(algorithm, task.algorithm, settings)
    rule = Rule(choice, optax.with_extra_args_support(optimizer), int(steps), int(unroll))

    first = choice.of(task.algorithm)
    learner = Learner(first, rule.optimizer.init(first))
    stated = {
        "algorithm": algorithm,
        "problem": problem,
        **sizes,
        "seed": seed,
        "trained": [*first],
    }
    file = Checkpoint(checkpoint, describe(stated | {"updates": None}), rule, task, learner)
    with progress_bar(updates, 0, progress, "updates") as bar:
        run = _Run(rule, jax.device_put(task), seed, trials)
        reached = run.until(updates, file.read(updates), file, checkpoint_seconds, bar)

    last = reached.learner.parameters
    fitted = jax.tree.map(_like, choice.put_into(algorithm, last), algorithm)
    history = np.array(reached.losses)
    if (skipped := int(np.isnan(history).sum())) > updates / 2:
        warn(
            f"{skipped} of {updates} updates were skipped, since a trial or the gradient diverged. "
            "Start from a stable filter, with a loss that has a finite slope; or learn more slowly."
        )
    elif all(np.array_equal(first[name], last[name]) for name in first):
        warn(
            f"Nothing was learnt: what is trained has no effect on the loss within unroll={unroll} "
            "steps, or the optimizer does not move."
        )
    scored = max(trials, _FEWEST_SCORED)
    keys = jax.vmap(trial_key, (None, 0))(np.uint32(seed), np.arange(scored, dtype="u4"))

    def score(algorithm: Filter) -> tuple[float, float, int]:
        given = losses.prepared(algorithm, unseen, scored_steps, loss)
        each, diverged = jax.device_get(losses.OF_TRIALS(*given, keys, steps=int(scored_steps)))
        return *losses.with_stderr(*each), int(diverged.sum())

    mean, stderr, diverged = score(fitted)
    return Trained(fitted, history, skipped, mean, stderr, score(algorithm)[0], diverged)


def _like(trained: Any, given: Any) -> Any:
    """A number stays a number, and an array an array."""
    return trained.item() if trained is not given and np.isscalar(given) else trained


class _Run:
    def __init__(self, rule: Rule, task: Task, seed: int, trials: int) -> None:
        self.rule, self.task, (self.begin, self.update) = rule, task, rule.compiled()
        key, indices = jax.random.fold_in(jax.random.key(seed), _TRAINING), np.arange(trials)
        self.keys_of = jax.jit(lambda i: losses.keys_of(jax.random.fold_in(key, i), indices))

    def until(
        self, updates: int, whole: Progress, file: Checkpoint, seconds: float, bar: Any
    ) -> Progress:
        """Only ``whole`` batches are saved, so that more updates go on as an unbroken run would."""
        latest, saved = whole, time.monotonic()
        bar.update(len(whole.losses))
        try:
            while len(latest.losses) < updates:
                latest, is_whole = self.batch(latest, updates, bar)
                whole = latest if is_whole else whole
                if time.monotonic() - saved >= seconds:
                    file.write(whole)
                    saved = time.monotonic()
        finally:
            file.write(whole)
        return latest

    def batch(self, before: Progress, updates: int, bar: Any) -> tuple[Progress, bool]:
        learner, earlier, found = before.learner, before.earlier, list[float]()
        keys = self.keys_of(np.uint32(len(before.losses)))
        current = self.rule.choice.put_into(self.task.algorithm, learner.parameters)
        carries = self.begin(self.task._replace(algorithm=current), keys)
        starts = range(0, self.rule.steps, self.rule.unroll)
        for start in starts[: updates - len(before.losses)]:
            moved, carries, value = self.update(self.task, learner, keys, carries, np.int32(start))
            found.append(float(value))
            bar.set_postfix_str(f"loss {found[-1]:.4g}", refresh=False)
            bar.update()
            if np.isnan(found[-1]):
                learner = learner if start else earlier
                break
            earlier, learner = learner, moved
        is_whole = len(found) == len(starts) or np.isnan(found[-1])
        return Progress(learner, earlier, (*before.losses, *found)), is_whole
