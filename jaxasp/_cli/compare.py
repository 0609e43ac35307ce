"""``jaxasp compare``: its options, and what it prints and writes."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxasp import plot
from jaxasp._cli import algorithms
from jaxasp._cli.messages import FLAGS, note
from jaxasp._cli.outputs import check_outputs, new_figure, save_figure
from jaxasp._cli.pair import add_dialect
from jaxasp._execution.report import listening
from jaxasp._files.export import write_csv
from jaxasp._files.signals import read_signals
from jaxasp._files.store import save
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.scale import Scale, measure
from jaxasp._recordings import limits, specs
from jaxasp._recordings.stability import unstable_steps
from jaxasp._studies.monte_carlo import StudyInterrupted, monte_carlo
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._studies.results.study import Study

_MAX_POINTS = 10**6  # on one learning curve


def configure(parser: argparse.ArgumentParser) -> None:
    add = (group := parser.add_argument_group("filters")).add_argument
    add(
        "-a",
        "--algorithm",
        "--algorithms",
        nargs="+",
        action="extend",
        metavar="SPEC",
        help=f"{specs.SYNTAX}; values with commas are swept (default: lms nlms ap rls, "
        "with fdaf for rls above 256 taps). "
        f"Names: {', '.join(specs.names())}",
    )
    add("--taps", type=int, metavar="N", help="filter length (default: the plant's, or 5)")
    algorithms.add_shortcuts(group)

    add = parser.add_argument_group("problem").add_argument
    add("--plant", metavar="FILE", help="an impulse response (default: random for each trial)")
    add("--plant-column", metavar="COL", help="its column or channel: a name or a number from 1")
    add("--plant-taps", type=int, metavar="N", help="length of a random plant")
    add("--nonzero", type=int, metavar="N", help="nonzero taps of a sparse random plant")
    add("--drift", type=float, metavar="VAR", help="variance that each tap gains in a step")
    add("--switch-at", type=int, metavar="STEP", help="step at which the plant changes")
    add("--input", metavar="FILE", help="a recording, such as a WAV file, to cut trials from")
    add("--input-column", metavar="COL", help="likewise")
    add("--ar", type=float, nargs="+", metavar="C", help="colour the input, as in --ar 0.9")
    add("--complex", action="store_true", help="complex input, plant and noise")
    add("--regressors", choices=["delay", "independent"], default="delay")
    add("--snr-db", type=float, default=30, metavar="DB", help="(default: 30)")
    add("--impulse-rate", type=float, metavar="P", help="chance of a noise impulse, 30 dB up")

    add_dialect(parser.add_argument_group("reading a table").add_argument)

    add = parser.add_argument_group("study").add_argument
    add("--trials", type=int, metavar="N", help="(default: 4096; 256 above 32 taps)")
    add("--steps", type=int, metavar="N", help="(default: 100 for each tap, from 500 to 10000)")
    add("--seed", type=int, default=0, metavar="N")
    add("--every", type=int, default=1, metavar="N", help="keep every N-th step of the curves")
    add("--checkpoint", metavar="FILE", help="resume from this file, and save progress to it")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", default="compare.png", metavar="FILE", help="(default: compare.png)")
    add("--curve", choices=["mse", "excess_mse", "msd"], default="mse", help="the curve to plot")
    add("--no-theory", action="store_true", help="leave the predictions out of the plot")
    add("--csv", metavar="FILE", help="write the curves as a table")
    add("--save", metavar="FILE", help="save the study, for asp.load")
    add("--explain", action="store_true", help="say which form each filter ran in, and why")


def run(options: argparse.Namespace) -> int:
    outputs = [options.output, options.csv, options.save, options.checkpoint]
    check_outputs(outputs, inputs=[options.plant, options.input], figure=options.output)
    problem = _problem(options)
    chosen = options.algorithm or ["lms", "nlms", "ap", "rls" if problem.taps <= 256 else "fdaf"]
    for spec in chosen:
        limits.check_taps(spec, problem.taps, FLAGS)
    filters = specs.build(chosen, _scale(problem), algorithms.shortcuts(options))
    warn_of_unstable_steps(filters, problem)
    steps = min(max(100 * problem.taps, 500), 10_000)
    if problem.recording is not None:
        steps = max(1, min(steps, len(problem.recording) // 2))
    steps = steps if options.steps is None else options.steps
    _check_points(steps, options.every)
    trials = 4096 if problem.taps <= 32 else 256
    trials = trials if options.trials is None else options.trials
    keeping = {"every": options.every, "checkpoint": options.checkpoint}
    try:
        with listening() as forms:
            study = monte_carlo(filters, problem, trials, steps, options.seed, **keeping)
    except StudyInterrupted as stopped:
        _report(stopped.study, options)
        raise
    _report(study, options)
    for form in forms if options.explain else ():
        note(str(form))
    return 0


def warn_of_unstable_steps(
    filters: Mapping[str, Filter], source: Any, taps: int | None = None
) -> None:
    for warning in unstable_steps(filters, source, taps):
        note(f"warning: {warning}")


def _check_points(steps: int, every: int) -> None:
    if every > 0 and steps // every > _MAX_POINTS:
        raise ValueError(
            f"{steps:,} steps pass the limit of {_MAX_POINTS:,} points on a curve. "
            f"Thin them with --every {-(-steps // _MAX_POINTS)}."
        )


def _problem(options: argparse.Namespace) -> SystemIdentification:
    for taps in (options.taps, options.plant_taps):
        limits.check_taps("fdaf", 1 if taps is None else taps, FLAGS)  # the highest limit
    plant, plant_rate = _one_signal(options, "plant")
    recording, rate = _one_signal(options, "input")
    if plant_rate and rate and plant_rate != rate:
        raise ValueError(
            f"{options.plant} is at {plant_rate:g} Hz but {options.input} is at {rate:g} Hz. "
            "Resample one of them."
        )
    unsized = options.taps is None and plant is None and options.plant_taps is None
    shared = "plant_taps", "nonzero", "drift", "switch_at", "ar", "regressors", "impulse_rate"
    return SystemIdentification(
        5 if unsized else options.taps,
        options.snr_db,
        plant=plant,
        recording=recording,
        dtype="complex64" if options.complex else "float32",
        **{name: getattr(options, name) for name in shared},
    )


def _one_signal(options: argparse.Namespace, role: str) -> tuple:
    """The samples and the rate of the plant or of the input. A single row is a signal too."""
    path, column = getattr(options, role), getattr(options, f"{role}_column")
    if path is None:
        return None, None
    dialect = {n: getattr(options, n) for n in ("delimiter", "decimal", "encoding", "skip_rows")}
    signals = read_signals(path, None if column is None else [column], **dialect)
    if signals.samples.shape[1] > 1 and len(signals.samples) > 1:
        count = signals.samples.shape[1]
        raise ValueError(f"{path} has {count} columns or channels. Choose with --{role}-column.")
    return signals.samples.ravel(), signals.rate


def _scale(problem: SystemIdentification) -> Scale:
    """The scale of the recording, or of a typical stretch of Gaussian input."""
    taps, recording = problem.taps, problem.recording
    output = np.sqrt([problem._output_power()])
    if recording is not None:
        return measure(recording[:, None], output, taps)
    # Coloured input comes in bursts along R's strongest eigenvector, whose power is at most this.
    strongest = min(2 * float(np.abs(problem._autocorrelation(taps)).sum()) - 1, taps)
    peak = max(3.0 * taps, 12 * strongest)
    return Scale(taps, 1, 1.0, float(output[0] ** 2), peak_energy=peak)


def _report(study: Study, options: argparse.Namespace) -> None:
    print(study.summary(), flush=True)
    if options.save:
        save(options.save, study)
    if options.csv:
        write_csv(options.csv, study)
    figure = new_figure()
    plot.learning_curves(study, options.curve, theory=not options.no_theory, ax=figure.subplots())
    save_figure(figure, options.output)
    note(f"saved {', '.join(filter(None, [options.output, options.csv, options.save]))}")
