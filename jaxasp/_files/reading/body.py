"""Which lines below a table's header are its rows, and what to say of those that are not."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading import cells, text
from jaxasp._files.reading.layout import Layout

Split = Callable[[str], list[str]]
_SUMMARY = re.compile(r"\s*(?:(?:grand |sub)?totals?|sum|mean|average|avg|std|min|max)\b", re.I)
_MOST_TOTALS = 5  # rows


def last_line(path: str, lines: list[str], split: Split, layout: Layout, is_serial: bool) -> int:
    """Of data, from 1. Below it may be totals, or words such as "end of file"."""
    start, width, numeric, skipped = layout.start, len(layout.names), layout.numeric, None
    for end in range(len(lines), start - 1, -1):
        line = lines[end - 1]
        row = split(line)
        if text.comment(line) is not None or not ("".join(row).strip() or line == '""'):
            continue
        values = [row[i] for i in numeric if i < len(row)]
        has_data = any(map(cells.is_number, values)) or all(map(cells.is_missing, row))
        prose = len(row) != width and row[0].strip()[:1].isalpha() and 0 in numeric
        # A capture often ends within its last line.
        is_cut = not skipped and len(row) < width and end > start
        is_cut &= is_serial or (len(row) <= numeric[-1] and end == len(lines))
        if has_data and not prose and not is_cut and not _SUMMARY.match(row[0]):
            break
        skipped = end
    if skipped:
        footer = lines[skipped - 1].strip()[:40]
        warn(f"{path}: skipped the footer from line {skipped}, {footer!r}.")
    return end


def without_repeated_headers(
    path: str, lines: list[str], split: Split, layout: Layout
) -> list[str]:
    """Where the header comes again, it becomes a comment, with whatever settings precede it."""
    start = layout.start
    above = [line for line in lines[: start - 1] if line.strip()][::-1]
    if not above or text.comment(above[0]) is not None or above[0] not in lines[start:]:
        return lines
    named = [cell for i, cell in enumerate(split(above[0])) if i in layout.numeric]
    if named and all(cells.is_number(cell) or cells.is_missing(cell) for cell in named):
        return lines  # a row that the user asked to skip
    # With no numbers below it, it is a footer, such as the rule that closes a table.
    last = next(i for i in reversed(range(len(lines))) if not i or re.search(r"\d", lines[i]))
    if not (again := [i for i in range(start, last) if lines[i] == above[0]]):
        return lines
    lines = lines.copy()
    for header in again:
        upwards = (i for i in range(header, start - 1, -1) if lines[i].strip())
        for i, model in zip(upwards, above, strict=False):
            name = split(lines[i])[0]
            if i < header and (name != split(model)[0] or not name or cells.is_number(name)):
                break
            lines[i] = "#"
    warn(f"{path}: the header comes again at line {again[0] + 1}. The parts are read as one run.")
    return lines


def with_values(lines: list[str], split: Split, span: range, columns: list[int]) -> range:
    """The span of lines, less those at either end in which all these columns are empty."""

    def has_value(number: int) -> bool:
        row = split(line := lines[number - 1])
        values = (row[i] for i in columns if i < len(row))
        return text.comment(line) is None and not all(map(cells.is_missing, values))

    first, last = (next(filter(has_value, way), None) for way in (span, reversed(span)))
    return span if first is None or last is None else range(first, last + 1)


def mention_gaps(
    path: str, lines: list[str], split: Split, rows: Sequence[int], width: int, samples: np.ndarray
) -> None:
    """Warn if the lines that were passed over among the ``rows`` of the samples may matter."""
    if rows[-1] - rows[0] < len(rows):
        return
    between = sorted(set(range(rows[0], rows[-1])) - set(rows))
    comments = {n: split(said) for n in between if (said := text.comment(lines[n - 1]))}
    hidden = [n for n, x in comments.items() if len(x) == width and cells.is_number(x[-1])]
    if hidden:
        warn(f"{path}: skipped {len(hidden)} row(s) marked as comments, first line {hidden[0]}.")
    if not (blanks := [n for n in between if text.comment(lines[n - 1]) is None]):
        return
    if width == 1:
        warn(
            f"{path}: skipped {len(blanks)} blank line(s), first line {blanks[0]}. "
            "If they are missing samples, write NaN there."
        )
    elif len(rows) - (kept := int(np.searchsorted(rows, blanks[0]))) <= min(_MOST_TOTALS, kept / 4):
        sizes = np.nan_to_num(np.abs(samples))
        if np.any(sizes[kept:] / 2 > sizes[:kept].max(axis=0)):
            warn(f"{path}: line {rows[kept]} is read as a sample. If it holds totals, delete it.")
