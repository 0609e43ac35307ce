"""A sheet of an ``.xlsx`` workbook, as the lines of a table with tabs between its cells."""

import datetime
import re
import warnings
import zipfile
from typing import Any, BinaryIO

from jaxasp._core.arrays import warn
from jaxasp._files.reading.libraries import extra, parsing
from jaxasp._files.reading.recording import FileTooLarge

MAX_UNPACKED_BYTES = 256 * 1024**2
_UNSAVED = re.compile(rb'(?<!t="str")><f>[^<]*</f>(?:<v ?/>|<v></v>|</c>)')
_MAX_CELLS = 2**24  # with the empty ones between, which take no room in the file


def lines(path: str, file: BinaryIO, sheet: str | int | None) -> list[str]:
    """Of the chosen sheet, or else of the one with the most rows of numbers."""
    openpyxl = extra(path, "openpyxl", "xlsx")
    with parsing(path, ", or as CSV"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
        pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        names = [page.title for page in pages]
        chosen = [
            page
            for number, page in enumerate(pages, 1)
            if sheet is None
            or str(sheet).casefold() == page.title.casefold()
            or (str(sheet) == str(number) and not (isinstance(sheet, str) and sheet in names))
        ]
        read = {page.title: _read(path, page) for page in chosen}
        has_unsaved = _has_unsaved_formula(file)
    if has_unsaved:
        warn(f"{path} has formulas with no saved value. Open it in a spreadsheet, and save it.")
    if not read:
        raise ValueError(f"{path} has no sheet {sheet!r}. It has {', '.join(map(repr, names))}.")
    best = max(read, key=lambda name: read[name][1])
    if others := [repr(name) for name in read if name != best and read[name][1]]:
        warn(f"{path}: read the sheet {best!r}. For {' or '.join(others[:4])}, give --sheet.")
    return read[best][0]


def _has_unsaved_formula(file: BinaryIO) -> bool:
    """A program that only writes formulas leaves their values out, so their cells seem empty."""
    with zipfile.ZipFile(file) as parts:
        sheets = (name for name in parts.namelist() if name.startswith("xl/worksheets/"))
        return any(_UNSAVED.search(parts.read(name)) for name in sheets)


def _read(path: str, page: Any) -> tuple[list[str], int]:
    """The lines, and how many have numbers."""
    page.reset_dimensions()  # some programs state them wrongly
    rows, cells, numeric = [], 0, 0
    for row in page.iter_rows(values_only=True):
        if (cells := cells + max(len(row), 1)) > _MAX_CELLS:
            raise FileTooLarge(
                f"{path} has over {_MAX_CELLS:,} cells in a sheet. Use a part of it."
            )
        rows.append("\t".join(map(_text, row)).rstrip("\t"))
        numeric += any(isinstance(value, int | float) for value in row)
    width = max((row.count("\t") for row in rows), default=0)
    if width * len(rows) > _MAX_CELLS:
        raise FileTooLarge(f"{path} has over {_MAX_CELLS:,} cells in a sheet. Use a part of it.")
    return [row + "\t" * (width - row.count("\t")) for row in rows], numeric


def _text(value: str | float | datetime.date | datetime.time | datetime.timedelta | None) -> str:
    if isinstance(value, float):
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))  # 1.234 might pass for thousands
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return "" if value is None else " ".join(str(value).replace('"', "'").split())
