"""A study's summary, as columns of numbers and as cells of text."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxasp._studies.results import subjects
from jaxasp._studies.results.curves import FIGURES, Curves
from jaxasp._studies.results.formats import Rows
from jaxasp._studies.results.intervals import Interval
from jaxasp._studies.results.labels import in_words, joined

if TYPE_CHECKING:
    from jaxasp._studies.results.study import Study

_COSTS = "multiplications", "additions", "divisions", "memory"
OTHERS = "diverged", *_COSTS, "caveats"  # the columns that are no curves or figures
_CURVES = {"mse": "MSE", "excess_mse": "EMSE", "msd": "MSD", "nmsd": "NMSD"}
_UNKNOWN = Interval(np.nan, np.nan, np.nan)


class _Column(NamedTuple):
    figure: str
    switch: int | None  # its number, from 1, where the figure has a value for each of several
    rows: list[Interval]

    @property
    def key(self) -> str:
        return self.figure + (f"_{self.switch}" if self.switch else "")


def _usual(study: "Study") -> list[str]:
    recovers = ["steps_to_recover"] * any(x._switches.size for x in study.values())
    return [
        *study._curve_names,
        "misadjustment",
        "steps_to_converge",
        *recovers,
        "diverged",
        "caveats",
    ]


def _chosen(study: "Study", names: str | Sequence[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        study._check_curve("each of columns", name, *FIGURES, *OTHERS)
        if name in FIGURES and name not in study._curve_names:
            next(iter(study.values()))._figure(name)  # which says what the study lacks for it
    return names


def _columns(study: "Study", names: Sequence[str]) -> Iterator[_Column]:
    points, curves = [point for *_, point in study._points()], study._curve_names
    costs = list(subjects.costs(study)) if {*names} & {*_COSTS} - {*curves} else []

    def bounds(name: str, row: int, point: Curves) -> Interval:
        if name in curves:
            return point._bounds(name) if name in point._keys else _UNKNOWN
        if name in _COSTS:
            return _UNKNOWN._replace(value=getattr(costs[row], name, np.nan))
        if name in ("diverged", "misadjustment"):
            return _UNKNOWN._replace(value=np.nan if (x := getattr(point, name)) is None else x)
        return point._bounds(name)

    for name in (name for name in names if name != "caveats" or name in curves):
        rows = [bounds(name, *pair) for pair in enumerate(points)]
        if not (count := np.size(rows[0].value) * np.ndim(rows[0].value)):
            yield _Column(name, None, rows)
        for i in range(count):
            yield _Column(name, (i + 1) * (count > 1), [Interval(*np.array(x)[:, i]) for x in rows])


def _db(power: Any) -> Any:
    with np.errstate(all="ignore"):
        return 10 * np.log10(power)


def numbers(study: "Study", names: Sequence[str] | None) -> dict[str, Any]:
    points, chosen = (
        list(study._points()),
        _usual(study) if names is None else _chosen(study, names),
    )

    def setting(name: str) -> np.ndarray:
        values = [curves.settings.get(name) for *_, curves in points]
        if any(isinstance(value, str) for value in values):
            return np.array(["" if value is None else in_words(value) for value in values])
        return np.array([np.nan if value is None else value for value in values])

    table = {"algorithm": np.array([name for name, *_ in points])}
    table |= {name: setting(name) for name in {k: 0 for *_, x in points for k in x.settings}}

    def add(key: str, values: Any) -> None:
        while key in table:  # a metric may have any name
            key += "_"
        table[key] = np.array(values)

    steadies = study._curve_names[1:] if names is None else []
    for column in _columns(study, [x for x in chosen if x not in steadies] + steadies):
        values, low, high = zip(*column.rows, strict=True)
        if names is not None:
            add(column.key, values)
            for end, ends in {"low": low, "high": high}.items() if not np.isnan(low).all() else ():
                add(f"{column.key}_{end}", ends)
        elif column.figure == "mse":
            add("steady_state", values)
            add("steady_state_db", _db(np.array(values)))
        else:
            add("steady_" * (column.figure in steadies) + column.key, values)
    if "caveats" in chosen:
        add("caveats", ["; ".join(curves.caveats) for *_, curves in points])
    return table


def cells(study: "Study", names: Sequence[str] | None, spelt: bool) -> Rows:
    chosen, points = (
        _usual(study) if names is None else _chosen(study, names),
        [*study._points(spelt)],
    )
    table = [["algorithm", *(label for _, _, label, _ in points)]]
    table += [_as_text(study, column) for column in _columns(study, chosen)]
    notes = ("; ".join(x.caveats) if "caveats" in chosen else "" for *_, x in points)
    return [list(row) for row in zip(*table, ["caveats", *notes], strict=True)]


def _as_text(study: "Study", column: _Column) -> list[str]:
    name, is_steady = column.figure, column.figure in study._curve_names
    in_db = any(curves._is_in_db(name) for curves in study.values())
    words = study._labels.get(
        name, _CURVES.get(name, name) if is_steady else name.replace("_", " ")
    )
    switch = f" {column.switch}" if column.switch else ""
    recovers = name == "steps_to_recover" and not is_steady

    def cell(point: Curves, value: float, low: float, high: float) -> str:
        is_a_count = not is_steady and name.startswith("steps")
        if np.isnan(value):
            start = point._switches[(column.switch or 1) - 1] if recovers else 0
            return "not settled" if is_a_count and start < study.steps else "-"
        if name == "divergence" and not is_steady:
            return f"{value:.3g} ({low:.2g} to {high:.2g})"
        if in_db:
            value, low, high = _db([value, low, high])
        is_whole = is_a_count or (
            not is_steady and (name == "diverged" or (name in _COSTS and value >= 100))
        )
        text = f"{value:.2f}" if in_db else f"{value:.0f}" if is_whole else f"{value:.3g}"
        if not np.isfinite([low, high]).all():
            return text
        half = (high - low) / 2
        return f"{text} ± " + (
            f"{half:.2f}" if in_db else f"{half:.0f}" if is_whole else f"{half:.2g}"
        )

    heading = joined(["steady " * is_steady, words, switch, " (dB)" * in_db])
    rows = zip(study._points(), column.rows, strict=True)
    return [heading, *(cell(point, *row) for (*_, point), row in rows)]
