"""Text tables, as people, spreadsheets and instruments save them."""

import functools
import itertools
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading import body, cells, preamble, serial, text
from jaxasp._files.reading.dialect import Dialect
from jaxasp._files.reading.layout import Row, find_layout
from jaxasp._files.reading.recording import Recording, Source
from jaxasp._files.reading.time import stamps
from jaxasp._files.reading.time.clock import Clock
from jaxasp._files.reading.time.table_clocks import find_clocks, roughly

MAX_TEXT_BYTES = 256 * 1024**2
_HEAD = 2000  # the lines from which the layout is worked out
_NEAR_THE_TOP = 50  # rows
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": text.WHITESPACE}


class Table(Recording):
    is_rate_firm = False

    def __init__(self, path: str, lines: list[str], dialect: Dialect) -> None:
        self.path, self._decimal, self._lines = path, dialect.decimal, lines
        stated = _DELIMITERS.get(dialect.delimiter or "", dialect.delimiter)
        if stated is not None and len(stated) != 1:
            raise ValueError(f"delimiter must be one character, tab or space; got {stated!r}.")
        head = self._head(dialect.skip_rows)
        settings, counts = preamble.annotated_settings(head)
        skip = max([dialect.skip_rows, *settings])
        typical = _uncommented(self._head(skip))
        self._lines, found, labels = serial.as_table(path, lines, typical, skip)
        head = self._head(skip)
        if not (plain := _uncommented(head)):
            raise ValueError(f"{path} has no rows of numbers. Check that it is the right file.")
        self._delimiter = stated or found or text.find_delimiter(plain)
        self._doubtful = False
        if stated is None and self._delimiter == "," and not found:
            self._settle_single_comma(plain)
        layout = find_layout(path, head, self._delimiter, "." if found else dialect.decimal)
        self._start, self.names, self.numeric, beside = layout
        split, top = text.splitter(self._delimiter), self._start - 1
        self._lines = body.without_repeated_headers(path, self._lines, split, layout)
        self._end = body.last_line(path, self._lines, split, layout, is_serial=bool(found))
        labelled = dict(enumerate(labels))
        if not (labels or any(self.names)):
            labelled = serial.labels_apart(split(self._lines[top]))
        if labelled:
            self.names = [(labelled[i],) if i in labelled else x for i, x in enumerate(self.names)]
        elif settings and len(self.names) == 1:
            self.names = [()]  # a line such as "* Data start" is no name
        self.rate = preamble.stated_rate(preamble.around(lines, top, split, beside))
        if settings and sum(1 for _ in self._rows()) not in counts:
            warn(f"{path}: took lines {settings[0]} to {settings[-1]} as settings, not as samples.")
        if beside:
            self.numeric = self.signals or self.numeric

    def _head(self, skip: int) -> list[tuple[int, str]]:
        numbered = itertools.islice(enumerate(self._lines, 1), skip, None)
        return list(itertools.islice((pair for pair in numbered if pair[1].strip()), _HEAD))

    @functools.cached_property
    def clocks(self) -> dict[int, Clock]:
        head = [row for _, row in itertools.islice(self._rows(), _HEAD)]
        return find_clocks(self.names, self.numeric, head, self._ticks)

    def _ticks(self, column: int) -> np.ndarray | None:
        if self._plain is not None:
            return self._plain[:, column]
        (texts,), _ = self._texts([column])
        return roughly(texts).real if column in self.numeric else stamps.seconds(texts)

    def skip_empty_ends(self, needed: Collection[int]) -> None:
        if not (self.clocks and set(needed) & set(self.signals)):
            return
        whole, split = range(self._start, self._end + 1), text.splitter(self._delimiter)
        if (kept := body.with_values(self._lines, split, whole, self.signals)) != whole:
            first = whole[0] if kept[0] > whole[0] else kept.stop
            warn(
                f"{self.path}: skipped {len(whole) - len(kept)} line(s) at the ends that have a "
                f"time and no value, first line {first}."
            )
            self._start, self._end = kept[0], kept[-1]
            for cached in ("clocks", "_arrivals", "_plain"):
                vars(self).pop(cached, None)

    def place(self, row: int) -> str:
        return f"line {next(itertools.islice(self._rows(), row, None))[0]}"

    def _settle_single_comma(self, lines: list[str]) -> None:
        """Lines such as ``1,5`` are one column with a decimal comma, or two of integers."""
        is_pair = [bool(re.fullmatch(r"\s*[-−]?\d+(,\d+([eE][-+]?\d+)?)?\s*", x)) for x in lines]
        first = is_pair.index(True) if any(is_pair) else len(lines)
        rows = [x for x in lines[first:] if re.search(r"\d", x)]
        if not rows or sum(is_pair) < 0.9 * len(rows) or self._decimal == ".":
            return
        header = lines[first - 1] if first else None
        if self._decimal is None and header and "," in header:
            return
        fractions = any(re.search(r",0\d|-0,|,\d+[eE]", line) for line in rows)
        if self._decimal == "," or fractions:
            self._delimiter = ";"
        else:
            self._doubtful = True

    def source(self, columns: Sequence[int], missing: Collection[int] = ()) -> Source:
        if self._doubtful:
            doubt = (
                f"{self.path}, line {self._start}: {self._lines[self._start - 1].strip()!r} may be "
                "one number or two. Give --decimal , for one column, or --delimiter , for two."
            )
            if 1 not in columns:
                raise ValueError(doubt)
            warn(f"{doubt} It is read as two.")
        samples, lines = self._values(columns)
        split = text.splitter(self._delimiter)
        body.mention_gaps(self.path, self._lines, split, lines, len(self.names), samples)
        return self._held(samples, columns, missing)

    def _values(self, columns: Sequence[int]) -> tuple[np.ndarray, Sequence[int]]:
        """The samples, and the line of each row."""
        if (plain := self._plain) is not None:
            return plain[:, columns], range(self._start, self._end + 1)
        texts, lines = self._texts(columns)
        values = [self._parse(c, found, lines) for c, found in zip(columns, texts, strict=True)]
        return np.column_stack(values), lines

    @functools.cached_property
    def _plain(self) -> np.ndarray | None:
        """Every row at once, by NumPy, if each is the same count of plain numbers and no more."""
        lines, delimiter = self._lines[self._start - 1 : self._end], self._delimiter
        # With semicolons, 1.234 may have thousands.
        has_points = self._decimal == "." or (not self._decimal and delimiter != ";")
        if not has_points or len(self.numeric) < len(self.names) or not lines:
            return None
        if all(line.endswith(delimiter) for line in lines):
            lines = [line[:-1] for line in lines]
        try:
            values = np.loadtxt(
                lines, comments=None, delimiter=delimiter.strip(" ") or None, ndmin=2
            )
        except ValueError:
            return None
        return values if values.shape == (len(lines), len(self.names)) else None

    def _texts(self, columns: Sequence[int]) -> tuple[list[list[str]], list[int]]:
        lines: list[int] = []
        texts: list[list[str]] = [[] for _ in columns]
        for line, row in self._rows():
            lines.append(line)
            for column, found in zip(columns, texts, strict=True):
                found.append(row[column] if column < len(row) else "")
        if not lines:
            raise ValueError(f"{self.path} has no rows of numbers. Check that it is complete.")
        return texts, lines

    def _rows(self) -> Iterator[Row]:
        """The rows of data, without blank ones, comments and any footer."""
        split, width, needed = text.splitter(self._delimiter), len(self.names), self.numeric[-1] + 1
        for number in range(self._start, self._end + 1):
            line = self._lines[number - 1]
            row = split(line)
            if not line[:1].isdigit():
                blank = not "".join(row).strip() and line.strip() != '""'
                if blank or text.comment(line) is not None:
                    continue
            if len(row) != width and (len(row) < needed or any(map(cells.is_number, row[width:]))):
                raise ValueError(
                    f"{self.path}, line {number}: {line.strip()[:40]!r} has {len(row)} "
                    f"cell{'s' * (len(row) != 1)}, but the table has {width}. Correct the line; "
                    "write NaN for a missing value."
                )
            yield number, row

    def _parse(self, column: int, texts: list[str], lines: list[int]) -> np.ndarray:
        decimal = self._decimal or cells.proven_decimal(texts) or self._guess(column, texts, lines)
        if (plain := cells.parse_plain(texts, decimal)) is not None:
            return plain
        values = [cells.parse(cell, decimal) for cell in texts]
        if None in values:
            row = values.index(None)
            remedy = "Correct it."
            if row < _NEAR_THE_TOP:
                remedy += " If the table starts below it, give --skip-rows."
            if column not in self.numeric:
                remedy = f"Choose a column of plain numbers. {self.listing()}"
            elif cells.is_number(texts[row]):
                remedy = f"The decimal mark here is {decimal!r}: use one mark throughout."
            raise ValueError(
                f"{self.path}, line {lines[row]}: {texts[row].strip()[:40]!r} in "
                f"{self.describe(column)} is not a number. {remedy}"
            )
        return np.array(values)

    def _guess(self, column: int, texts: list[str], lines: list[int]) -> str:
        """The decimal mark of a column whose own cells, such as 1,234, leave it open."""
        marked = [
            i for i, cell in enumerate(texts) if re.search("[.,]", cell) and cells.is_number(cell)
        ]
        if not marked:
            return "."
        head = (row for _, row in itertools.islice(self._rows(), _HEAD))
        elsewhere = cells.proven_decimal(row[i] for row in head for i in self.numeric)
        example = texts[marked[0]].strip()
        mark = "." if "." in example else ","
        # Bare integers beside 1.234 suggest thousands, in a file that may be from such a locale.
        bare = len(marked) < sum(map(cells.is_number, texts))
        usual = {".": self._delimiter != ";" or not bare, ",": self._delimiter == ";" and not bare}
        if elsewhere == mark or (elsewhere is None and usual[mark]):
            return mark
        if elsewhere and bare:
            return elsewhere
        raise ValueError(
            f"{self.path}, line {lines[marked[0]]}: in {self.describe(column)}, {example} may have "
            "decimals or thousands. Give the decimal mark: --decimal . or --decimal ,"
        )


def _uncommented(head: list[tuple[int, str]]) -> list[str]:
    return [line for _, line in head if text.comment(line) is None]
