"""Lines from a serial monitor, which has a stamp before each or a label on each value."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxasp._files.reading import text
from jaxasp._files.reading.cells import is_number

_TIME = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,]\d+(?=[] >]))?"
_SPACE = r" +(?![AP]M\b|UTC|GMT|[-+]\d\d:?\d\d[,;\t]|\d+,\d+$)"  # the last may be one number
_STAMP = re.compile(rf"\s*\[?({_TIME})(?:\]\s*|\s*-?>\s*|: |{_SPACE})(?=[^\s,;|])", re.I)
_LABEL = re.compile(r"(?:^|(?<=[\s,;|]))>?([^\W\d_][\w./%°()\[\]-]*) ?[:=] ?(?=[-+.\dnN])")
_SHOWN = 50  # the last lines of the head, which show what the lines are like


class Plain(NamedTuple):
    lines: list[str]  # as those of an ordinary table, with their numbers as they were
    delimiter: str | None
    names: list[str]  # of the last columns


def as_table(path: str, lines: list[str], typical: list[str]) -> Plain:
    """Stamps and labels that spaces alone set apart are columns already, and are left as such."""
    typical = [line for line in typical if re.search(r"\d", line)][-_SHOWN:]
    is_stamped = _mostly(_STAMP.match, typical)
    rests = [_parts(line)[1] for line in typical] if is_stamped else typical
    is_labelled = _mostly(_LABEL.match, rests)
    if not (is_stamped or is_labelled):
        return Plain(lines, None, [])
    bare = [_LABEL.sub("", rest) for rest in rests] if is_labelled else rests
    delimiter = text.find_delimiter(bare)
    split = text.splitter(delimiter)

    def numbers(line: str) -> int:
        return sum(map(is_number, line.split()))

    if delimiter == text.WHITESPACE and sum(map(numbers, typical)) >= sum(map(numbers, bare)):
        return Plain(lines, None, [])
    usual = [tuple(_LABEL.findall(rest)) for rest in rests]
    labels = max(usual, key=usual.count) if is_labelled else ()
    if is_labelled and len(labels) != len(split(bare[usual.index(labels)].rstrip(",;|\t "))):
        return Plain(lines, None, [])

    def plain(number: int, line: str) -> str:
        stamp, rest = _parts(line) if is_stamped else ("", line)
        if labels and (found := tuple(_LABEL.findall(rest))) and found != labels:
            if set(found) & set(labels) and number == 1:
                return line  # a capture often starts within a line, as the layout will say
            if len(found) == len(labels) and number > len(lines) - len(typical):
                raise ValueError(
                    f"{path}, line {number}: the labels are {', '.join(found)}, and elsewhere "
                    f"{', '.join(labels)}. Print every value of a sample on one line, in one order."
                )
            return line
        rest = _LABEL.sub("", rest) if labels else rest
        if stamp and not re.search(r"(?<![^\W\d])\d", rest):
            stamp = "time"  # the line is a header
        return f"{stamp.replace(',', '.').replace(' ', 'T')}{delimiter}{rest}" if stamp else rest

    return Plain([plain(*pair) for pair in enumerate(lines, 1)], delimiter, list(labels))


def _parts(line: str) -> tuple[str, str]:
    found = _STAMP.match(line)
    return (found[1], line[found.end() :]) if found else ("", line)


def _mostly(test: Callable[[str], object], lines: list[str]) -> bool:
    return sum(bool(test(line)) for line in lines) > len(lines) / 2
