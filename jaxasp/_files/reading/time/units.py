"""Units of time and of rate, as names and settings spell them."""

import re

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}
_SECONDS = {
    f"{prefix}{s}": size for prefix, size in _PREFIXES.items() for s in ("s", "sec", "secs")
}
_SECONDS |= {
    f"{prefix}{second}": size
    for prefix, size in [("nano", 1e-9), ("micro", 1e-6), ("milli", 1e-3), ("", 1.0)]
    for second in ("s", "sec", "second", "seconds")
}
_SECONDS |= {"с": 1.0, "мс": 1e-3, "мкс": 1e-6}
_SECONDS |= dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0)
_SECONDS |= dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0)
_SECONDS |= dict.fromkeys(["d", "day", "days"], 86400.0)
_SECONDS |= dict.fromkeys(["week", "weeks"], 7 * 86400.0)
_SECONDS |= dict.fromkeys(["yr", "year", "years"], 365.25 * 86400)
_HERTZ = re.compile(r"([kKMG]?)(?:[Hh][Zz]|(?:Sa?|[Ss]amples)/s(?:ec)?|[Ss][Pp][Ss])?")


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.lower())


def hertz_in(unit: str) -> float | None:
    found = _HERTZ.fullmatch(unit) if unit else None
    return found and {"": 1.0, "K": 1e3, "M": 1e6, "G": 1e9}[found[1].upper()]
