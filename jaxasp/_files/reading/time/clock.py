"""A column that counts time or rows, and so is no signal."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxasp._files.reading.time import spacing, stamps
from jaxasp._files.reading.time.names import Named, meaning_of

_FEWEST = 8  # rows in which a column without such a name must keep rising
_IN_BURSTS = 0.2  # of the rows, from which it is no chance that they follow another closely
_DRIFT = 2e-3  # between the clocks of an instrument and a computer
_SERIAL_DATES = [(2e4, 8e4), (7e5, 8e5)]  # in days, as spreadsheets and MATLAB count them
_UNITS = {86400: "days", 1: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds"}
_UNITS |= {1e-9: "nanoseconds"}
_EPOCHS = [(1e9 / unit, 5e9 / unit, unit) for unit in (1, 1e-3, 1e-6, 1e-9)]


class Clock:
    """``ticks`` are in any unit. They are None if some cell cannot be read.

    ``guess`` says how they were read, if they could have been read in another way.
    """

    def __init__(self, ticks: np.ndarray | None, named: Named, guess: str | None = None) -> None:
        self.unit, self._named, self._guess, self.ticks = named.unit, named, guess, None
        self.is_time = named.kind in ("time", "date", "none")
        self.gap: int | None = None  # the first row that has no tick
        if ticks is not None and not (is_known := np.abs(ticks) < 1e100).all():
            self.gap = int(is_known.argmin())
        elif ticks is not None and np.ptp(ticks) > 1e-100:
            may_be_packed = named.kind in ("time", "date") and not self.unit
            unpacked = stamps.unpacked(ticks) if may_be_packed else None
            self.ticks, self.unit = (ticks, self.unit) if unpacked is None else (unpacked, 1)

    @functools.cached_property
    def spacing(self) -> spacing.Spacing | None:
        is_exact = self._named.kind == "index"
        found = None if self.ticks is None else spacing.of(self.ticks, is_exact)
        return found if found and (found.step > 0 or found.fault) else None

    @functools.cached_property
    def seconds(self) -> float | None:
        """In one tick: stated, or clear from the size of the ticks, or 1 if they have decimals."""
        if self.unit or not (self.is_time and self.spacing) or self.ticks is None:
            return self.unit
        first, (step, doubt, *_) = self.ticks[0], self.spacing
        if any(least < first < most for least, most in _SERIAL_DATES) and step > 0:
            in_days, in_seconds = (spacing.simplest(step * unit, doubt)[1] for unit in (86400, 1))
            if self._named.kind == "date" or (step < 1 and in_days < in_seconds):
                return 86400
        epoch = next((unit for least, most, unit in _EPOCHS if least < first < most), None)
        return epoch or (1 if np.any(self.ticks % 1) and not self._named.has_odd_unit else None)

    @functools.cached_property
    def merit(self) -> tuple[bool, bool, float]:
        """Among several clocks, such as an index, a date and a time, the best has the most."""
        changes = 0.0 if self.ticks is None else float(np.mean(np.diff(self.ticks) != 0))
        return bool(self.rate), self.is_time, changes

    def tells_arrival(self, rate: float | None, rows: float) -> bool:
        """Whether these are the times at which so many even samples reached the computer.

        They then come in bursts, which no sampler makes, and yet keep pace with its ``rate``.
        """
        if self.ticks is None or not (rate and self.seconds and self.spacing):
            return False
        steps = np.diff(self.ticks) * self.seconds * rate
        if not self.spacing.fault or steps.min() < 0 or np.mean(steps < 0.5) < _IN_BURSTS:
            return False
        slack = 3 * np.quantile(steps[steps >= 0.5], 0.9) if steps.max() >= 0.5 else 0
        return bool(abs(steps.sum() - (rows - 1)) <= slack + _DRIFT * rows)

    @property
    def start(self) -> float | None:
        """In seconds."""
        return None if self.ticks is None or not self.seconds else self.ticks[0] * self.seconds

    @property
    def assumed(self) -> str | None:
        """What the ticks were taken to be, if nothing says."""
        return self._guess if self.unit or not self.seconds else _UNITS[self.seconds]

    @functools.cached_property
    def rate(self) -> float | None:
        """In Hz. Where the steps are uneven, it is their mean's."""
        if not (self.seconds and self.spacing and self.spacing.step > 0):
            return None
        doubt = min(self.spacing.doubt, 1e-3 if self.spacing.is_uneven else 0.02)
        return spacing.simplest(1 / (self.spacing.step * self.seconds), doubt)[0]


def _unwrapped(counts: np.ndarray) -> np.ndarray:
    """A counter of a few bits starts again each time that it is full."""
    if not np.all(np.abs(counts) < 2**53):
        return counts
    steps = np.diff(counts.astype(float))
    if np.mean(steps == 1) < 0.9:
        return counts
    return counts[0] + np.cumsum([0, *steps % (np.ptp(counts.astype(float)) + 1)])


def _read_unwrapped(read: Callable[[], np.ndarray | None]) -> np.ndarray | None:
    return None if (counts := read()) is None else _unwrapped(counts)


def recognised(
    names: Sequence[str], leads: bool, head: np.ndarray, whole: Callable[[], np.ndarray | None]
) -> Clock | None:
    """The clock that a column of numbers is, if it is one.

    Its name says so, and it runs one way. Or it ``leads`` the signals, and rises at every row:
    evenly, if it has some other name. Only then is the ``whole`` column read, after its ``head``.
    """
    if np.iscomplexobj(head) or len(head := head[np.abs(head.astype(float)) < 1e100]) < 2:
        return None
    named = meaning_of(names)
    if named.kind == "index":
        head, whole = _unwrapped(head), functools.partial(_read_unwrapped, whole)
    steps = np.diff(head.astype(float))
    if named.kind in ("time", "date"):
        runs = max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.9 * np.count_nonzero(steps)
        return Clock(whole(), named) if runs and (steps.any() or len(steps) > 100) else None
    may_be = named.kind == "index" or (leads and len(head) >= _FEWEST and named.kind != "measure")
    if not may_be or steps.min() <= 0:
        return None
    clock = Clock(whole(), named)
    if clock.ticks is None or clock.spacing is None or np.any(np.diff(clock.ticks) <= 0):
        return None
    return None if named.kind == "other" and clock.spacing.is_uneven else clock
