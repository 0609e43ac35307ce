"""Which columns of a table count time or rows."""

import functools
import re
from collections.abc import Callable

import numpy as np

from jaxasp._files.reading import cells
from jaxasp._files.reading.time import stamps
from jaxasp._files.reading.time.clock import Clock, recognised
from jaxasp._files.reading.time.names import Named, is_in_minutes, meaning_of


def find_clocks(
    names: list[tuple[str, ...]],
    numeric: list[int],
    head: list[list[str]],
    ticks: Callable[[int], np.ndarray | None],
) -> dict[int, Clock]:
    """From the first rows. ``ticks`` reads a whole column."""
    columns = [[row[i] if i < len(row) else "" for row in head] for i in range(len(names))]
    found: dict[int, Clock] = {}
    for i, texts in enumerate(columns):
        if i not in numeric:
            is_like = stamps.is_stamp if meaning_of(names[i]).kind != "time" else stamps.is_time
            if sum(map(is_like, texts[:20])) > len(texts[:20]) / 2:
                found[i] = _stamped(names[i], texts, ticks(i))
        elif i - 1 in found.keys() - numeric and _is_fraction(names[i], texts, columns[i - 1]):
            whole, part = found[i - 1].ticks, ticks(i)
            both = None if whole is None or part is None else whole + part / 1000
            found[i - 1] = found[i] = Clock(both, Named("time", 1))
        else:
            # Some programs write the time again for each signal.
            same = next((j for j in found if columns[j] == texts), i)
            leads = same < i or (i != numeric[-1] and all(j in found for j in numeric if j < i))
            if clock := recognised(names[same], leads, roughly(texts), functools.partial(ticks, i)):
                found[i] = clock
    return found


def _stamped(names: tuple[str, ...], texts: list[str], seconds: np.ndarray | None) -> Clock:
    if not all(map(stamps.has_two_parts, texts[:20])):
        return Clock(seconds, Named("time", 1))
    if is_in_minutes(names):
        return Clock(seconds, Named("time", 1 / 60))
    is_said = "h:m" in " ".join(names).lower()
    return Clock(seconds, Named("time", 1), None if is_said else "hours and minutes")


def _is_fraction(names: tuple[str, ...], texts: list[str], before: list[str]) -> bool:
    """Whether a column holds the milliseconds of the stamps before it, as in ``10:00:00,250``."""
    if not all(re.fullmatch(r"\s*[0-9]{1,3}\s*", text) for text in texts):
        return False
    if (whole := stamps.seconds(before)) is None or np.any(whole % 1):
        return False
    steps, rises = np.diff(whole), np.diff(np.array(texts, float))
    is_padded = {*map(len, texts)} == {3} and min(texts) < "1"
    starts_again = np.any(steps == 0) and np.any(rises < 0)
    is_steady = meaning_of(names).unit == 1e-3 and not rises.any()  # unlike a latency
    return bool((is_padded or starts_again or is_steady) and np.all(1000 * steps + rises > 0))


def roughly(texts: list[str]) -> np.ndarray:
    """The values of a column's cells, with NaN for any that is faulty."""
    decimal = cells.proven_decimal(texts) or ("," if "," in "".join(texts) else ".")
    if (plain := cells.parse_plain(texts, decimal)) is not None:
        return plain
    return np.array([np.nan if (x := cells.parse(t, decimal)) is None else x for t in texts])
