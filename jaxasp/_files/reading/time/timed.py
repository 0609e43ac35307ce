"""Columns of a file together with their rate, resampled where their times are uneven."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading.recording import MAX_BYTES, FileTooLarge, Recording, Source, in_memory
from jaxasp._files.reading.time.clock import Clock


class Timed(NamedTuple):
    source: Source
    rate: float | None


def take(
    file: Recording, columns: Sequence[int], missing: Collection[int], resample: bool | float
) -> Timed:
    """``resample`` is True for the file's own rate, or a rate in Hz."""
    source, rates = file.source(columns, missing), {file.rate_of(i) for i in columns}
    if len(rates) > 1:
        own = (f"{file.label(i)} at {file.rate_of(i) or np.nan:g} Hz" for i in columns[:4])
        warn(f"{file.path} has {', '.join(own).replace('nan Hz', 'no rate')}. Read each by itself.")
        return Timed(source, None)
    (rate,), where = rates, file.time_of(columns[0])
    if where is None:
        if resample:
            warn(f"{file.path} has no column of times, so its rows stay as they are.")
        return Timed(source, rate)
    clock, name = file.clocks[where], file.describe(where)
    if resample and not all(in_step(file, columns[0], column) for column in columns):
        raise ValueError(f"{file.path}: the columns have different times. Resample each by itself.")
    if clock.ticks is None or clock.spacing is None:
        place = file.path if clock.gap is None else f"{file.path}, {file.place(clock.gap)}"
        if resample:
            raise ValueError(f"{place}: {name} does not give a time for each row. Complete it.")
        if clock.gap is not None and clock.is_time:
            warn(f"{place}: {name} has no time. The row is read as a sample all the same.")
        return Timed(source, rate)
    _mention_clash(file, clock, name, rate)
    if (fault := clock.spacing.fault) is not None:
        place = f"{file.path}, {file.place(fault)}"
        goes_back = clock.ticks[fault] < clock.ticks[fault - 1]
        if goes_back and resample:
            raise ValueError(f"{place}: {name} goes back. Sort the rows, or keep one run of them.")
        if not resample:
            warn(f"{place}: {_fault(clock, name, goes_back)}")
            return Timed(source, None if clock.spacing.is_uneven else rate)
    if not resample or (fault is None and (resample is True or resample == rate)):
        return Timed(source, rate)
    new_rate = rate if resample is True else float(resample)
    ratio = new_rate / rate if new_rate and rate else 1
    samples = _evenly(file.path, source, clock, ratio, np.isin(columns, list(missing)))
    return Timed(in_memory(samples), new_rate)


def in_step(file: Recording, first: int, second: int) -> bool:
    """Whether two columns have one rate, and the same times if they have any."""
    one, other = (
        None if i is None else file.clocks[i].ticks for i in map(file.time_of, (first, second))
    )
    return file.rate_of(first) == file.rate_of(second) and np.array_equal(one, other)  # type: ignore[arg-type]


def _mention_clash(file: Recording, clock: Clock, name: str, rate: float | None) -> None:
    """The file may state one rate, and its times give another. An unknown unit may explain that."""
    stated = file.rate or rate
    if not (stated and clock.rate and clock.spacing) or clock.spacing.is_uneven:
        return
    units = (1, 1e3, 1e6, 1e9, 60, 1 / 60, 1 / 3600) if clock.assumed else (1,)
    if all(abs(clock.rate * unit / stated - 1) > 0.01 for unit in units):
        warn(
            f"{file.path} states {stated:g} Hz, but {name} gives {clock.rate:g} Hz. "
            f"The rate is taken as {rate:g} Hz, unless you give --rate."
        )


def _fault(clock: Clock, name: str, goes_back: bool) -> str:
    assert clock.ticks is not None and clock.spacing is not None
    if np.all(np.diff(clock.ticks) <= 0):
        return f"{name} goes back at every row. The rows are read in that order, so reverse them."
    if goes_back:
        return f"{name} goes back, as if a new run began. The rows are read as one even run."
    if clock.spacing.places is not None:
        repeated = int(np.sum(np.diff(clock.spacing.places) == 0))
        lost = int(clock.spacing.places[-1]) + 1 - len(clock.ticks) + repeated
        counts = {"dropped": lost, "repeated": repeated}
        what = (f"{n} row{'s were' if n > 1 else ' was'} {x}" for x, n in counts.items() if n)
        cause = f"by {name}, {' and '.join(what)}, the first here"
    else:
        steps = np.diff(clock.ticks)
        cause = f"the steps of {name} are uneven, from {steps.min():.3g} to {steps.max():.3g}"
    return f"{cause}. The rows are read as evenly spaced; give --resample to make them so."


def _evenly(path: str, source: Source, clock: Clock, ratio: float, gaps: np.ndarray) -> np.ndarray:
    """By straight lines between the rows. A dropped row is NaN in the columns with ``gaps``."""
    assert clock.ticks is not None and clock.spacing is not None
    samples, places = source.read(0, source.length), clock.spacing.places
    if clock.spacing.is_uneven:
        step = 1 / (clock.rate * clock.seconds) if clock.rate and clock.seconds else None
        places = (clock.ticks - clock.ticks[0]) / (step or clock.spacing.step)
    elif places is None:
        places = np.arange(source.length)
    # A lower rate is reached through a finer one, to filter out what it cannot hold.
    finer = max(int(np.ceil(1 / ratio - 1e-6)), 1)
    count = (places[-1] + 1e-6) * ratio * finer + 1
    if 8 * count * source.width > MAX_BYTES:
        raise FileTooLarge(
            f"{path} would have {count:.3g} rows once resampled. Lower the rate, or look for a "
            "time that is far out: without --resample, a warning names its line."
        )
    grid = np.arange(int(count)) / (ratio * finer)
    even = np.column_stack([np.interp(grid, places, column) for column in samples.T])
    if clock.spacing.places is not None and ratio == 1:
        even[np.ix_(~np.isin(grid, places), gaps)] = np.nan
    if finer == 1:
        return even
    from scipy.signal import resample_poly

    return resample_poly(even, 1, min(finer, len(even)), padtype="edge")
