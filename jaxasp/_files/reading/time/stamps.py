"""From clock times and dates to seconds."""

import datetime
import re

import numpy as np

from jaxasp._files.reading.time.units import seconds_in

_DAY = 86400
_DURATION = re.compile(r"([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?) ?([^\W\d]+)")
_DATE = (
    r"\d{1,4}[-/.](?:\d\d?|[a-z]{3})[-/.]\d{2,4}|\d\d? [a-z]{3,9} \d{4}|[a-z]{3,9} \d\d?,? \d{4}"
)
_DATE += r"|[a-z]{3} +\d\d?(?= \d\d:)"  # a system log has no year
_CLOCK = r"(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d+))?(?P<part>[.,:]\d+)?"
_CLOCK += r"\s?(?:(?P<half>[ap])\.?\s?m\.?)?"
_ZONE = r" ?(?:z|utc|gmt|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
_STAMP = re.compile(
    rf"[\['\"]?(?:(?P<date>{_DATE})|(?P<days>\d+) days?)?[t ,_]*(?:{_CLOCK}{_ZONE})?[\]'\"]?", re.I
)
_RESPELLINGS = [
    (re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", re.I), ""),
    (re.compile(r"^([a-z]{3}) +(\d\d?) (\S+)(?: [a-z]{3,4})? (\d{4})$", re.I), r"\1 \2 \4 \3"),
    (re.compile(r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)"), r"\1:\2:\3"),
]


def _stamp(cell: str) -> re.Match[str] | None:
    if found := _STAMP.fullmatch(cell := cell.strip()):
        return found
    for pattern, usual in _RESPELLINGS:
        cell = pattern.sub(usual, cell)
    return _STAMP.fullmatch(cell)


def is_stamp(cell: str) -> bool:
    found = _stamp(cell)
    return bool(found and (found["date"] or found["first"]))


def has_two_parts(cell: str) -> bool:
    """As ``12:34`` has, which may be hours and minutes, or minutes and seconds."""
    return bool(re.fullmatch(r"\s*\d+:\d\d\s*", cell))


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
    found = [_stamp(cell) for cell in cells]
    clock = np.array([_since_midnight(x) if x and x[0] else np.nan for x in found])
    dates = [x and x["date"] for x in found]
    # A spreadsheet gives a date only to those of its durations that are a day or more.
    if not all(x["date"] for x in found if x and x[0]):
        return unwrapped(clock)
    readings = [_days(dates, day_first) for day_first in (False, True)]
    times = [clock + _DAY * days for days in readings if days is not None]
    # 01/02 is settled by the rest: the wrong order of day and month makes the steps leap about.
    return min(times, key=lambda t: np.nansum(np.diff(t) ** 2), default=None)


def _since_midnight(stamp: re.Match[str]) -> float:
    if not stamp["first"]:
        return 0.0
    first, second, part = float(stamp["first"]), int(stamp["second"]), stamp["part"]
    fraction = float(f"0.{part[1:]}") if part else 0
    if part and not stamp["third"]:  # 12:34.5 has no hours
        return 60 * first + second + fraction
    if stamp["half"]:
        first = first % 12 + 12 * (stamp["half"] in "pP")
    first += 24 * float(stamp["days"] or 0)
    zone = 3600 * int(stamp["hours"] or 0) + 60 * int(stamp["minutes"] or 0)
    zone *= -1 if stamp["sign"] == "-" else 1
    return 3600 * first + 60 * second + float(stamp["third"] or 0) + fraction - zone


def unpacked(ticks: np.ndarray) -> np.ndarray | None:
    """Seconds, if the numbers are the digits of a date or a clock, as in 20240301 or 235959."""
    digits = len(f"{ticks[0]:.0f}")
    if digits in (8, 10, 12, 14) and (digits == 14 or not np.any(ticks % 1)):
        day, clock = np.divmod(ticks * 10.0 ** (14 - digits), 1e6)
        year, month, day = day // 10_000, day // 100 % 100, day % 100
        fits = (abs(year - 1999.5) < 100) & (abs(month - 6.5) < 6) & (abs(day - 16) < 16)
        if fits.all() and (within := _unpacked_clock(clock)) is not None:
            months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
            return _DAY * (months.astype("datetime64[D]").astype(float) + day - 1) + within
    if ticks[0] < 10_000 or (within := _unpacked_clock(ticks % 1e6)) is None:
        return None
    total, steps = unwrapped(within), np.diff(ticks)
    is_smoother = np.median(steps) < 30 and np.ptp(np.diff(total)) < np.ptp(steps) - 30
    return total if is_smoother else None


def _unpacked_clock(ticks: np.ndarray) -> np.ndarray | None:
    hours, minutes, seconds = ticks // 10_000, ticks // 100 % 100, ticks % 100
    fits = np.all((hours < 24) & (minutes < 60) & (seconds < 60))
    return 3600 * hours + 60 * minutes + seconds if fits else None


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
