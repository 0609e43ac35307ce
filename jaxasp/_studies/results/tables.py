"""A study's summary as columns, and as text for a terminal, a spreadsheet, Markdown or LaTeX."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxasp._studies.results.curves import Curves

FORMATS = ("text", "csv", "markdown", "latex")
Rows = list[list[str]]  # headings first. The last column holds the caveats.

_LATEX = {character: "\\" + character for character in "#$%&_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}"}  # which would be options of the row before


def in_words(setting: Any) -> str:
    return setting if isinstance(setting, str) else f"{setting:g}"


def _db(power: Any) -> Any:
    with np.errstate(all="ignore"):
        return 10 * np.log10(power)


def columns(points: Sequence[tuple[str, Curves]]) -> dict[str, Any]:
    def figures(curves: Curves) -> dict[str, Any]:
        ratio, others = curves.misadjustment, list(curves._keys)[1:]
        return {
            "steady_state": curves.steady_state,
            "steady_state_db": _db(curves.steady_state),
            "misadjustment": np.nan if ratio is None else ratio,
            "steps_to_converge": curves.steps_to_converge,
            "diverged": curves.diverged,
            # The underscore keeps a metric named "state" from taking the first column.
            **{
                f"steady_{x}" + "_" * (x in ("state", "state_db")): curves._steady(x)
                for x in others
            },
            "caveats": "; ".join(curves.caveats),
        }

    def setting(name: str) -> np.ndarray:
        values = [curves.settings.get(name) for _, curves in points]
        if any(isinstance(value, str) for value in values):
            return np.array(["" if value is None else in_words(value) for value in values])
        return np.array([np.nan if value is None else value for value in values])

    rows = [figures(curves) for _, curves in points]
    table = {"algorithm": np.array([name for name, _ in points])}
    table |= {name: setting(name) for name in {k: 0 for _, x in points for k in x.settings}}
    return table | {name: np.array([row[name] for row in rows]) for name in rows[0]}


def cells(points: Sequence[tuple[str, Curves]]) -> Rows:
    def row(label: str, curves: Curves) -> list[tuple[str, str]]:
        ratio, steps = curves.misadjustment, curves.steps_to_converge
        return [
            ("algorithm", label),
            ("steady MSE (dB)", f"{_db(curves.steady_state):.2f}"),
            *(
                ("steady NMSD (dB)", f"{_db(curves._steady(x)):.2f}")
                for x in {"nmsd"} & {*curves._keys}
            ),
            *(_metric(curves, name) for name in curves._metrics),
            ("misadjustment", "-" if ratio is None or np.isnan(ratio) else f"{ratio:.3g}"),
            ("steps to converge", "not settled" if np.isnan(steps) else f"{steps:.0f}"),
            ("diverged", str(curves.diverged)),
            ("caveats", "; ".join(curves.caveats)),
        ]

    rows = [row(*point) for point in points]
    return [[heading for heading, _ in rows[0]], *([cell for _, cell in row] for row in rows)]


def _metric(curves: Curves, name: str) -> tuple[str, str]:
    if curves._is_ratio(name):
        return f"steady {name} (dB)", f"{_db(curves._steady(name)):.2f}"
    return f"steady {name}", f"{curves._steady(name):.3g}"


def _has_caveats(rows: Rows) -> bool:
    return any(row[-1] for row in rows[1:])


def as_text(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(label: str, *cells: str) -> str:
        note = cells[-1] if _has_caveats(rows) else ""
        return "  ".join([label.ljust(widths[0]), *map(str.rjust, cells[:-1], widths[1:]), note])

    return "\n".join(line(*row).rstrip() for row in rows)


def _marked_up(rows: Rows, escape: Any) -> tuple[Rows, str]:
    """The cells as one line of plain text each, and the side of each column, ``l`` or ``r``."""
    count = len(rows[0]) - (not _has_caveats(rows))
    sides = ("l" + "r" * (len(rows[0]) - 2) + "l")[:count]
    return [[escape(" ".join(cell.split())) for cell in row[:count]] for row in rows], sides


def as_markdown(rows: Rows) -> str:
    (head, *body), sides = _marked_up(rows, lambda x: re.sub(r"[\\`*_\[\]<>|$~&@:]", r"\\\g<0>", x))
    rule = ["---" if side == "l" else "--:" for side in sides]
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *body])


def as_latex(rows: Rows) -> str:
    def escape(cell: str) -> str:
        if re.fullmatch(r"-?(\d+(\.\d+)?|inf)", cell):
            return f"${cell}$".replace("inf", r"\infty")  # for a true minus sign
        return "".join(_LATEX.get(character, character) for character in cell)

    escaped, sides = _marked_up(rows, escape)
    head, *body = (" & ".join(row) + r" \\" for row in escaped)
    lines = rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"
    return "\n".join([*lines, r"\end{tabular}"])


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
