"""A study's curves and its summary, as files for other programs."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxasp._core.archive import PathLike, replacing
from jaxasp._core.checks import check_instance
from jaxasp._studies.results.formats import as_cell
from jaxasp._studies.results.study import Study

_SUFFIXES = {".csv": "csv", ".md": "markdown", ".tex": "latex", ".txt": "text"}


def write_csv(path: PathLike, study: Study) -> None:
    """Write a row for each algorithm and step, with each curve and metric and its standard error.

    The values are on a linear scale. Vectors, such as mean weights, are left out: ``save`` them.
    """
    check_instance("study", study, Study, "the result of asp.monte_carlo")
    curves = study._curve_names
    columns = ["algorithm", "step"]
    for heading in (as_cell(name + end) for name in curves for end in ("", "_stderr")):
        while heading in columns:  # a metric may have any name
            heading += "_"
        columns.append(heading)
    with replacing(path) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for _, _, label, point in study._points():
            absent = np.full((2, len(point.step)), np.nan)
            pairs = (point._average(name) if name in point._keys else absent for name in curves)
            values = np.column_stack([x for pair in pairs for x in pair]).tolist()
            rows = zip(point.step, values, strict=True)
            writer.writerows([as_cell(label), step, *row] for step, row in rows)


def write_summary(path: PathLike, study: Study, columns: Sequence[str] | None = None) -> None:
    """Write ``study.summary`` in the format that the name ends in: .csv, .md, .tex or .txt."""
    check_instance("study", study, Study, "the result of asp.monte_carlo")
    text = study.summary(summary_format(path), columns)
    with replacing(path) as scratch:
        scratch.write_text(text.rstrip("\n") + "\n", encoding="utf-8", newline="")


def summary_format(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise ValueError(f"The name of the summary, {path}, must end in {', '.join(_SUFFIXES)}.")
    return _SUFFIXES[suffix]
