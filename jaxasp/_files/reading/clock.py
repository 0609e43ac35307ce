"""A column that counts time or rows, and so is no signal."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxasp._files.reading import spacing
from jaxasp._files.reading.units import seconds_in

_TIME = {"t", "ts", "time", "times", "timestamp", "stamp", "elapsed", "clock", "epoch", "date"}
_TIME |= {"datetime", "zeit", "datum", "temps", "tiempo", "tempo", "tijd", "tid", "время", "时间"}
_INDEX = {"", "#", "n", "no", "i", "k", "idx", "index", "sample", "samples", "sequence", "row"}
_FEWEST = 8  # rows in which a column without such a name must keep rising
_SERIAL_DATES = [(2e4, 8e4), (7e5, 8e5)]  # in days, as spreadsheets and MATLAB count them
_EPOCHS = [(1e9 / unit, 5e9 / unit, unit) for unit in (1, 1e-3, 1e-6, 1e-9)]


class Clock:
    """``ticks`` are in any unit. They are None if some cell cannot be read."""

    def __init__(self, ticks: np.ndarray | None, unit: float | None, is_time: bool = True) -> None:
        """``unit`` is in seconds, if it is stated. Without ``is_time`` it is not guessed."""
        is_usable = ticks is not None and len(ticks) > 1 and bool(np.all(np.abs(ticks) < 1e100))
        self.ticks = ticks if ticks is not None and is_usable and np.ptp(ticks) > 1e-100 else None
        self.unit, self.is_time = unit, is_time

    @functools.cached_property
    def spacing(self) -> spacing.Spacing | None:
        found = None if self.ticks is None else spacing.of(self.ticks)
        return found if found and (found.step > 0 or found.fault) else None

    @functools.cached_property
    def seconds(self) -> float | None:
        """In one tick: stated, or clear from the size of the ticks, or 1 if they have decimals."""
        if self.unit or not (self.is_time and self.spacing) or self.ticks is None:
            return self.unit
        first, (step, doubt, *_) = self.ticks[0], self.spacing
        if any(least < first < most for least, most in _SERIAL_DATES) and 0 < step < 1:
            in_days, in_seconds = (spacing.simplest(step * unit, doubt)[1] for unit in (86400, 1))
            if in_days < in_seconds:
                return 86400
        epoch = next((unit for least, most, unit in _EPOCHS if least < first < most), None)
        return epoch or (1 if np.any(self.ticks % 1) else None)

    @property
    def merit(self) -> tuple[bool, bool, float]:
        """Among several clocks, such as an index, a date and a time, the best has the most."""
        changes = 0.0 if self.ticks is None else float(np.mean(np.diff(self.ticks) != 0))
        return bool(self.rate), self.is_time, changes

    @property
    def is_assumed(self) -> bool:
        return self.seconds == 1 and not self.unit

    @property
    def rate(self) -> float | None:
        """In Hz. Where the steps are uneven, it is their mean's."""
        if not (self.seconds and self.spacing and self.spacing.step > 0):
            return None
        doubt = min(self.spacing.doubt, 1e-3 if self.spacing.is_uneven else 0.02)
        return spacing.simplest(1 / (self.spacing.step * self.seconds), doubt)[0]


def recognised(
    names: Sequence[str], leads: bool, head: np.ndarray, whole: Callable[[], np.ndarray | None]
) -> Clock | None:
    """The clock that a column of numbers is, if it is one.

    Its name says so, and it rises. Or it ``leads`` the signals, and rises at every row: evenly, if
    it has some other name. Only then is the ``whole`` column read, after its ``head``.
    """
    if np.iscomplexobj(head) or len(head := head[np.abs(head.astype(float)) < 1e100]) < 2:
        return None
    steps, words, unit = np.diff(head.astype(float)), _words(names), _unit(names)
    is_time = bool(unit) or bool(words & _TIME)
    if is_time and _has_other_unit(names):
        is_time, unit = False, None
    if is_time:
        rises = np.mean(steps >= 0) >= 0.9 and (steps.any() or len(steps) > 100)
        is_date = words & {"date", "datum", "datetime"} and 2e4 < head[0] < 8e5
        return Clock(whole(), unit or (86400 if is_date else None)) if rises else None
    is_index = bool(names) and words <= _INDEX
    if not (leads or is_index) or len(head) < (2 if is_index else _FEWEST) or steps.min() <= 0:
        return None
    ticks = whole()
    clock = Clock(ticks, None, is_time=not names)
    if clock.ticks is None or np.any(np.diff(clock.ticks) <= 0):
        return None
    return (
        clock if is_index or not names or (clock.spacing and not clock.spacing.is_uneven) else None
    )


def _words(names: Sequence[str]) -> set[str]:
    """Of the first name, without any struct that it is a field of."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", names[0] if names else "")
    name = re.sub(r"^\w+\.(?=\w)", "", name).lower()
    return set(re.findall(r"[^\W\d_]+|#", name)) or {""}


def _unit(names: Sequence[str]) -> float | None:
    """From ``Time (ms)``, ``t_ms``, ``millis`` or a row of units. A lone letter is a name."""
    words = _words(names)
    units = [word for word in words if len(word) > 1 or words & _TIME] + [*names[1:]]
    if len(words) > 1 and not words & _TIME:  # as with "Latency (ms)", which is a signal
        units = [*names[1:]]
    return next(filter(None, (seconds_in(unit.strip("()[] ")) for unit in sorted(units))), None)


def _has_other_unit(names: Sequence[str]) -> bool:
    """As ``T (°C)`` and ``T1`` have, which are temperatures."""
    is_bare = _words(names) & _TIME == {"t"} and not _unit(names)
    return is_bare and (len(names) > 1 or not re.fullmatch(r"(?:\w+\.)?(?:T|t[\w]*)", names[0]))
