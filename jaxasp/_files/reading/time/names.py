"""What a column's names say of whether it is the time, and in what unit."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxasp._files.reading.time.units import seconds_in

_TIME = {"t", "ts", "time", "times", "timestamp", "stamp", "elapsed", "clock", "epoch", "tout"}
_TIME |= {"when", "zeit", "temps", "tiempo", "tempo", "tijd", "tid", "время", "时间", "時間"}
_TIME |= {"uptime", "runtime", "zeitstempel"}
_DATE = {"date", "datetime", "datum"}
_INDEX = {"#", "n", "no", "i", "k", "idx", "index", "sample", "samples", "sequence", "row"}
_INDEX |= {"counter", "frame", "number", "packet", "seq"}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_MEASURE = re.compile(r"[mµμunk]?(?:V|A|Pa|g|N|m|K|W)|°.|%|dB")


class Named(NamedTuple):
    kind: Literal["time", "date", "index", "measure", "other", "none"]
    unit: float | None = None  # in seconds
    has_odd_unit: bool = False  # so that none may be guessed


def is_in_minutes(names: Sequence[str]) -> bool:
    """Whether ``12:34`` is said to be minutes and seconds."""
    return bool(re.search(r"(?<![:a-z])m(?:m|ins?)?:s(?:s|ecs?)?\b", " ".join(names), re.I))


def meaning_of(names: Sequence[str]) -> Named:
    """``names`` are a name and any from a row of units."""
    if not names:
        return Named("none")
    name = re.sub(r"^\w+\.(?=[^\W\d])", "", names[0])  # the struct that it is a field of
    marked = [unit.strip("()[] ") for unit in (*_BRACKETS.findall(name), *names[1:])]
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _BRACKETS.sub("", name)).lower()
    words = [word for word in re.findall(r"[^\W\d_]+|#", spaced) if word != "in"]
    is_time, is_date = bool(_TIME.intersection(words)), bool(_DATE.intersection(words))
    # Alone, a letter is a name; and "Latency (ms)" is a signal.
    is_only_unit = not words or (len(words) == 1 and len(name) > 1 and seconds_in(words[0]))
    spelt = (
        [*marked, *words]
        if is_time or is_date or is_only_unit
        else marked[len(marked) - len(names) + 1 :]
    )
    if unit := next(filter(None, map(seconds_in, spelt)), None):
        return Named("time", unit)
    if any(map(_MEASURE.fullmatch, marked)):
        return Named("measure")
    if is_date:
        return Named("date")
    if is_time and not (words == ["t"] and name[0] == "T"):  # which is often a temperature
        return Named("time", has_odd_unit=any(re.search(r"\d|^\w{1,3}$", x) for x in marked))
    return Named("index" if words and _INDEX.issuperset(words) else "other")
