"""Lines from a serial monitor, which has a stamp before each or a label on each value."""

import re
from collections import Counter
from typing import NamedTuple

from jaxasp._files.reading import text
from jaxasp._files.reading.cells import is_number

_TIME = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,]\d+(?=[] >]))?"
_SPACE = r" +(?![AP]\.? ?M\b|UTC|GMT|[-+]\d\d:?\d\d[,;\t]|\d+,\d+$)"  # the last may be one number
_STAMP = re.compile(rf"\s*\[?({_TIME})(?:\]\s*|\s*-?>\s*|: |{_SPACE})(?=[^\s,;|])", re.I)
_NAME, _VALUE = r"[^\W\d_][\w./%°()\[\]-]*", r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan"
_UNIT = r"(?: ?([^\W\d_]+|%|°\w)(?! ?[:=]))?"  # unless it is the next label
_PAIR = re.compile(rf">?({_NAME}) ?[:=] ?({_VALUE}){_UNIT}(?:[\s,;|]+|$)", re.I)
_SHOWN = 50  # the last lines of the head, which show what the lines are like
_MOST_SETTINGS = 2  # lines with the same labels above the data; any more are data too
_LONGEST = 2000  # characters in such a line


class Plain(NamedTuple):
    lines: list[str]  # as those of an ordinary table, with their numbers as they were
    delimiter: str | None  # None if they were such already
    names: list[str]  # of the first columns


def as_table(path: str, lines: list[str], typical: list[str], skip: int) -> Plain:
    """The values keep their places, so a stamp becomes the last column."""
    typical = [line for line in typical if re.search(r"\d", line)][-_SHOWN:]
    parts = [_parts(line) for line in typical]
    is_stamped = sum(bool(stamp) for stamp, _ in parts) > len(parts) / 2
    usual = Counter(_labelled(rest)[0] for _, rest in parts)
    labels = max(filter(None, usual), key=usual.__getitem__) if usual[()] < len(parts) / 2 else ()
    if not (is_stamped or labels):
        return Plain(lines, None, [])
    bare = [",".join(_labelled(rest)[1]) if labels else rest for _, rest in parts]
    delimiter = "," if labels else text.find_delimiter(bare)
    values = sum(sum(map(is_number, text.splitter(delimiter)(rest))) for rest in bare)
    if sum(sum(map(is_number, line.split())) for line in typical) >= values:
        return Plain(lines, None, [])  # spaces alone make columns of them

    plain, has_begun, earlier = lines[:skip], False, Counter[tuple[str, ...]]()
    for number, line in enumerate(lines[skip:], skip + 1):
        stamp, rest = _parts(line)
        found, cells = _labelled(rest) if labels else ((), [])
        if found and found != labels and has_begun and len(found) == len(labels):
            change = _change(path, number, found, labels)
            raise ValueError(f"{change} Print every value of a sample on one line, in one order.")
        if labels and found == labels:
            if not has_begun and max(earlier.values(), default=0) > _MOST_SETTINGS:
                change = _change(path, number, found, earlier.most_common(1)[0][0])
                raise ValueError(f"{change} To read from there on, give --skip-rows {number - 1}.")
            rest, has_begun = ",".join(cells), True
        elif found:
            earlier[found] += 1
        if stamp and is_stamped:
            is_header = not re.search(r"(?<![^\W\d])\d", rest)
            stamp = "time" if is_header else stamp.replace(",", ".").replace(" ", "T")
            rest = f"{rest.rstrip().removesuffix(delimiter)}{delimiter}{stamp}"
        plain.append(rest if is_stamped or not stamp else line)
    return Plain(plain, delimiter, list(labels))


def _change(path: str, line: int, now: tuple[str, ...], before: tuple[str, ...]) -> str:
    return (
        f"{path}, line {line}: the labels are {', '.join(now)}, and before it {', '.join(before)}."
    )


def labels_apart(cells: list[str]) -> dict[int, str]:
    """The names in a row such as ``in: 0.5  out = 1``, by the columns that they name."""
    names = {}
    for i, cell in enumerate(cells):
        if found := is_number(cell) and re.search(rf"({_NAME}) ?[:=]$", " ".join(cells[:i][-2:])):
            names[i] = found[1]
    return names


def _parts(line: str) -> tuple[str, str]:
    found = _STAMP.match(line)
    return (found[1], line[found.end() :]) if found else ("", line)


def _labelled(line: str) -> tuple[tuple[str, ...], list[str]]:
    """The labels, with any units, and the values; or none, unless the line is all such pairs."""
    labels, values, line, end = [], [], line.strip(), 0
    while len(line) < _LONGEST and (pair := _PAIR.match(line, end)):
        labels.append(f"{pair[1]} ({pair[3]})" if pair[3] else pair[1])
        values.append(pair[2])
        end = pair.end()
    return (tuple(labels), values) if end == len(line) else ((), [])
