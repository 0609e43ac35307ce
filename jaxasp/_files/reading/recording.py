"""What every kind of file looks like once opened: named columns, to choose from and read."""

import difflib
import functools
import numbers
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading.time.clock import Clock

Column = int | str
MAX_BYTES = 2 * 1024**3  # of samples held in memory from one file


class FileTooLarge(ValueError):
    pass


class Source(NamedTuple):
    """Chosen columns of a file. Audio stays on disk until a stretch of it is read."""

    length: int
    width: int
    fetch: Callable[[int, int], np.ndarray]  # from a start to a stop within the signal

    def read(self, start: int, stop: int) -> np.ndarray:
        """``(stop − start, width)`` samples, with zeros before the start and after the end."""
        first, last = max(start, 0), min(stop, self.length)
        if first >= last:
            return np.zeros((stop - start, self.width), self.fetch(0, 0).dtype)
        samples = self.fetch(first, last)
        if (first, last) == (start, stop):
            return samples
        return np.pad(samples, ((first - start, stop - last), (0, 0)))


def in_memory(samples: np.ndarray) -> Source:
    return Source(len(samples), samples.shape[1], lambda start, stop: samples[start:stop])


class Recording:
    """An opened file. A subclass fills in the attributes and supplies ``source``."""

    path: str
    names: list[tuple[str, ...]]  # what each column answers to; the first is shown
    numeric: list[int]  # the columns that hold numbers, counted from 0
    rate: float | None = None  # that the file states for all its columns
    is_rate_firm = True  # as that of audio is; one that was worked out sets no default
    audio_format: str | None = None  # libsndfile's subtype
    unit = "column"

    def source(self, columns: Sequence[int], missing: Collection[int] = ()) -> Source:
        """These columns, in float64 or complex128. Only those in ``missing`` may have gaps."""
        raise NotImplementedError

    def skip_empty_ends(self, needed: Collection[int]) -> None:
        """Leave out the first and last rows that have only a time, if a signal is ``needed``."""

    def place(self, row: int) -> str:
        """Where the user finds a row, which is counted from 0."""
        return f"row {row + 1}"

    @functools.cached_property
    def clocks(self) -> dict[int, Clock]:
        """The columns that count time or rows."""
        return {}

    @property
    def signals(self) -> list[int]:
        return [column for column in self.numeric if column not in self.clocks]

    def only_signals(self) -> list[int]:
        if not self.signals:
            raise ValueError(f"{self.path} has only times or counts. If one is a signal, name it.")
        return self.signals

    def time_of(self, column: int) -> int | None:
        """The clock that best tells the time of a column. Of equals, the nearest before it."""
        clocks = [i for i in self.clocks if self._may_time(i, column) and i not in self._arrivals]
        return max(clocks, key=lambda i: self._fit(i, column), default=None)

    @functools.cached_property
    def _arrivals(self) -> list[int]:
        """Stamps that say when rows arrived, and not when they were sampled."""
        counters = [x.ticks for x in self.clocks.values() if not x.is_time and x.ticks is not None]
        sent = [np.ptp(ticks) + 1 for ticks in counters]  # with any that were lost on the way

        def is_arrival(clock: Clock) -> bool:
            counts = [] if clock.ticks is None else [len(clock.ticks), *sent]
            return any(clock.tells_arrival(self.rate, count) for count in counts)

        return [i for i, clock in self.clocks.items() if is_arrival(clock)]

    def _may_time(self, clock: int, column: int) -> bool:
        return True

    def _fit(self, clock: int, column: int) -> tuple[float | tuple[float, ...], ...]:
        return self.clocks[clock].merit, clock <= column, -abs(column - clock)

    def rate_of(self, column: int) -> float | None:
        """By the times if their unit is known, unless they bear out what the file states."""
        where = self.time_of(column)
        if where is None or not (rate := self.clocks[where].rate):
            return self.rate
        agrees = self.rate and (abs(rate / self.rate - 1) < 0.01 or self.clocks[where].assumed)
        return self.rate if agrees else rate

    def label(self, column: int) -> str:
        return self.names[column][0] if self.names[column] else f"{self.unit} {column + 1}"

    def describe(self, column: int) -> str:
        name = f" ({self.names[column][0]!r})" if self.names[column] else ""
        return f"{self.unit} {column + 1}{name}"

    def listing(self) -> str:
        count = len(self.names)
        shown = [f"{i + 1} {names[0]!r}" for i, names in enumerate(self.names[:12]) if names]
        named = f": {', '.join(shown)}{', ...' * (count > 12)}" if shown else ", with no names"
        return f"It has {count} {self.unit}{'s' * (count != 1)}{named}."

    def find(self, columns: Sequence[Column]) -> list[int]:
        """Positions from 0, given names, numbers from 1, lists such as ``1,3`` or ``7-9``."""
        return [position for column in columns for position in self._find(column)]

    def _find(self, column: Column) -> list[int]:
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
            raise TypeError(f"A column must be a name or a number from 1, got {column!r}.")
        text = str(column).strip()
        if re.fullmatch("-?[0-9]+", text):
            return [self._numbered(text)]
        if named := self._named(text):
            return named
        if span := re.fullmatch("([0-9]+)-([0-9]+)", text):
            first, last = sorted(map(self._numbered, span.groups()))
            return list(range(first, last + 1))
        if "," in text:
            return self.find(text.split(","))
        close = difflib.get_close_matches(text, [n for names in self.names for n in names], n=1)
        remedy = f"Did you mean {close[0]!r}?" if close else "Give a name or a number from 1."
        if not text.isascii():
            remedy += " If the names look garbled, give the file's --encoding."
        raise ValueError(f"{self.path} has no {self.unit} {text!r}. {self.listing()} {remedy}")

    def _numbered(self, text: str) -> int:
        position = int(text) - 1
        namesakes = [i for i, names in enumerate(self.names) if text in names]
        if 0 <= position < len(self.names):
            if namesakes and position not in namesakes:
                warn(
                    f"{self.path}: {text} means {self.describe(position)}, not the name {text!r}. "
                    f"For that, give {namesakes[0] + 1}."
                )
            return position
        if len(namesakes) == 1 and position > 0:
            return namesakes[0]
        raise ValueError(f"{self.path} has no {self.unit} {text}. {self.listing()} Count from 1.")

    def _named(self, text: str) -> list[int]:
        for key in (str, _folded, _without_unit):  # from the strictest match to the loosest
            found = [i for i, names in enumerate(self.names) if key(text) in map(key, names)]
            if len(found) > 1 and key(text):
                raise ValueError(
                    f"{self.path}: {text!r} could be {' or '.join(map(self.describe, found[:4]))}. "
                    "Give its number instead."
                )
            if found and key(text):
                return found
        return []

    def _held(
        self, samples: np.ndarray, columns: Sequence[int], missing: Collection[int]
    ) -> Source:
        with np.errstate(invalid="ignore"):  # a NaN of any kind is named by the check
            samples = samples.astype(complex if np.iscomplexobj(samples) else float, copy=False)
        return in_memory(self.checked(samples, columns, missing, self.place))

    def checked(
        self,
        samples: np.ndarray,
        columns: Sequence[int],
        missing: Collection[int],
        place: Callable[[int], str],
    ) -> np.ndarray:
        """Refuse infinity, and a gap where none may be. ``place`` names a row for the user."""
        if np.isfinite(samples).all():
            return samples
        gaps_allowed = np.isin(columns, list(missing))
        bad = np.isinf(samples) | (np.isnan(samples) & ~gaps_allowed)
        if bad.any():
            row, index = np.unravel_index(bad.argmax(), bad.shape)
            fault = "is infinite" if np.isinf(samples[row, index]) else "has no value"
            raise ValueError(
                f"{self.path}, {place(int(row))}: {self.describe(columns[index])} {fault}. "
                "Give it a finite number; only a desired signal may have gaps."
            )
        return samples


def check_fits(path: str, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise FileTooLarge(
            f"{path} needs {size / 2**20:,.0f} MB, and the limit is {limit / 2**20:,.0f} MB. "
            "Use a part of it. Only `jaxasp cancel` on audio files has no limit."
        )


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _without_unit(name: str) -> str:
    return _folded(re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$", "", name))
