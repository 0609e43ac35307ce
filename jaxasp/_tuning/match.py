"""``match``: set each filter so that all settle at one level, and can be compared for speed."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._core.checks import check_choice, check_instance, check_number, check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import check_single
from jaxasp._studies.monte_carlo import by_name
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.seeds import check_seed
from jaxasp._studies.results import formats
from jaxasp._tuning import ranges
from jaxasp._tuning.levels import TOLERANCE, Gauge, Knob, OutOfReach

_ERRATIC = 0.3  # dB: a level's standard error, above which a few trials carry it
_USUAL = "step_size", "forgetting", "process_var", "bound", "transition"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Matched(Mapping[str, Filter]):
    """The matched filters by name, for ``monte_carlo``. Printing it gives their settings.

    Attributes:
        level_db: The level that was sought.
        levels_db: That of each filter, on trials that played no part in the search.
        settings: For each filter that was changed, the name and the value of its setting.
    """

    _filters: dict[str, Filter]
    level_db: float
    levels_db: dict[str, float]
    settings: dict[str, tuple[str, float]]

    def __getitem__(self, name: str) -> Filter:
        return self._filters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._filters)

    def __len__(self) -> int:
        return len(self._filters)

    def __repr__(self) -> str:
        words = {name: "{}={:.6g}".format(*pair) for name, pair in self.settings.items()}
        rows = [[x, words.get(x, "as given"), f"{self.levels_db[x]:.2f}", ""] for x in self]
        table = formats.as_text([["algorithm", "setting", "level (dB)", ""], *rows])
        return f"Matched at {self.level_db:.2f} dB\n{table}"


def match(
    algorithms: Mapping[str, Filter] | Sequence[Filter] | Filter,
    problem: Problem,
    curve: str = "mse",
    level_db: float | None = None,
    trials: int = 256,
    steps: int = 3000,
    seed: int = 0,
    *,
    like: str | None = None,
    settings: Mapping[str, str] | None = None,
    metrics: Mapping[str, Callable[..., Any]] | None = None,
) -> Matched:
    """Set one setting of each filter so that a curve settles at one level, to within 0.25 dB.

    It scans the whole range of the setting, so it needs no gradient, no bracket and no stable
    start. Where two values give the level, it takes the one whose curve gets there sooner. A level
    that is out of reach is an error, and a run that is too short to settle gives a warning.

    Args:
        algorithms: Filters by name, as for ``monte_carlo``.
        problem: What each trial draws.
        curve: ``"mse"``, ``"excess_mse"``, ``"msd"``, ``"nmsd"``, or the name of a metric.
        level_db: The curve's mean over the last fifth of the steps, in dB.
        trials: The result is checked on so many: those of ``monte_carlo``. The search takes others,
            and up to 16 times as many if their level is noisy.
        steps: The length of a trial.
        seed: Fixes all the trials.
        like: In place of ``level_db``, the name of the filter whose level the others are to have.
        settings: The setting to change, by the name of a filter. By default it is the first that
            the filter has of ``step_size``, ``forgetting``, ``process_var``, ``bound`` and
            ``transition``, or else its first number.
        metrics: As for ``monte_carlo``, if the curve is one of them.

    >>> problem, rivals = asp.SystemIdentification(taps=4), [asp.LMS(5), asp.SignError()]
    >>> matched = asp.match(rivals, problem, "msd", level_db=-40, steps=2000)
    >>> print(f"{matched['LMS'].step_size:.2f}", round(matched.levels_db["SignError"]))
    0.04 -40
    """
    filters, chosen = by_name(algorithms), {} if settings is None else settings
    check_instance("problem", problem, Problem, "one problem, such as asp.SystemIdentification(5)")
    check_instance("settings", chosen, Mapping, '{"RLS": "forgetting"}')
    check_size("trials", trials)
    check_seed(seed)
    if (level_db is None) == (like is None):
        raise TypeError("Give one of level_db, and like with the name of a filter.")
    for name, algorithm in filters.items():
        check_instance(f"algorithms[{name!r}]", algorithm, Filter, "one filter, and no grid")
        check_single(algorithm)
    for name in chosen if like is None else [*chosen, like]:
        check_choice("like, and each name in settings,", name, filters)
    knobs = {name: _knob(x, chosen.get(name)) for name, x in filters.items() if name != like}

    unseen = Gauge(problem, curve, metrics, steps, seed)
    seen = unseen._replace(seed=seed ^ 2**31)
    if like is None:
        check_number("level_db", level_db)
        noise = drawing.facts_of(problem).noise_power
        if curve == "mse" and noise and level_db is not None and 10 * np.log10(noise) >= level_db:
            raise ValueError(
                f"A steady mse of {level_db:.2f} dB is out of reach: the noise alone has "
                f"{10 * np.log10(noise):.2f} dB. Did you mean the curve excess_mse or msd?"
            )
    elif not (reading := seen.closely(filters[like], trials)).is_sound:
        raise ValueError(f"{like} diverges, or has no {curve} above zero, so it sets no level.")
    target, found, faults = float(level_db if like is None else reading.level), {}, []  # type: ignore[arg-type]
    for name, knob in knobs.items():
        try:
            found[name] = knob.name, knob.value(seen.solve(knob, target, trials))
            filters[name] = knob.set_to(found[name][1])
        except OutOfReach as fault:
            faults.append(f"{name} {fault}")
    if faults:
        raise ValueError(
            " ".join([f"A steady {curve} of {target:.2f} dB is out of reach.", *faults])
        )

    readings = {name: unseen.read(algorithm, trials) for name, algorithm in filters.items()}
    for name, reading in readings.items():
        miss = reading.level - (target if like is None else readings[like].level)
        if reading.is_moving:
            warn(
                f"{name} has not settled in {steps} steps: its {curve} still moves by "
                f"{reading.change:+.1f} dB in the last fifth. Take more steps."
            )
        elif not abs(miss) <= TOLERANCE:
            cause = (
                f"whose standard error is {reading.stderr:.2f} dB"
                if reading.is_sound
                else "of which some diverge"
            )
            edge = ", or if it is near the edge of stability, a lower level" * (
                reading.stderr > _ERRATIC
            )
            warn(
                f"{name} is {miss:+.2f} dB off on {trials} unseen trials, {cause}. "
                f"Take more trials or steps{edge}."
            )
    return Matched(filters, target, {name: x.level for name, x in readings.items()}, found)


def _knob(algorithm: Filter, setting: str | None) -> Knob:
    if setting is None:
        names = list(ranges.real_settings(algorithm))
        usual = (name for last in _USUAL for name in names if name.rpartition(".")[2] == last)
        setting = next(usual, names[0])
    ((span, start),) = ranges.choose(algorithm, setting).values()
    return Knob(algorithm, setting, span, span.coordinate(start))
