"""From the text of a cell to a number."""

import re
from collections.abc import Iterable

import numpy as np

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none", "missing"}
_MISSING |= {"-", "--", "?", ".", "<na>"}
_SPELLING = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_SPELLING |= {ord("∞"): "inf"}
_SPELLING |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[,' ]" if decimal == "." else "[.' ]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    real = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[ed][-+]?\d+)?"
    number = rf"[-+]?{real}(?:\*?[ij]|\s*(?:[-+]|\+\s*-)\s*(?:{real}\*?)?[ij])?"
    return re.compile(rf"{number}|\({number}(?<=[ij])\)|[-+]?inf(?:inity)?", re.ASCII)


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def _tidy(cell: str) -> str:
    return cell.translate(_SPELLING).strip().strip("'").lower()


def is_missing(cell: str) -> bool:
    return _tidy(cell) in _MISSING


def is_number(cell: str) -> bool:
    """Whether it is one with either decimal mark."""
    cell = _tidy(cell)
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def parse(cell: str, decimal: str) -> complex | None:
    """The value; NaN if it is missing, and None if it is no number."""
    cell = _tidy(cell)
    if cell in _MISSING:
        return np.nan
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    if "inf" in cell:
        return np.inf
    cell = re.sub(r"[\s'*,]" if decimal == "." else r"[\s'*.]", "", cell)
    cell = cell.replace(",", ".").replace("d", "e").replace("i", "j").replace("+-", "-")
    return complex(cell) if "j" in cell else float(cell)


def parse_plain(cells: list[str], decimal: str) -> np.ndarray | None:
    """A whole column at once, if it has only ordinary real numbers."""
    text = "\n".join(cells)
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return np.array([cell or "nan" for cell in text.replace(decimal, ".").split("\n")], float)
    except ValueError:
        return None


def proven_decimal(cells: Iterable[str]) -> str | None:
    """The mark in the first cell that can be read in only one way, as 1,234 cannot."""
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_tidy(cell))]
            if len(fits) == 1:
                return fits[0]
    return None
