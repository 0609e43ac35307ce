"""``jaxasp identify``: its options, and what it prints and writes."""

import argparse
import json
from typing import TYPE_CHECKING

import numpy as np

from jaxasp import plot
from jaxasp._cli import algorithms, writers
from jaxasp._cli.messages import FLAGS, Terminal, note
from jaxasp._cli.outputs import check_outputs, new_figure, save_figure
from jaxasp._cli.pair import add_columns, open_pair
from jaxasp._recordings.chosen_filter import ChosenFilter
from jaxasp._recordings.identification.identify import (
    ALGORITHM,
    HOLDOUT,
    TAPS,
    check_settings,
    identify_pair,
)
from jaxasp._recordings.results import Identified

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JSON_KEYS = ["weights", "algorithm", "taps", "inputs", "desired", "rate", "samples", "missing"]
_JSON_KEYS += ["held_out_samples", "held_out_db", "fit_db", "diverged"]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="audio, a table, arrays or raw samples")
    parser.add_argument("second", nargs="?", metavar="FILE2", help="the desired signal, if apart")
    add_columns(parser, ["--input"], ["--desired"])
    add = algorithms.add_filter_options(parser, str(TAPS), ALGORITHM)
    add("--demean", action="store_true", help="remove the mean of each signal first")
    add(
        "--holdout",
        type=float,
        default=HOLDOUT,
        metavar="SHARE",
        help=f"the last share of the data, to test on (default: {HOLDOUT})",
    )

    add = parser.add_argument_group(
        "output",
        "The table of weights has a row for each lag and a column for each input. The JSON has the "
        "attributes of the result of asp.identify, from weights to diverged. Complex weights are "
        'written as {"real": ..., "imag": ...}.',
    ).add_argument
    add("-o", "--output", "--plot", metavar="FILE", help="the plot (default: identify.png)")
    add("--weights", metavar="FILE", help=".csv, .tsv, .txt or .npy (default: identify.csv)")
    add("--json", action="store_true", help="print JSON, and write only the files asked for")


def run(options: argparse.Namespace) -> int:
    picture = options.output or (None if options.json else "identify.png")
    table = options.weights or (None if options.json else "identify.csv")
    check_outputs([picture, table], inputs=[options.file, options.second], figure=picture)
    if table:
        writers.check_suffix(table, writers.TABLES)
    taps = TAPS if options.taps is None else options.taps
    chosen = ChosenFilter(options.algorithm or ALGORITHM, taps, algorithms.shortcuts(options))
    check_settings(chosen, options.holdout, FLAGS)  # before a long file is read
    pair = open_pair(options.file, options.second, options)
    if pair.desired.width > 1:
        path = options.second or options.file
        raise ValueError(f"{path} gives {pair.desired.width} signals. Choose one with --desired.")

    terminal = Terminal(_as_json if options.json else _as_text)
    result = identify_pair(pair, chosen, options.demean, options.holdout, terminal)
    if table:
        _write_weights(result, table)
    if picture:
        save_figure(_figure(result), picture)
    if picture or table:
        note(f"saved {', '.join(filter(None, [table, picture]))}")
    return 0


def _as_text(result: Identified) -> str | None:
    return None if result.diverged else result.summary()


def _as_json(result: Identified) -> str:
    def listed(weights: np.ndarray) -> list[float] | dict[str, list[float]]:
        if np.iscomplexobj(weights):
            return {"real": weights.real.tolist(), "imag": weights.imag.tolist()}
        return weights.tolist()

    report = {key: getattr(result, key) for key in _JSON_KEYS}
    return json.dumps(report, allow_nan=False, default=listed)


def _write_weights(result: Identified, path: str) -> None:
    weights = np.asarray(result.weights)
    columns = weights.reshape(len(weights), -1)
    names = [f"weight {name}" for name in result.inputs] if columns.shape[1] > 1 else ["weight"]
    with writers.table_writer(path, names, len(columns)) as write:
        write(columns)


def _figure(result: Identified) -> "Figure":
    """The impulse and frequency responses, which share a legend, above the error."""
    figure = new_figure(10, 6.5)
    axes = figure.subplot_mosaic([["impulse", "gain"], ["error", "error"]])
    plot.impulse_response(result, ax=axes["impulse"])
    plot.frequency_response(result, ax=axes["gain"])
    plot.prediction_error(result, ax=axes["error"])
    for legend in filter(None, [axes["gain"].get_legend(), axes["error"].get_legend()]):
        legend.remove()
    figure.legend(*axes["error"].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
