"""The options of ``jaxasp compare`` that describe its problem."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from jaxasp._cli.messages import FLAGS, note
from jaxasp._cli.pair import AddOption, dialect_of
from jaxasp._core.fields import is_vector
from jaxasp._files.reading.kinds import open_recording
from jaxasp._files.reading.recording import check_fits
from jaxasp._files.reading.time.timed import take
from jaxasp._filters.contract.scale import Scale, measure
from jaxasp._recordings import limits
from jaxasp._studies.grid import Grid, Points, grid
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.cancellation import NoiseCancellation
from jaxasp._studies.problems.equalization import ChannelEqualization
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.plants import Plant
from jaxasp._studies.problems.prediction import LinearPrediction
from jaxasp._studies.replay import replay
from jaxasp.theory import NoTheory
from jaxasp.theory._setting import autocorrelation, check_input

_KINDS: dict[str, type] = {
    "identification": SystemIdentification,
    "equalization": ChannelEqualization,
    "prediction": LinearPrediction,
    "cancellation": NoiseCancellation,
}
# Each of these flags sets the problem's field of its name.
_FIELDS = (
    "taps snr_db plant_taps nonzero drift switch_at ar regressors impulse_rate channel symbols"
)
_FIELDS += " delay horizon path frequency initial_weights"


def configure(add: AddOption) -> None:
    numbers: Any = {"type": float, "nargs": "+", "metavar": "C"}
    add("--problem", choices=list(_KINDS), default="identification", help="(default: the first)")
    add("--plant", metavar="FILE", help="an impulse response (default: random for each trial)")
    add("--plant-column", metavar="COL", help="its column or channel: a name or a number from 1")
    add("--plant-taps", type=int, metavar="N", help="length of a random plant")
    add("--plant-model", metavar="SPEC", help="settings of asp.Plant, as in decay=20:shift=8")
    add("--nonzero", type=int, metavar="N", help="nonzero taps of a sparse random plant")
    add("--drift", type=float, metavar="VAR", help="variance that each tap gains in a step")
    add("--switch-at", type=int, nargs="+", metavar="STEP", help="steps at which the plant changes")
    add("--input", metavar="FILE", help="a recording, such as a WAV file, to cut trials from")
    add("--input-column", metavar="COL", help="likewise")
    add("--input-model", metavar="SPEC", help="an asp.Input, as in binary:power=4:ma=1,0.5")
    add("--ar", **numbers, help="colour the input, as in --ar 0.9")
    add("--complex", action="store_true", help="complex input, plant and noise")
    add("--regressors", choices=["delay", "independent"], help="(default: delay)")
    add("--snr-db", type=float, metavar="DB", help="(default: 30; -10 for cancellation)")
    add("--noise", metavar="SPEC", help="an asp.Noise, as in laplacian or stable:alpha=1.4")
    add("--impulse-rate", type=float, metavar="P", help="chance of a noise impulse, 30 dB up")
    add("--initial-weights", **numbers, help="where the filters start (default: zeros)")
    add("--channel", **numbers, help="for equalization: its impulse response")
    add("--symbols", metavar="NAME", help="for equalization: bpsk, 4-pam, qpsk or 16-qam")
    add("--delay", type=int, metavar="N", help="for equalization: of the desired symbols")
    add("--horizon", type=int, metavar="N", help="for prediction: how many steps ahead")
    add("--path", **numbers, help="for cancellation: from the reference to the signal")
    add("--frequency", type=float, metavar="F", help="for cancellation: the tone's cycles a sample")
    words = "a grid of problems, as in --sweep snr_db=10,20 noise.alpha=1.2,1.6"
    add("--sweep", nargs="+", action="extend", default=[], metavar="NAME=V,V", help=words)


def build(options: argparse.Namespace) -> Problem | Grid:
    """The problem, or a grid of them."""
    swept = dict(_setting(text) for text in options.sweep)
    for taps in (options.taps, options.plant_taps, *swept.get("taps", ())):
        limits.check_taps("fdaf", 1 if taps is None else taps, FLAGS)  # the highest limit
    kind, given = (
        _KINDS[options.problem],
        {name: getattr(options, name) for name in _FIELDS.split()},
    )
    plant, recording = _plant_and_input(options)
    is_unsized = options.taps is None and plant is None and options.plant_taps is None
    given |= {"noise": _described(Noise, options.noise), "recording": recording}
    given |= {"input": _described(Input, options.input_model)}
    given["plant"] = _described(Plant, options.plant_model, response=plant) or plant
    if kind is SystemIdentification or options.complex:
        given["dtype"] = "complex64" if options.complex else "float32"
    if kind is SystemIdentification and is_unsized:
        given["taps"] = 5
    given = {name: value for name, value in given.items() if value is not None}
    if foreign := given.keys() - {field.name for field in dataclasses.fields(kind)}:
        flags = {"recording": "input", "input": "input-model", "dtype": "complex"}
        flag = flags.get(name := min(foreign), name.replace("_", "-"))
        raise ValueError(f"--{flag} does not apply to --problem {options.problem}.")
    return grid(kind(**given), **swept) if swept else kind(**given)


def _setting(text: str) -> tuple[str, list[Any]]:
    def value(word: str) -> float | str:
        for kind in (int, float):
            try:
                return kind(word)
            except ValueError:
                continue
        return {"true": True, "false": False}.get(word.lower(), word)

    name, _, values = text.partition("=")
    if not (name and values):
        raise ValueError(f"Cannot read the setting {text!r}. Write NAME=VALUE, or NAME=V,V.")
    return name.replace("-", "_"), [*map(value, values.split(","))]


def _described(kind: Any, spec: str | None, **given: Any) -> Any:
    """The object of ``[DISTRIBUTION][:SETTING=VALUE...]``."""
    if spec is None:
        return None
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    for part in spec.split(":"):
        name, values = _setting(part if "=" in part or kind is Plant else f"distribution={part}")
        if name not in fields:
            raise ValueError(
                f"{kind.__name__} has no setting {name!r}. It has: {', '.join(fields)}."
            )
        given[name] = values if is_vector(fields[name]) or len(values) > 1 else values[0]
    return kind(**given)


def _plant_and_input(options: argparse.Namespace) -> tuple[np.ndarray | None, np.ndarray | None]:
    (plant, plant_rate, is_sure), (recording, rate, is_sure_too) = (
        _one_signal(options, role) for role in ("plant", "input")
    )
    if plant_rate and rate and plant_rate != rate:
        clash = f"{options.plant} is at {plant_rate:g} Hz but {options.input} is at {rate:g} Hz."
        if is_sure and is_sure_too:
            raise ValueError(f"{clash} Resample one of them.")
        note(f"warning: {clash} Their samples are used as they are.")
    return plant, recording


def _one_signal(
    options: argparse.Namespace, role: str
) -> tuple[np.ndarray | None, float | None, bool]:
    """The samples, the rate, and whether the file is sure of that. A single row is a signal too."""
    path, column = getattr(options, role), getattr(options, f"{role}_column")
    if path is None:
        return None, None, False
    file = open_recording(path, dialect_of(options))
    columns = file.only_signals() if column is None else file.find([column])
    source, rate = take(file, columns, (), options.resample)
    if source.width > 1 and source.length > 1:
        raise ValueError(
            f"{path} has {source.width} columns or channels. Choose with --{role}-column."
        )
    check_fits(path, 8 * source.length * source.width)
    return source.read(0, source.length).ravel(), rate, file.is_rate_firm


def inputs(problems: Problem | Grid) -> list[Problem | np.ndarray]:
    """Each input of a grid once: as its problem if the theory knows it, or else as samples."""
    found, points = {}, [*Points(problems)]
    for problem in points + [_as_gaussian(x) for x in points if _is_nearly_gaussian(x)]:
        try:
            check_input(problem)
            found[autocorrelation(problem, problem.taps).tobytes()] = problem
        except NoTheory:
            samples = _typical_input(problem)
            found[samples.tobytes()] = samples
    return [*found.values()]


def _is_nearly_gaussian(problem: Problem) -> bool:
    """Feedback sums many innovations, and makes bursts too rare for a sample to show."""
    return isinstance(problem, SystemIdentification) and problem._derived.source.ar is not None


def _as_gaussian(problem: SystemIdentification) -> SystemIdentification:
    power = (problem._input.power or 1) * problem._input.channels
    source = Input(power=power, ar=problem._derived.source.ar, ma=problem._input.ma)
    return SystemIdentification(problem.taps, input=source, regressors=problem.regressors)


def _typical_input(problem: Any) -> Any:
    """A stretch of a problem's input, ``(T, channels)``; None if the theory knows its like."""
    if isinstance(problem, SystemIdentification) and problem.input is None:
        return None
    if getattr(problem, "regressors", "delay") != "delay":
        problem = problem.replace(regressors="delay")
    if getattr(problem, "recording", None) is not None:
        return problem.recording[:, None]
    steps = max(4096, 8 * problem.taps)
    return np.asarray(replay(problem, 0, steps=steps).input).reshape(steps, -1)


def scale(problem: Any) -> Scale:
    """The scale of the recording, or of a typical stretch of the input."""
    taps, samples = problem.taps, _typical_input(problem)
    if not isinstance(problem, SystemIdentification):
        return measure(samples, np.asarray(replay(problem, 0, steps=4096).desired), taps)
    output = np.sqrt([problem._output_power(problem._derived.source)])
    if problem.recording is not None or samples is not None:
        return measure(problem.recording[:, None] if samples is None else samples, output, taps)
    # Coloured input comes in bursts along R's strongest eigenvector, whose power is at most this.
    strongest = min(2 * float(np.abs(problem._autocorrelation(taps)).sum()) - 1, taps)
    peak = max(3.0 * taps, 12 * strongest)
    return Scale(taps, 1, 1.0, float(output[0] ** 2), peak_energy=peak)
