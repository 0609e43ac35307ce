"""``jaxasp compare``: its options, and what it prints and writes."""

import argparse
import contextlib
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxasp import metrics, plot
from jaxasp._cli import algorithms, problems
from jaxasp._cli.messages import FLAGS, note
from jaxasp._cli.outputs import check_outputs, new_figure, save_figure
from jaxasp._cli.pair import add_dialect
from jaxasp._core.checks import check_choice
from jaxasp._execution.report import listening
from jaxasp._execution.scheduling.memory import TooLarge
from jaxasp._files.store import save
from jaxasp._files.tables import summary_format, write_csv, write_summary
from jaxasp._filters.contract.base import Filter
from jaxasp._recordings import limits, specs
from jaxasp._recordings.stability import made_safe, unstable_steps
from jaxasp._studies.grid import Grid, Points, base_of, grid
from jaxasp._studies.monte_carlo import StudyInterrupted, monte_carlo
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.results.curves import FIGURES
from jaxasp._studies.results.study import Study
from jaxasp._studies.results.tables import OTHERS
from jaxasp._studies.sums.names import RECORDS
from jaxasp._tuning.match import match

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METRICS = {
    "ser": metrics.symbol_error_rate,
    "isi": metrics.residual_isi,
    "erle": metrics.echo_return_loss_enhancement,
}
_MAX_POINTS = 10**6  # on one learning curve


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("filters").add_argument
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
    algorithms.add_shortcuts(add)

    problems.configure(parser.add_argument_group("problem").add_argument)
    add_dialect(parser.add_argument_group("reading").add_argument)

    add = parser.add_argument_group("study").add_argument
    add("--trials", type=int, metavar="N", help="(default: 4096; 256 above 32 taps)")
    add("--steps", type=int, metavar="N", help="(default: 100 for each tap, from 500 to 10000)")
    add("--seed", type=int, default=0, metavar="N")
    add("--every", type=int, default=1, metavar="N", help="keep every N-th step of the curves")
    add("--checkpoint", metavar="FILE", help="resume from this file, and save progress to it")
    words = (
        "first set each filter so that --curve settles at this many dB, or at this filter's level"
    )
    add("--match", metavar="LEVEL", help=words)
    add(
        "--diverge-db",
        type=float,
        metavar="DB",
        help="an error that counts as diverged (default: 120)",
    )
    several: Any = {"nargs": "+", "action": "extend", "default": []}
    add("--record", choices=RECORDS[3:], **several, help="curves to keep besides the usual three")
    words = "symbol error rate, intersymbol interference, echo return loss enhancement"
    add("--metric", choices=list(_METRICS), **several, help=words)
    add("--quantiles", action="store_true", help="keep the quantiles of the trials, for --save")
    add("--per-trial", action="store_true", help="keep each trial's steady values, for error bars")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", default="compare.png", metavar="FILE", help="(default: compare.png)")
    add("--curve", choices=[*RECORDS[:-1], *_METRICS], default="mse", help="the curve to plot")
    add("--plot", choices=["curves", "percentiles", "weights"], default="curves")
    add("--against", metavar="SETTING", help="plot the steady state against a swept setting")
    add("--for-print", action="store_true", help="one column wide and in greyscale; try -o x.pdf")
    add("--summary", metavar="FILE", help="write the summary as .csv, .md, .tex or .txt")
    add("--columns", nargs="+", metavar="NAME", help="of the summary, as in msd multiplications")
    add("--no-theory", action="store_true", help="leave the predictions out of the plot")
    add("--csv", metavar="FILE", help="write the curves as a table")
    add("--save", metavar="FILE", help="save the study, for asp.load")
    add("--explain", action="store_true", help="say which form each filter ran in, and why")


def run(options: argparse.Namespace) -> int:
    outputs = [options.output, options.csv, options.summary, options.save, options.checkpoint]
    check_outputs(outputs, inputs=[options.plant, options.input], figure=options.output)
    if options.summary:
        summary_format(options.summary)
    whole = problems.build(options)
    # The defaults suit the longest filter of a sweep, whose steps must be the smallest.
    problem = max((point for point, _ in Points(whole).kinds()), key=lambda point: point.taps)
    chosen = options.algorithm or ["lms", "nlms", "ap", "rls" if problem.taps <= 256 else "fdaf"]
    for spec in chosen:
        limits.check_taps(spec, problem.taps, FLAGS)
    sources = problems.inputs(whole)
    scale = made_safe(problems.scale(problem), sources)
    filters = specs.build(chosen, scale, algorithms.shortcuts(options), grid)
    _check_plot(options, filters, whole)
    bases = {name: base_of(x) for name, x in filters.items()}
    for warning in unstable_steps(bases, sources, problem.taps):
        note(f"warning: {warning}")
    steps = min(max(100 * problem.taps, 500), 10_000)
    if (recording := getattr(problem, "recording", None)) is not None:
        steps = max(1, min(steps, len(recording) // 2))
    steps = steps if options.steps is None else options.steps
    _check_points(steps, options.every)
    trials = 4096 if problem.taps <= 32 else 256
    trials = trials if options.trials is None else options.trials
    keeping = {"every": options.every, "checkpoint": options.checkpoint} | _records(options)
    known = [*keeping["record"], *keeping["metrics"], *FIGURES, *OTHERS]
    for column in options.columns or ():
        check_choice("each of --columns", column, known)
    if options.match is not None:
        filters = _matched(filters, whole, trials, steps, options)
    try:
        with listening() as forms:
            study = monte_carlo(filters, whole, trials, steps, options.seed, **keeping)
    except StudyInterrupted as stopped:
        _report(stopped.study, options)
        raise
    except TooLarge as refusal:  # in the words of flags
        flags = str(refusal).replace("every=", "--every ")
        raise TooLarge(re.sub(r"; or record less[^;.]*", "", flags)) from None
    _report(study, options)
    for form in forms if options.explain else ():
        note(str(form))
    return 0


def _matched(
    filters: dict[str, Any], problem: Any, trials: int, steps: int, options: argparse.Namespace
) -> dict[str, Any]:
    if any(Points(x).shape for x in (problem, *filters.values())):
        raise ValueError("--match needs single filters on one problem. Leave out the sweeps.")
    try:
        level: dict[str, Any] = {"level_db": float(options.match)}
    except ValueError:
        kinds = [name.lower().split()[0] for name in filters]  # a label goes on with its settings
        names = {
            kind if kinds.count(kind) == 1 and " " not in options.match else name.lower(): name
            for kind, name in zip(kinds, filters, strict=True)
        }
        check_choice("--match, unless it is a number,", options.match.lower(), names)
        level = {"like": names[options.match.lower()]}
    sizes = {"trials": trials, "steps": steps, "seed": options.seed}
    matched = match(filters, problem, options.curve, metrics=_METRICS, **level, **sizes)
    print(f"{matched}\n", flush=True)
    return dict(matched)


def _check_points(steps: int, every: int) -> None:
    if every > 0 and steps // every > _MAX_POINTS:
        raise ValueError(
            f"{steps:,} steps pass the limit of {_MAX_POINTS:,} points on a curve. "
            f"Thin them with --every {-(-steps // _MAX_POINTS)}."
        )


def _records(options: argparse.Namespace) -> dict[str, Any]:
    """What the study must keep for the plot and the files."""
    if options.curve in _METRICS and options.curve not in options.metric:
        options.metric.append(options.curve)
    extra = {options.curve, *options.record, "mean_weights" * (options.plot == "weights")}
    return {
        "record": [name for name in RECORDS if name in RECORDS[:3] or name in extra],
        "metrics": {name: _METRICS[name] for name in options.metric},
        "quantiles": options.quantiles or options.plot == "percentiles",
        "per_trial": options.per_trial,
        "diverge_db": options.diverge_db,
    }


def _check_plot(
    options: argparse.Namespace, filters: Mapping[str, Filter | Grid], problem: Problem | Grid
) -> None:
    points = [Points(problem), *map(Points, filters.values())]
    if options.against is not None:
        if not (swept := [name for grid in points for name in grid.settings]):
            raise ValueError(
                "--against needs a sweep, as in --sweep snr_db=10,20 or -a lms:step_size=0.01,0.1."
            )
        check_choice("--against", options.against, dict.fromkeys(swept))
        if options.plot != "curves":
            raise ValueError("--against and --plot each choose the plot. Give one.")
    if options.plot == "weights" and len(points[0]) * sum(map(len, points[1:])) > 1:
        raise ValueError("--plot weights shows one filter. Choose it with --algorithm.")
    if options.problem != "equalization" and {"ser", "isi"} & {options.curve, *options.metric}:
        raise ValueError("ser and isi are for an equaliser. Add --problem equalization.")
    if options.plot == "percentiles" and options.curve == "erle":
        raise ValueError("erle is a ratio of means, which has no percentiles.")


def _report(study: Study, options: argparse.Namespace) -> None:
    if options.save:
        save(options.save, study)
    if options.csv:
        write_csv(options.csv, study)
    print(study.summary("text", options.columns), flush=True)
    if options.summary:
        write_summary(options.summary, study, options.columns)
    with plot.for_print() if options.for_print else contextlib.nullcontext():
        figure = new_figure(3.5, 2.6) if options.for_print else new_figure()
        _draw(study, options, figure.subplots())
        save_figure(figure, options.output, 300 if options.for_print else 130)
    written = options.output, options.csv, options.summary, options.save
    note(f"saved {', '.join(filter(None, written))}")


def _draw(study: Study, options: argparse.Namespace, ax: "Axes") -> None:
    if options.against is not None:
        plot.sweep(study, options.against, options.curve, theory=not options.no_theory, ax=ax)
    elif options.plot == "percentiles":
        plot.percentiles(study, options.curve, ax=ax)
    elif options.plot == "weights":
        plot.mean_weights(next(study._points())[-1], ax=ax)
    else:
        plot.learning_curves(study, options.curve, theory=not options.no_theory, ax=ax)
