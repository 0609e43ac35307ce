"""``monte_carlo``: run algorithms on the same random trials, and average."""

import contextlib
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxasp._core import archive
from jaxasp._core.checks import check_instance, check_number, check_size
from jaxasp._core.describe import describe, difference, versions
from jaxasp._core.precision import lenient
from jaxasp._core.unstable import tracing
from jaxasp._core.user_code.fingerprint import Fingerprint
from jaxasp._execution.scheduling import hosts
from jaxasp._execution.scheduling.devices import local_devices
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.engine import memory_fit, own_code
from jaxasp._studies.engine.metrics import Metrics
from jaxasp._studies.engine.plan import Plan, Request, plan
from jaxasp._studies.engine.records import Series
from jaxasp._studies.engine.runner import Runner
from jaxasp._studies.grid import Grid, Points, base_of
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.seeds import MOST_TRIALS, check_seed
from jaxasp._studies.progress import progress_bar
from jaxasp._studies.results import arrange, bands, storage
from jaxasp._studies.results.labels import Math
from jaxasp._studies.results.study import Study
from jaxasp._studies.sums.names import RECORDS, key_of
from jaxasp._studies.sums.tile import Kept
from jaxasp._studies.sums.totals import Totals, add

_FEWEST_FOR_CONFIDENCE = 100  # with fewer trials, the standard errors are themselves unreliable


class StudyInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a study. ``study`` holds the finished trials, and can be resumed."""

    def __init__(self, study: Study) -> None:
        super().__init__(f"{study.trials} trials are done, and kept in this exception's .study.")
        self.study = study


@lenient
def monte_carlo(
    algorithms: Mapping[str, Filter | Grid] | Sequence[Filter | Grid] | Filter | Grid,
    problem: Problem | Grid,
    trials: int = 1000,
    steps: int = 1000,
    seed: int = 0,
    *,
    record: Sequence[str] | None = None,
    every: int = 1,
    tolerance_db: float | None = None,
    resume: Study | None = None,
    checkpoint: archive.PathLike | None = None,
    checkpoint_seconds: float = 10,
    progress: bool | None = None,
    metrics: Mapping[str, Callable[..., Any]] | None = None,
    quantiles: bool = False,
    per_trial: bool = False,
    diverge_db: float | None = None,
) -> Study:
    """Average learning curves over random trials, on every core, device and host.

    A checkpoint is written between batches, and on Ctrl-C, which raises ``StudyInterrupted``. It is
    refused once your own filter, problem or metric has been edited. Code is known by its trace, so
    an edit is whatever changes the operations or a value that they use; comments and names do not
    count. Under another version of JAX, or behind a callback, code is known by the results of a
    short run, to 0.1%. A checkpoint from jaxasp 0.2.0 or earlier is known by its settings alone.

    One seed gives at most 4.27 billion trials, each of under 2³⁰ steps. A study that cannot fit the
    memory raises an error that is both a ``MemoryError`` and a ``ValueError``.

    Args:
        algorithms: Filters by name; without names, each takes that of its class. A filter whose
            settings are arrays is a ``grid``.
        problem: What each trial draws, such as ``SystemIdentification(taps=5)``, or a ``grid``.
        trials: How many in all. Memory does not grow with it.
        steps: The length of a trial.
        seed: With a trial's index, it alone fixes that trial's data.
        record: Of ``"mse"``, ``"excess_mse"``, ``"msd"``, ``"nmsd"`` and ``"mean_weights"``. By
            default the first three, as far as the problem allows.
        every: Keep only every so-many-th step of the curves.
        tolerance_db: Stop early, once every MSE point has a reliable 95% band within this many dB.
        resume: An earlier result of the same study, to extend to ``trials``.
        checkpoint: A file to resume from if it exists, and to save to as the study goes.
        checkpoint_seconds: The least time between saves.
        progress: Show a progress bar. By default, on a terminal once a run takes two seconds.
        metrics: JAX functions of a ``Step``, by name, to average too. Each gives one real number;
            an array; a pair of powers, for the ratio of their means; or None for a filter to which
            it does not apply.
        quantiles: Keep what ``Curves.quantile`` needs, for medians and percentiles.
        per_trial: Keep each trial's steady values and whether it diverged, and what intervals and
            paired differences need.
        diverge_db: A trial has diverged once its error is this far above its largest desired
            sample. By default, 120 dB.

    >>> problem = asp.SystemIdentification(taps=5, snr_db=30)
    >>> study = asp.monte_carlo({"RLS": asp.RLS()}, problem, trials=500, steps=300)
    >>> print(f"{10 * np.log10(study['RLS'].steady_state):.0f} dB")
    -30 dB
    """
    if tracing():
        raise TypeError(
            "monte_carlo compiles and batches by itself, so call it outside jit, vmap and grad. "
            "To sweep a setting use asp.grid; to optimise one use asp.tune."
        )
    named = by_name(algorithms)
    check_instance("problem", base_of(problem), Problem, "asp.SystemIdentification(taps=5)")
    for name, size in {"trials": trials, "steps": steps, "every": every}.items():
        check_size(name, size)
    if trials > MOST_TRIALS:
        raise ValueError(
            f"At most {MOST_TRIALS:,} trials fit one seed, not {trials:,}. Use several."
        )
    if (longest := max(steps, every)) >= 2**30:
        raise ValueError(f"A trial must have under 2**30 steps, not {longest:,}. Take fewer.")
    check_seed(seed)
    check_number("tolerance_db", 1 if tolerance_db is None else tolerance_db, above=0)
    check_number("diverge_db", 1 if diverge_db is None else diverge_db, above=0, at_most=300)
    check_number("checkpoint_seconds", checkpoint_seconds, at_least=0)

    grids, problems = {name: Points(value) for name, value in named.items()}, Points(problem)
    kept = Kept(int(every), bool(quantiles), bool(per_trial))
    threshold = None if diverge_db is None else float(diverge_db)
    asked = record, _metrics(metrics), kept, len(problems), threshold
    request = Request(int(trials), int(steps), *asked)
    plans, code = _planned(grids, problems, request)
    resolved = {"record": plans[0].measures.record, "dtype": np.dtype(plans[0].setup.dtype).name}
    resolved["metrics"] = (*(metrics or ()),)
    settings = describe({"algorithms": named, "problem": problem, **resolved})
    settings |= {"steps": int(steps), "seed": int(seed), "diverge_db": threshold, **kept._asdict()}
    done, totals = _starting_point(settings, code, trials, resume, checkpoint)

    def result() -> Study:
        curves = arrange.as_curves(
            totals, grids, problems, [x.facts for x in plans], done, settings
        )
        labels: dict[str, str] = {
            str(x): x for x in (*named, *(metrics or ())) if isinstance(x, Math)
        }
        given = named, problem, code, len(problems.shape), labels
        return Study(curves, done, settings, versions(), *given)

    def save() -> None:
        if checkpoint is not None and hosts.index() == 0:
            storage.write_study(checkpoint, result())

    if _confident(totals, done, tolerance_db):
        return result()
    runner = Runner(plans, [x for points in grids.values() for x in points], seed)
    saved = time.monotonic()
    with progress_bar(trials, done, progress) as bar:
        try:
            results = runner.rounds(done, lambda n: bar.update(n * hosts.count()))
            with contextlib.closing(results):
                for reached, latest in results:
                    # One statement, so that Ctrl-C cannot part the count from the sums.
                    done, totals = reached, add(totals, latest) if totals else latest
                    if _confident(totals, done, tolerance_db):
                        break
                    if time.monotonic() - saved >= checkpoint_seconds:
                        save()
                        saved = time.monotonic()
        except KeyboardInterrupt as interrupt:
            if not done:
                interrupt.add_note("No batch of trials had finished, so nothing was kept.")
                raise
            save()
            raise StudyInterrupted(result()) from None
    save()
    hosts.from_all(np.int64(done))  # no host goes on to read the checkpoint before it is written
    return result()


def _planned(
    grids: Mapping[str, Points], problems: Points, request: Request
) -> tuple[list[Plan], dict[str, Fingerprint]]:
    """A plan for each problem, and the fingerprints of the user's own code."""
    kinds = [(name, kind) for name, points in grids.items() for kind in points.kinds()]
    names, filters, devices = [x for x, _ in kinds], [x for _, x in kinds], local_devices()

    def planned() -> list[Plan]:
        return [memory_fit.fitted(plan(filters, x, request, devices)) for x in problems]

    plans, code = own_code.planned(planned, names)
    if len(records := {plan.measures.record for plan in plans}) > 1:
        shared = [name for name in RECORDS if all(name in record for record in records)]
        raise ValueError(f"The problems of this grid allow different curves. Give record={shared}.")
    _check_metrics(
        request.metrics, [x for plan in plans for x in zip(names, plan.series, strict=True)]
    )
    return plans, code


def _check_metrics(metrics: Metrics | None, series: list[tuple[str, Series]]) -> None:
    """``series`` has the shapes of each kind of filter on each problem, with the filter's name."""
    for i, (metric, _) in enumerate(metrics.named if metrics else ()):
        ranks = {(name, own[key_of(i)].ndim if key_of(i) in own else None) for name, own in series}
        if all(rank is None for _, rank in ranks):
            raise ValueError(f"metrics[{metric!r}] gave None for every filter. Return a number.")
        if len(ranks) > len(dict(ranks)):
            raise ValueError(
                f"metrics[{metric!r}] must give the same kind of value all over a grid."
            )


def by_name(algorithms: Any) -> dict[str, Any]:
    if not isinstance(algorithms, Mapping):
        listed = algorithms if isinstance(algorithms, list | tuple) else [algorithms]
        for algorithm in listed:
            check_instance(
                "algorithms", base_of(algorithm), Filter, "asp.NLMS(), or a dict of them"
            )
        algorithms = {type(base_of(algorithm)).__name__: algorithm for algorithm in listed}
        if len(algorithms) < len(listed):
            raise ValueError("Two algorithms have one class name. Give them names, in a dict.")
    if not algorithms:
        raise ValueError("algorithms is empty. Give at least one, as in {'NLMS': asp.NLMS()}.")
    for name, algorithm in algorithms.items():
        if not isinstance(name, str):
            raise TypeError(f"The name of an algorithm must be a string, got {name!r}.")
        check_instance(f"algorithms[{name!r}]", base_of(algorithm), Filter, "asp.NLMS()")
    return dict(algorithms)


def _metrics(metrics: Any) -> Metrics | None:
    if metrics is None:
        return None
    if not isinstance(metrics, Mapping):
        raise TypeError("metrics must be a dict of functions: {'size': lambda s: abs(s.error)}.")
    for name, function in metrics.items():
        if not isinstance(name, str) or name in (*RECORDS, "diverged"):
            raise ValueError(f"A metric needs a name that no curve has, got {name!r}.")
        if not callable(function):
            raise TypeError(f"metrics[{name!r}] must be a function of a step, got {function!r}.")
    return Metrics(tuple(metrics.items())) if metrics else None


def _starting_point(
    settings: dict[str, Any],
    code: dict[str, Any],
    trials: int,
    resume: Study | None,
    checkpoint: Any,
) -> tuple[int, list[Totals]]:
    """The trials already done and their totals, from whichever source has more."""
    sources = {}
    if resume is not None:
        check_instance("resume", resume, Study, "an earlier result of monte_carlo")
        sources["resume"] = resume
    if checkpoint is not None:
        archive.check_writable(checkpoint)
        if os.path.exists(checkpoint):
            sources[str(checkpoint)] = storage.as_study(*archive.read(checkpoint, storage.FORMAT))
    for name, study in sources.items():
        if found := difference(study.settings, settings):
            raise ValueError(f"{name} holds a different study: {found}. It was left as it is.")
        own_code.check_unedited(name, study._code or {}, code)
        if study.trials > trials:
            raise ValueError(f"{name} already has {study.trials} trials. Ask for at least those.")
    best = max(sources.values(), key=lambda study: study.trials, default=None)
    done = 0 if best is None else best.trials
    if len(set(map(int, hosts.from_all(np.int64(done))))) > 1:
        raise ValueError(f"The hosts see different checkpoints at {checkpoint}. Share one file.")
    return done, [] if best is None else arrange.as_listed(best)


def _confident(totals: list[Totals], done: int, tolerance_db: float | None) -> bool:
    """Whether every MSE is known well enough. More trials cannot help a diverged algorithm."""
    if tolerance_db is None or done < _FEWEST_FOR_CONFIDENCE:
        return False
    allowed = 1 - 10 ** (-tolerance_db / 10)  # the lower edge of a band is the further in dB
    curves = [total.moments["mse"] for total in totals if not total.diverged]
    narrow = (((bands.Z95 * c.stderr <= allowed * c.mean) | (c.count == 0)).all() for c in curves)
    return all(narrow) and all(map(bands.is_reliable, curves))
