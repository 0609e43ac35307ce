"""Which columns of a table count time or rows."""

import functools
from collections.abc import Callable

import numpy as np

from jaxasp._files.reading import cells, stamps, time_names
from jaxasp._files.reading.clock import Clock, recognised
from jaxasp._files.reading.time_names import Named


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
            is_like = (
                stamps.is_stamp if time_names.read(names[i]).kind != "time" else stamps.is_time
            )
            if sum(map(is_like, texts[:20])) > len(texts[:20]) / 2:
                found[i] = Clock(ticks(i), Named("time", 1))
        else:
            # Some programs write the time again for each signal.
            same = next((j for j in found if columns[j] == texts), i)
            leads = same < i or (i != numeric[-1] and all(j in found for j in numeric if j < i))
            if clock := recognised(names[same], leads, roughly(texts), functools.partial(ticks, i)):
                found[i] = clock
    return found


def roughly(texts: list[str]) -> np.ndarray:
    """The values of a column's cells, with NaN for any that is faulty."""
    decimal = cells.proven_decimal(texts) or ("," if "," in "".join(texts) else ".")
    if (plain := cells.parse_plain(texts, decimal)) is not None:
        return plain
    return np.array([np.nan if (x := cells.parse(t, decimal)) is None else x for t in texts])
