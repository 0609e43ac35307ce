"""Find the header and the first row of data among the first lines of a table."""

import re
from collections import Counter
from typing import NamedTuple

from jaxasp._core.arrays import warn
from jaxasp._files.reading import text
from jaxasp._files.reading.cells import is_missing, is_number
from jaxasp._files.reading.time.names import meaning_of
from jaxasp._files.reading.time.units import seconds_in

Row = tuple[int, list[str]]  # a line's number from 1, and its cells
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mµμnkM]?(?:s|V|A|Hz|Pa|g|N|m|K|W)(?:/(?:s|h|m)\^?[23²³]?)?|°.|%|[-=]*"
)
_SPELT_UNIT = re.compile(
    r"db|sec(?:ond)?s?|volt(?:s|age)?|amp(?:ere)?s?|watts?|deg(?:rees)? ?[cf]?|rpm|[cu]m|[uµ]v",
    re.I,
)
_LABEL = re.compile(  # before the names, in a comment
    r"^\s*(?:column |channel |signal )?(?:labels?|names?|columns|cols|fields|channels|signals"
    r"|header|variables|legend)\s*(?::=?|=)\s*(?=\W*[^\W\d])",
    re.I,
)
_MOST_SETTINGS = 50
# A value that is spoilt or oddly written, such as (0.5), $3 or #DIV/0!, is no name.
_SPOILT = re.compile(r"[^\w\s]+ ?\d[\d.,]*\W*|\d[\d.,]*[^\w\s]+|#[A-Z/0]+[!?]")


class Layout(NamedTuple):
    start: int  # the line of the first row of data
    names: list[tuple[str, ...]]  # one entry for each column
    numeric: list[int]
    settings: list[int]  # columns that hold the values of settings, and are no part of the table


def find_layout(
    path: str, lines: list[tuple[int, str]], delimiter: str, decimal: str | None
) -> Layout:
    split = text.splitter(delimiter)
    rows = [(n, split(line)) for n, line in lines if text.comment(line) is None]
    rows = [row for row in rows if any(cell.strip() for cell in row[1])]
    width, numeric = _columns(path, rows)
    settings = _beside(rows, numeric)
    numeric = [i for i in numeric if i not in settings]

    def numbers(cells: list[str]) -> int:
        found = [cells[i].strip() for i in numeric if i < len(cells)]
        return sum(is_number(cell) or bool(_SPOILT.fullmatch(cell)) for cell in found)

    def is_data(cells: list[str]) -> bool:
        filled = [cells[i] for i in numeric if i < len(cells) and not is_missing(cells[i])]
        fits = len(cells) > numeric[-1] and not any(cell.strip() for cell in cells[width:])
        return fits and bool(filled) and all(map(is_number, filled))

    def names_in(number: int) -> list[str] | None:
        """The cells of a line that names every column of numbers, bar an index."""
        line, remark = source[number], text.comment(source[number])
        cells = _header_cells(_LABEL.sub("", remark) if remark else line, delimiter, width)
        needed = numeric[1:] if numeric[0] == 0 and numeric[1:] else numeric
        named = len(cells) >= max(width, numeric[-1] + 1) and all(cells[i] for i in needed)
        return cells if named and not all(map(is_missing, cells)) else None

    source = dict(lines)
    first = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), 0)
    headers = [
        i for i, (n, cells) in enumerate(rows[: first + 30]) if not numbers(cells) and names_in(n)
    ]
    if not settings and 0 not in numeric:
        first = _past_settings(rows, first, headers)
    above = [i for i in headers if i < first]
    while len(above) > 1 and above[-2] == above[-1] - 1 and _is_fault(rows[above[-1]][1]):
        first = above.pop()
    # A preamble may have a few lines of bare numbers, such as a count and a rate.
    if headers and not above and width > 1:
        strays, cells = sum(is_data(c) for _, c in rows[: headers[0]]), rows[headers[0]][1]
        if strays <= 2 and len(set(cells)) == len(cells):
            warn(f"{path}: took line {rows[headers[0]][0]} as the header, and skipped all above.")
            above, first = headers[:1], headers[0] + 1
    if above:  # below a header, a row with a faulty cell is still a row
        first = next((i for i in range(above[-1] + 1, first) if numbers(rows[i][1])), first)
        while first - 1 > above[-1] and _is_gap(rows[first - 1][1]):
            first -= 1
        titles = [rows[i][0] for i in above[-2:] if i >= above[-1] - 1]
        if has_kinds := _has_kinds([cells for _, cells in rows[max(first - 3, 0) : first]]):
            titles = [line for line, _ in rows[first - 3 : first - 1]]
        elif above[-1] and _is_units(rows[above[-1]][1], numeric):  # under names such as 1 and 2
            line, cells = rows[above[-1] - 1]
            is_like = len(cells) == len(rows[above[-1]][1]) and not is_data(cells)
            titles = [line, titles[-1]] if is_like else titles
    else:
        has_kinds = False
        while first and _is_gap(rows[first - 1][1]):
            first -= 1
        first += _is_numbered_header(path, rows[first:])
        titles = _doubtful_header(path, rows[:first], width, numbers(rows[first - 1][1]))
    if first >= len(rows):
        raise ValueError(f"{path} has no rows of numbers below its header. Check the export.")
    start = rows[first][0]
    comments = [n for n, line in lines if n < start and text.comment(line)]
    labelled = [n for n in comments if _LABEL.match(text.comment(source[n]) or "") and names_in(n)]
    timed = [n for n in comments[-3:] if _starts_with_time(names_in(n))]
    found = list(filter(None, map(names_in, titles or (labelled or timed or comments)[-1:])))
    if len(found) == 2 and not (has_kinds or _is_units(found[1], numeric) or _has_units(*found)):
        found.reverse()
    names = [tuple(cells[i] for cells in found if cells[i]) for i in range(width)]
    if width == 1 and titles and re.search(r"\d[.,]\d", names[0][0] if names[0] else ""):
        warn(f"{path}: took {names[0][0][:40]!r} as the header, not as a sample.")
    if delimiter == "," and decimal is None:
        _check_commas(path, rows[first - 1][1] if first else [], rows[first:], width)
    return Layout(start, names, numeric, settings)


def _columns(path: str, rows: list[Row]) -> tuple[int, list[int]]:
    """How many columns there are, and which of them hold numbers."""
    body = [cells for _, cells in rows if any(map(is_number, cells))]
    if not body:
        raise ValueError(
            f"{path} has no rows of numbers. Check the file, or give its delimiter (--delimiter)."
        )
    full = Counter(map(len, reversed(body))).most_common(1)[0][0]
    body = [cells for cells in body if len(cells) == full]
    filled = [
        [cell for cell in column if not is_missing(cell)] for column in zip(*body, strict=True)
    ]
    numeric = [
        i
        for i, cells in enumerate(filled)
        if cells and 2 * sum(map(is_number, cells)) >= len(cells)
    ]
    if not numeric:
        raise ValueError(f"{path} has no column of numbers. Give its delimiter (--delimiter).")
    # A delimiter at the end of every line makes no column, unless the header names one there.
    used = [i for _, cells in rows if len(cells) == full for i, c in enumerate(cells) if c.strip()]
    return max(used) + 1, numeric


def _beside(rows: list[Row], numeric: list[int]) -> list[int]:
    """The columns of settings that are listed beside the first rows, each with its name at left."""

    def holds_settings(i: int) -> bool:
        pairs = [[cell.strip() for cell in cells[i - 1 : i + 1]] for _, cells in rows]
        filled = [n for n, pair in enumerate(pairs) if any(pair)]
        is_short = bool(filled) and filled[-1] < min(len(rows) - 1, _MOST_SETTINGS)
        return is_short and all(pairs[n][0][:1].isalpha() for n in filled)

    found = [i for i in numeric if i and i - 1 not in numeric and holds_settings(i)]
    return found if len(found) < len(numeric) else []


def _past_settings(rows: list[Row], first: int, headers: list[int]) -> int:
    """Settings with a value for each channel look like data, but for the name that leads each."""
    for header in reversed(headers):
        named = all(cells[0][:1].isalpha() for _, cells in rows[first:header])
        below = rows[header + 1 : header + 4]
        if first < header and named and below and not any(x[0][:1].isalpha() for _, x in below):
            return header + 1
    return first


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip()) or _SPELT_UNIT.fullmatch(cell.strip()))


def _is_units(cells: list[str], numeric: list[int]) -> bool:
    """The first column may have a word instead, as an index has no unit."""
    return all(_is_unit(cells[i]) for i in numeric[1:] or numeric if i < len(cells))


def _is_time_name(cell: str) -> bool:
    """A unit alone belongs to a row of units. ``T`` marks a header even if it is a temperature."""
    name = cell.lower() if len(cell) == 1 else cell
    return meaning_of([name]).kind == "time" and not seconds_in(cell.strip("()[]"))


def _starts_with_time(cells: list[str] | None) -> bool:
    """As a header does, and not a setting such as ``Start time, 10:00``."""
    if cells is None or any(re.match(r"[-+.]?\d", cell) for cell in cells[1:]):
        return False
    return _is_time_name(cells[0])


def _has_units(names: list[str], below: list[str]) -> bool:
    """A unit of time under the time's name vouches for units that are not known."""
    return _is_time_name(names[0]) and bool(seconds_in(below[0].strip("()[]")))


def _has_kinds(rows: list[list[str]]) -> bool:
    """Whether the three rows over the data are names, units, and kinds such as Avg.

    Names all differ. The last of these rows has blanks or repeats, so it cannot be theirs.
    """
    if len(rows) < 3 or len({*map(len, rows)}) > 1:
        return False
    names, units, kinds = ([cell.strip() for cell in row] for row in rows)
    are_distinct = [len({*row} - {""}) == len(row) for row in (names, kinds)]
    is_text = not any(map(is_number, (*names, *kinds))) and not all(map(_is_unit, kinds))
    return are_distinct == [True, False] and is_text and any(_is_unit(x) for x in units if x)


def _is_fault(cells: list[str]) -> bool:
    """Whether a row below a header repeats one word, such as ERR, that is not a unit."""
    return len(cells) > 1 and len(set(cells)) == 1 and not _is_unit(cells[0])


def _is_gap(cells: list[str]) -> bool:
    """Whether a row is of missing samples. Dashes below a header are units or a rule."""
    return all(map(is_missing, cells)) and any(cell.strip(" -") for cell in cells)


def _header_cells(line: str, delimiter: str, width: int) -> list[str]:
    cells = text.splitter(delimiter)(line)
    if delimiter == text.WHITESPACE and len(cells) > width:  # names that have spaces in them
        ways = re.split(r"\s{2,}|\t", line.strip()), re.split(r"\s+(?![(\[])", line.strip())
        cells = next((way for way in (*ways, line.split(",")) if len(way) == width), [])
    elif len(cells) == width - 1 and line.startswith('"') and width > 2:
        cells = ["", *cells]  # R gives no name to its row names
    return [cell.strip().strip("'") for cell in cells]


def _is_numbered_header(path: str, rows: list[Row]) -> bool:
    """Whether the first row is pandas's default header, ``,0,1``. Without the index it may be."""
    (line, cells), rest = rows[0], [cell for _, cells in rows[1:20] for cell in cells]
    counting = [str(i) for i in range(len(cells))]
    if len(cells) > 1 and cells == ["", *counting[:-1]]:
        return True
    if cells == counting and rest and all("." in cell for cell in rest):
        warn(f"{path}: line {line} is read as data. If it is a header, give --skip-rows {line}.")
    return False


def _doubtful_header(path: str, above: list[Row], width: int, numbers: int) -> list[int]:
    """The line just above the data, if it has both names and numbers, as in ``time,1,2``."""
    if not above or not numbers:
        return []
    line, cells = above[-1]
    if (is_number(cells[0]) or _SPOILT.fullmatch(cells[0].strip())) and len(cells) >= width:
        raise ValueError(
            f"{path}, line {line}: {' '.join(cells)[:40]!r} is neither a header nor a row of "
            f"numbers. Correct it, or give --skip-rows {line}."
        )
    if cells[0].strip():
        warn(f"{path}: line {line} is not read as data, as it is not a full row of numbers.")
    return [line]


def _check_commas(path: str, header: list[str], rows: list[Row], width: int) -> None:
    """Refuse a table in which commas seem both to delimit and to mark decimals."""
    cells = [cell for _, row in rows for cell in row if is_number(cell)]
    whole = all(re.fullmatch(r"-?\d+(?:[eE][-+]?\d+)?", cell) for cell in cells)
    fractions = any(re.match(r"0\d|-0$", cell) for cell in cells)
    if whole and (1 < len(header) <= width / 2 or (fractions and not header and width % 2 == 0)):
        raise ValueError(
            f"{path}, line {rows[0][0]}: commas seem to both part the columns and mark decimals. "
            "Export it with semicolons or decimal points, or give --decimal . if all are integers."
        )
