"""Fit an impulse response to a recording, and test it on data that the fit has not seen."""

import argparse
import json
from typing import Any

import jax
import numpy as np

from jaxasp._cli import fitting, limits, writers
from jaxasp._cli.messages import note, progress_bar, ratio_db, show_db
from jaxasp._cli.outputs import check_outputs, save_figure
from jaxasp._cli.pair import Pair, add_columns, open_pair
from jaxasp._cli.response_plot import draw_response
from jaxasp._cli.stability import warn_of_unstable_steps
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.drivers.run import adapt

_CHUNK = 2**15


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="audio, .npy, .npz, .mat or a text table")
    parser.add_argument("second", nargs="?", metavar="FILE2", help="the desired signal, if apart")
    add_columns(parser, ["--input"], ["--desired"])
    add = fitting.add_filter_options(parser, "32", "rls")
    add("--demean", action="store_true", help="remove the mean of each signal first")
    add(
        "--holdout",
        type=float,
        default=0.25,
        metavar="SHARE",
        help="the last share of the data, to test on (default: 0.25)",
    )

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", "--plot", metavar="FILE", help="the plot (default: identify.png)")
    add("--weights", metavar="FILE", help=".csv, .tsv, .txt or .npy (default: identify.csv)")
    add("--json", action="store_true", help="print JSON, and write only the files asked for")


def run(options: argparse.Namespace) -> int:
    picture = options.output or (None if options.json else "identify.png")
    table = options.weights or (None if options.json else "identify.csv")
    check_outputs([picture, table], inputs=[options.file, options.second], figure=picture)
    if table:
        writers.check_suffix(table, writers.TABLES)
    if not 0 <= options.holdout < 1:
        raise ValueError(f"--holdout must be at least 0 and below 1, got {options.holdout:g}.")
    spec, taps = options.algorithm or "rls", 32 if options.taps is None else options.taps
    limits.check_taps(spec, taps)
    pair = open_pair(options.file, options.second, options)
    limits.check_taps(spec, taps, pair.inputs.width)
    u, d = _load(pair, options.second or options.file)
    split = len(d) - int(options.holdout * len(d))
    weights, known = taps * u.shape[1], int(np.sum(~np.isnan(d[:split])))
    if known < weights:
        note(f"warning: {known} samples to learn from are too few to fix {weights} weights")
    limits.mention_if_slow(spec, weights, 2 * len(d))

    with jax.enable_x64(True), progress_bar(len(d) * (1 + (split < len(d)))) as bar:
        whole = _prepare(u, d, len(d), options.demean)
        factors = fitting.balance(spec, *whole, taps, options)
        balanced = whole[0] * factors, whole[1]
        algorithm = fitting.build(spec, *balanced, taps, options)
        warn_of_unstable_steps({spec: algorithm}, balanced[0], taps)
        fit, output = _fit(algorithm, *balanced, taps, bar)
        # While rows are as few as weights, a sound least-squares fit may predict wildly.
        error = (whole[1] - output)[min(2 * weights, len(d) // 2) :]
        failure = fitting.divergence(fit, fitting.energy(whole[1]), fitting.energy(error))
        # The held-out samples are marked as missing, so the weights stand still over them.
        early, target = _prepare(u * factors, d, split, options.demean)
        prediction = output
        if split < len(d) and known and failure is None:
            hidden = np.where(np.arange(len(d)) < split, target, np.nan)
            tester = fitting.build(spec, early[:split], target[:split], taps, options)
            prediction = _fit(tester, early, hidden, taps, bar)[1]

    response = fitting.unbalanced(np.asarray(fit.weights), factors, taps)
    response = response[:, 0] if response.shape[1:] == (1,) else response
    sound = failure is None
    report = {
        "weights": _as_json(response) if sound else None,
        "algorithm": spec,
        "taps": taps,
        "inputs": pair.input_names,
        "desired": pair.desired_names[0],
        "rate": pair.rate,
        "samples": len(d),
        "missing": int(np.isnan(d).sum()),
        "held_out_samples": len(d) - split,
        "held_out_db": _explained(target[split:], prediction[split:]) if sound and known else None,
        "fit_db": _explained(whole[1], _filtered(response, whole[0], taps)) if sound else None,
        "diverged": not sound,
    }
    if options.json:
        print(json.dumps(report, allow_nan=False))
    if not sound:
        raise ValueError(f"{spec} {failure}")
    if not options.json:
        _print(report, response)
    _advise(report, u, options.demean)
    columns = response.reshape(len(response), -1)
    if table:
        names = [f"weight {name}" for name in pair.input_names]
        with writers.table_writer(
            table, names if columns.shape[1] > 1 else ["weight"], len(columns)
        ) as write:
            write(columns)
    if picture:
        save_figure(draw_response(columns, target, target - prediction, split, pair), picture)
    if picture or table:
        note(f"saved {', '.join(filter(None, [table, picture]))}")
    return 0


def _load(pair: Pair, path: str) -> tuple[np.ndarray, np.ndarray]:
    if pair.desired.width > 1:
        raise ValueError(f"{path} gives {pair.desired.width} signals. Choose one with --desired.")
    lengths = pair.inputs.length, pair.desired.length
    if lengths[0] != lengths[1]:
        note(
            "the input has {} samples and the desired signal {}; trimmed to the shorter".format(
                *lengths
            )
        )
    limits.check_samples(min(lengths), pair.inputs.width + 1)
    u, d = pair.inputs.read(0, min(lengths)), pair.desired.read(0, min(lengths))[:, 0]
    fitting.mention_missing(int(np.isnan(d).sum()), len(d))
    return u, d


def _prepare(u: np.ndarray, d: np.ndarray, known: int, demean: bool) -> tuple[Any, Any]:
    """The signals, less the means of their first ``known`` samples if that is asked for."""
    if not demean or np.isnan(d[:known]).all():
        return u, d
    return u - u[:known].mean(axis=0), d - np.nanmean(d[:known])


def _fit(algorithm: Filter, u: Any, d: Any, taps: int, bar: Any) -> tuple[Any, np.ndarray]:
    """The last chunk's fit, and the whole a priori output."""
    state, outputs = None, []
    for start in range(0, len(d), _CHUNK):
        part = slice(start, start + _CHUNK)
        fit = adapt(algorithm, u[part], d[part], taps, state=state)
        state = fit.state
        outputs.append(np.asarray(fit.output))
        bar.update(len(fit.output))
    return fit, np.concatenate(outputs)


def _filtered(response: np.ndarray, u: np.ndarray, taps: int) -> np.ndarray | None:
    """The output of the final weights, where they are an impulse response."""
    from scipy.signal import oaconvolve

    if response.size != taps * u.shape[1]:
        return None
    return oaconvolve(u, response.reshape(taps, -1), axes=0)[: len(u)].sum(axis=1)


def _explained(desired: np.ndarray, output: np.ndarray | None) -> float | None:
    if output is None:
        return None
    return ratio_db(fitting.energy(desired), fitting.energy(desired - output))


def _as_json(weights: np.ndarray) -> Any:
    if np.iscomplexobj(weights):
        return {"real": weights.real.tolist(), "imag": weights.imag.tolist()}
    return weights.tolist()


def _print(report: dict[str, Any], response: np.ndarray) -> None:
    lines = {
        "model": f"{report['desired']} from {', '.join(report['inputs'])}",
        "filter": f"{report['algorithm']}, {report['taps']} taps",
    }
    if count := report["held_out_samples"]:
        lines["held-out fit"] = f"{show_db(report['held_out_db'])} over the last {count} samples"
    if report["fit_db"] is not None:
        lines["overall fit"] = f"{show_db(report['fit_db'])} over all {report['samples']} samples"
        peaks = zip(report["inputs"], response.reshape(len(response), -1).T, strict=True)
        lines["largest tap"] = "; ".join(
            f"{h[abs(h).argmax()]:.3g} at lag {abs(h).argmax()}"
            + f" of {name}" * (response.ndim > 1)
            for name, h in peaks
        )
    print("\n".join(f"{name:14}{value}" for name, value in lines.items()), flush=True)


def _advise(report: dict[str, Any], u: np.ndarray, demean: bool) -> None:
    if report["held_out_db"] is not None and report["held_out_db"] < 1:
        note("warning: the fit explains next to nothing. Check the columns, their order and --taps")
    if not demean and (abs(u.mean(axis=0)) > u.std(axis=0)).any():
        note("the input's mean outweighs its variation; --demean may give a truer response")
