"""A study's curves as a table."""

import csv

import numpy as np

from jaxasp._core.archive import PathLike, replacing
from jaxasp._core.checks import check_instance
from jaxasp._studies.results.study import Study


def write_csv(path: PathLike, study: Study) -> None:
    """Write a row for each algorithm and step, with each curve and its standard error.

    The values are on a linear scale. Mean weights are left out; ``save`` keeps those.
    """
    check_instance("study", study, Study, "the result of asp.monte_carlo")
    curves = [name for name in study.settings["record"] if name != "mean_weights"]
    columns = [name + suffix for name in curves for suffix in ("", "_stderr")]
    with replacing(path) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["algorithm", "step", *columns])
        for _, _, label, point in study._points():
            values = np.column_stack([getattr(point, name) for name in columns]).tolist()
            rows = zip(point.step, values, strict=True)
            writer.writerows([_as_text(label), step, *row] for step, row in rows)


def _as_text(cell: str) -> str:
    """Stop a spreadsheet from running a name as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
