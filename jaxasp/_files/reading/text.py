"""From the bytes of a table to its rows of cells: encoding, comments and the delimiter."""

import codecs
import csv
import re
from collections.abc import Callable

from jaxasp._files.reading.cells import is_missing, is_number

WHITESPACE = " "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a\x0c]")
# Spreadsheets write errors such as #N/A and #DIV/0!, which are cells rather than comments.
_COMMENT = re.compile(r"""\s*"?(?:\#(?!N/A|NV\b|[A-Z/0]+[!?]|\#\#+[,;\t])|%|//|!|\*)+""")
_TRAILING_COMMENT = re.compile(r"(?<=[\d.ij])\s+(?:#(?![A-Z#])|//)[^,;\t\"]*$")
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:(?:[^"\n]|"")*+\n){1,9}(?:[^"\n]|"")*+"(?![^,;\t\n]).*')
_TOKEN = re.compile(r'"([^"]*)"|(\S+ [-+] [\d.]\S*[ij](?!\S)|\S+)')  # 1 + 2i is one cell


def decode(path: str, content: bytes, encoding: str | None) -> list[str]:
    """The lines of a file. A code page can change only the names, so guessing one is safe."""
    encoding = encoding or next((_MARKS[m] for m in _MARKS if content.startswith(m)), None)
    even, odd = content[0:400:2], content[1:400:2]
    if encoding is None and odd and max(even.count(0), odd.count(0)) > len(odd) / 2:
        encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try cp1252 or utf-8.") from None
    except UnicodeError:
        text = "\0" if encoding else _decode_mixed(content)
    if re.search("[\0-\x08]", text.rstrip("\0") or text):
        raise ValueError(
            f"{path} is not {encoding or 'plain'} text, or any other kind of file that is known. "
            "If it holds raw samples, give their --dtype. Otherwise save it as CSV or WAV."
        )
    text = _INVISIBLE.sub("", text.rstrip("\0"))
    text = re.sub("\r+\n|\r", "\n", text)
    return (_QUOTED.sub(_unwrap, text) if '"' in text else text).split("\n")


def _decode_mixed(content: bytes) -> str:
    """UTF-8 where it is valid, and the Western Windows code page elsewhere."""
    legacy = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
    return content.decode("utf-8", "surrogateescape").translate(legacy)


def _unwrap(line: re.Match[str]) -> str:
    """Join a row whose quoted cell has line breaks. Blank lines keep the later numbers true."""
    return line[0].replace("\n", " ") + "\n" * line[0].count("\n")


def comment(line: str) -> str | None:
    """The text of a line that is a comment."""
    mark = _COMMENT.match(line)
    return mark and line[mark.end() :]


def splitter(delimiter: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if "#" in line or "//" in line:
            line = _TRAILING_COMMENT.sub("", line)
        if delimiter == WHITESPACE:
            if '"' in line or " + " in line or " - " in line:
                return [quoted or bare for quoted, bare in _TOKEN.findall(line)]
            return line.split()
        if '"' in line and len(line) < csv.field_size_limit():
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return line.split(delimiter)

    return split


def find_delimiter(lines: list[str]) -> str:
    """The delimiter that makes numbers of these lines. Commas come last: they may be decimal."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    lines = [line for line in lines if re.search(r"\d", line)][-200:]
    rows = {d: list(map(splitter(d), lines)) for d in (";", "\t", "|", ",", WHITESPACE)}
    numbers = {d: [sum(map(is_number, row)) for row in rows[d]] for d in rows}
    enough = max(sum(map(bool, counts)) for counts in numbers.values()) / 2

    def is_used(d: str) -> bool:
        pairs = zip(rows[d], numbers[d], strict=True)
        return sum(len(row) > 1 and count > 0 for row, count in pairs) > enough

    def purity(d: str) -> float:
        cells = sum(not is_missing(cell) for row in rows[d] for cell in row)
        return sum(numbers[d]) / max(cells, 1)

    def all_numbers(d: str) -> int:
        return sum(count == len(row) for row, count in zip(rows[d], numbers[d], strict=True))

    for delimiter in ";|":
        if is_used(delimiter):
            return delimiter
    if is_used("\t") and sum(",\t" in line for line in lines) <= enough:
        # Tabs may only pad a table that spaces delimit too, or line up its columns.
        aligned = len(set(map(len, rows[WHITESPACE][-50:]))) == 1
        mixed = purity(WHITESPACE) > purity("\t") + 0.2 or len(set(map(len, rows["\t"][-50:]))) > 1
        return WHITESPACE if aligned and mixed and all_numbers(WHITESPACE) > enough else "\t"
    return "," if is_used(",") and purity(",") >= purity(WHITESPACE) else WHITESPACE
