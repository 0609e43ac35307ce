"""A table as text for a terminal, a spreadsheet, Markdown, LaTeX or a notebook."""

import csv
import functools
import html
import io
import re
from collections.abc import Callable
from typing import Any

from jaxasp._studies.results.labels import marked_up

FORMATS = ("text", "csv", "markdown", "latex", "html")
Rows = list[list[str]]  # headings first. The last column holds the caveats.

_NUMBER = r"-?(\d+(\.\d+)?(e[-+]\d+)?|inf)"
_LATEX = {character: "\\" + character for character in "#$%&_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}"}  # which would be options of the row before


def _has_caveats(rows: Rows) -> bool:
    return any(row[-1] for row in rows[1:])


def as_text(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(label: str, *cells: str) -> str:
        note = cells[-1] if _has_caveats(rows) else ""
        return "  ".join([label.ljust(widths[0]), *map(str.rjust, cells[:-1], widths[1:]), note])

    return "\n".join(line(*row).rstrip() for row in rows)


def _marked_up(rows: Rows, cell: Callable[[str], str]) -> tuple[Rows, str]:
    """The cells, and the side of each column, ``l`` or ``r``."""
    count = len(rows[0]) - (not _has_caveats(rows))
    sides = ("l" + "r" * (len(rows[0]) - 2) + "l")[:count]
    return [[*map(cell, row[:count])] for row in rows], sides


def as_markdown(rows: Rows) -> str:
    def cell(label: str) -> str:
        escape = functools.partial(re.sub, r"[\\`*_\[\]<>|$~&@:]", r"\\\g<0>")
        return marked_up(
            label, escape, lambda x: x.replace(r"\|", r"\Vert ").replace("|", r"\vert ")
        )

    (head, *body), sides = _marked_up(rows, cell)
    rule = ["---" if side == "l" else "--:" for side in sides]
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *body])


def as_latex(rows: Rows) -> str:
    def cell(label: str) -> str:
        if re.fullmatch(f"{_NUMBER}( ± {_NUMBER})?", label):  # for a true minus sign
            formula = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", label)
            return f"${formula}$".replace("inf", r"\infty").replace("±", r"\pm")
        return marked_up(label, lambda text: "".join(_LATEX.get(x, x) for x in text))

    escaped, sides = _marked_up(rows, cell)
    head, *body = (" & ".join(row) + r" \\" for row in escaped)
    lines = rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"
    return "\n".join([*lines, r"\end{tabular}"])


def as_html(rows: Rows, caption: str) -> str:
    def text(words: str) -> str:  # a notebook would typeset whatever lies between two dollars
        return html.escape(words).replace(
            "$", '<span class="tex2jax_ignore mathjax_ignore">$</span>'
        )

    def line(row: list[str], tag: str) -> str:
        styles = (f'style="text-align: {"left" if x == "l" else "right"}"' for x in sides)
        cells = (f"<{tag} {style}>{x}</{tag}>" for x, style in zip(row, styles, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    (head, *body), sides = _marked_up(rows, lambda label: marked_up(label, text, html.escape))
    lines = f"<caption>{caption}</caption>", line(head, "th"), *(line(row, "td") for row in body)
    return "\n".join(["<table>", *lines, "</table>"])


def as_csv(table: dict[str, Any]) -> str:
    text = io.StringIO()
    rows = table, *zip(*(column.tolist() for column in table.values()), strict=True)
    csv.writer(text).writerows(
        [as_cell(x) if isinstance(x, str) else x for x in row] for row in rows
    )
    return text.getvalue()


def as_cell(text: str) -> str:
    """Stop a spreadsheet from running a name as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
