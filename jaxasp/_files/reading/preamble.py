"""The settings that an instrument writes around its table, and the rate among them."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxasp._files.reading.cells import is_number
from jaxasp._files.reading.time.units import hertz_in, seconds_in

_MOST_LINES = 2000
_SAMPLE = r"(?:sampl(?:e|ing)|scan|acquisition)[ _-]?"
# A bare word counts only at the start: a baud rate or a heart rate is no sample rate.
_RATE = rf"{_SAMPLE}(?:rate|freq(?:uency)?)|^(?:fs|rate)"
_STEP = rf"{_SAMPLE}(?:interval|period)|time[ _-]?(?:step|interval|increment)|delta[ _-]?[xt]"
_STEP += r"|^(?:x[ _-]?)?incr(?:ement)?|\b[tx]inc|^(?:dt|interval)"
_SETTING = re.compile(
    rf"(?:(?P<rate>{_RATE})|{_STEP})(?:[\s_]*[(\[]?(?P<before>[a-zµμ/]+)[)\]]?)?[\s:=,;|\"]+"
    r"(?P<value>\+?\d+(?:\.\d+|[, ']\d+(?![\d,.]))?(?:e[-+]?\d+)?)"
    r"(?P<gap>[ ,;\t\"]*)(?P<after>[a-zµμ/]*)(?P<more> \d+ ?[a-z])?",
    re.I,
)
_TIME_UNIT = re.compile(r"\W*(?:time|horizontal|x)[ _-]?units?\W+([a-zµμ]+)\W*", re.I)
_ANNOTATED = re.compile(r"\s*([-+\d.,eE]+)\s+(?://|[#%!;])\s*(\S.*)")  # 200 // Response length
_COUNT = re.compile(r"\b(?:length|points|samples|count)\b", re.I)


def around(
    lines: list[str], start: int, split: Callable[[str], list[str]], beside: list[int]
) -> Iterator[str]:
    """Whatever may be a setting: the lines before ``start``, and columns ``beside`` the data."""
    above = lines[max(start - _MOST_LINES, 0) : start]
    yield from above
    for names, values in itertools.pairwise(map(split, above)):
        if len(names) > 1 and not any(map(is_number, names)):  # names over their values
            yield from map(": ".join, zip(names, values, strict=False))
    for i, line in itertools.product(beside, lines[start : start + 50]):
        yield ": ".join(split(line)[i - 1 : i + 1])


def stated_rate(lines: Iterable[str]) -> float | None:
    """From the first line that gives a sample rate, or the time between samples."""
    lines = [line[:200] for line in lines]
    units = (seconds_in(found[1]) for found in map(_TIME_UNIT.fullmatch, lines) if found)
    unit = next(filter(None, units), 1)
    for line in lines:
        if annotated := _ANNOTATED.fullmatch(line):
            line = f"{annotated[2]} {annotated[1]}"
        if (found := _SETTING.search(line.lstrip('#%*/!;" \t'))) and (rate := _rate(found, unit)):
            return rate
    return None


def _rate(setting: re.Match[str], unit: float) -> float | None:
    """None unless both the number and its unit are clear. ``unit`` is that of a bare step."""
    text, before, after = setting["value"], setting["before"] or "", setting["after"]
    hertz, seconds = (size_of(before) or size_of(after) for size_of in (hertz_in, seconds_in))
    if after and not (hertz or seconds or setting["gap"].strip(" ")):  # as in 2 per minute, or 1/60
        return None
    if seconds and setting["more"]:  # as in 1 min 30 s
        return None
    is_rate = hertz or (setting["rate"] and not seconds)
    if is_rate and (hertz or 1) == 1 and re.fullmatch(r"[1-9]\d{0,2}\D\d(?:00|50)", text):
        if "." in text and not text.endswith("000"):  # 44.100 may have thousands
            return None
        text = re.sub("[, ']", "", text)
    value = _as_float(text.replace(",", ".")) * (hertz or seconds or (1 if is_rate else unit))
    return float(f"{value if is_rate else 1 / value:.12g}") if 1e-100 < value < 1e100 else None


def annotated_settings(lines: list[tuple[int, str]]) -> tuple[list[int], list[float]]:
    """The lines at the top that are each a number and what it means, and any counts among them.

    Samples may have comments too, so one of these must name a rate or a count.
    """
    run = []
    for number, line in lines:
        if found := _ANNOTATED.fullmatch(line):
            run.append((number, found))
        elif run or not np.isnan(_as_float(line)):
            break
    counts = [_as_float(found[1]) for _, found in run if _COUNT.search(found[2])]
    are_settings = len(run) < len(lines) / 2 and (counts or stated_rate(x[0] for _, x in run))
    return ([number for number, _ in run], counts) if are_settings else ([], [])


def _as_float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
