"""The settings that an instrument writes around its table, and the rate among them."""

import re
from collections.abc import Iterable

import numpy as np

from jaxasp._files.reading.units import hertz_in, seconds_in

_SAMPLE = r"(?:sampl(?:e|ing)|scan|acquisition)[ _-]?"
# A bare word counts only at the start: a baud rate or a heart rate is no sample rate.
_RATE = rf"{_SAMPLE}(?:rate|freq(?:uency)?)|^(?:fs|rate)"
_STEP = rf"{_SAMPLE}(?:interval|period)|time[ _-]?(?:step|interval|increment)|delta[ _-]?[xt]"
_STEP += r"|^(?:x[ _-]?)?incr(?:ement)?|^(?:dt|interval)"
_SETTING = re.compile(
    rf"(?:(?P<rate>{_RATE})|{_STEP})(?:[\s_]*[(\[]?(?P<before>[a-zµμ/]+)[)\]]?)?[\s:=,;|\"]+"
    r"(?P<value>\+?\d+(?:\.\d+|,\d+(?![\d,.]))?(?:e[-+]?\d+)?)[ ,;\t\"]*(?P<after>[a-zµμ/]*)",
    re.I,
)
_ANNOTATED = re.compile(r"\s*([-+\d.,eE]+)\s+(?://|[#%!;])\s*(\S.*)")  # 200 // Response length
_COUNT = re.compile(r"\b(?:length|points|samples|count)\b", re.I)


def stated_rate(lines: Iterable[str]) -> float | None:
    """From the first line that gives a sample rate, or the time between samples."""
    for line in lines:
        if annotated := _ANNOTATED.fullmatch(line):
            line = f"{annotated[2]} {annotated[1]}"
        if found := _SETTING.search(line[:200].lstrip('#%*/!;" \t')):
            size_of = hertz_in if found["rate"] else seconds_in
            unit = size_of(found["before"] or "") or size_of(found["after"]) or 1
            grouped = found["rate"] and re.fullmatch(r"[1-9]\d*,\d00", found["value"])  # 44,100
            value = float(found["value"].replace(",", "" if grouped else ".")) * unit
            if 1e-100 < value < 1e100:
                return float(f"{value if found['rate'] else 1 / value:.12g}")
    return None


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
