"""From clock times and dates to seconds."""

import datetime
import re

import numpy as np

from jaxasp._files.reading.units import seconds_in

_DAY = 86400
_DURATION = re.compile(r"([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?) ?([^\W\d]+)")
_DATE = (
    r"\d{1,4}[-/.](?:\d\d?|[a-z]{3})[-/.]\d{2,4}|\d\d? [a-z]{3,9} \d{4}|[a-z]{3,9} \d\d?,? \d{4}"
)
_CLOCK = r"(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d+))?(?P<part>[.,:]\d+)? ?(?P<half>[ap]m)?"
_ZONE = r" ?(?:z|utc|gmt|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
_STAMP = re.compile(
    rf"[\['\"]?(?:(?P<date>{_DATE})|(?P<days>\d+) days?)?[t ,_]*(?:{_CLOCK}{_ZONE})?[\]'\"]?", re.I
)


def is_stamp(cell: str) -> bool:
    found = _STAMP.fullmatch(cell.strip())
    return bool(found and (found["date"] or found["first"]))


def is_time(cell: str) -> bool:
    """A stamp, or a number with a unit of time."""
    return is_stamp(cell) or not np.isnan(_duration(cell))


def _duration(cell: str) -> float:
    found = _DURATION.fullmatch(cell.strip())
    return float(found[1].replace(",", ".")) * (seconds_in(found[2]) or np.nan) if found else np.nan


def seconds(cells: list[str]) -> np.ndarray | None:
    """Since the first day began, with NaN for a cell that is no stamp. None if dates are faulty."""
    if not any(map(is_stamp, cells[:20])):
        return np.array([_duration(cell) for cell in cells])
    found = [_STAMP.fullmatch(cell.strip()) for cell in cells]
    clock = np.array([_since_midnight(x) if x and x[0] else np.nan for x in found])
    dates = [x and x["date"] for x in found]
    if not any(dates):
        return unwrapped(clock)
    readings = [_days(dates, day_first) for day_first in (False, True)]
    times = [clock + _DAY * days for days in readings if days is not None]
    # 01/02 is settled by the rest: the wrong order of day and month makes the steps leap about.
    return min(times, key=lambda t: np.nansum(np.abs(np.diff(t))), default=None)


def _since_midnight(stamp: re.Match[str]) -> float:
    if not stamp["first"]:
        return 0.0
    first, second, part = float(stamp["first"]), int(stamp["second"]), stamp["part"]
    fraction = float(f"0.{part[1:]}") if part else 0
    if part and not stamp["third"]:  # 12:34.5 has no hours
        return 60 * first + second + fraction
    if stamp["half"]:
        first = first % 12 + 12 * (stamp["half"].lower() == "pm")
    first += 24 * float(stamp["days"] or 0)
    zone = 3600 * int(stamp["hours"] or 0) + 60 * int(stamp["minutes"] or 0)
    zone *= -1 if stamp["sign"] == "-" else 1
    return 3600 * first + 60 * second + float(stamp["third"] or 0) + fraction - zone


def unwrapped(clock: np.ndarray) -> np.ndarray:
    """A clock starts again at midnight, and one without hours does so on the hour."""
    period = _DAY if np.nanmax(clock, initial=0) >= 3600 else 3600
    return clock + period * np.cumsum(np.diff(clock, prepend=clock[:1]) < -period / 2)


def _days(dates: list[str | None], day_first: bool) -> np.ndarray | None:
    from dateutil import parser

    def day(date: str) -> float:
        is_iso = date[:4].isdigit()
        default = datetime.datetime(2000, 1, 1)
        return parser.parse(date, default=default, dayfirst=day_first and not is_iso).toordinal()

    try:
        known = {date: day(date) for date in set(dates) if date}
    except (OverflowError, ValueError):
        return None
    return np.array([known[date] if date else np.nan for date in dates]) - min(known.values())
