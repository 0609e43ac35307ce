"""Remove from a signal whatever a reference explains, such as echo from a microphone."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxasp._cli import delay, fitting, limits, writers
from jaxasp._cli.messages import note, progress_bar, ratio_db, show_db
from jaxasp._cli.outputs import check_outputs
from jaxasp._cli.pair import Pair, add_columns, open_pair
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.drivers.run import adapt
from jaxasp._filters.frequency_domain.echo import EchoCanceller
from jaxasp._filters.least_squares.rls import RLS

_CHUNK = 2**16
_SHORT = 128  # up to this many weights RLS is affordable, and learns from far fewer samples


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="REFERENCE", help="what the loudspeaker played, or a file of both signals")
    add("second", nargs="?", metavar="MICROPHONE", help="the signal to clean")
    add_columns(parser, ["--input", "--reference"], ["--desired", "--microphone"])
    add = fitting.add_filter_options(
        parser, "0.256 s of audio, else 16", "echo, or rls for a short filter"
    )
    add("--delay", type=int, metavar="N", help="delay the reference by N samples (default: found)")
    add("--max-delay", type=int, metavar="N", help="samples to search either way (default: 2 s)")

    add = parser.add_argument_group("output").add_argument
    kinds = ", ".join(writers.AUDIO + writers.TABLES)
    add("-o", "--output", required=True, metavar="FILE", help=f"the cleaned signal: {kinds}")
    add("--float", action="store_true", help="write floating-point WAV, which cannot clip")
    add("--json", action="store_true", help="print the report as JSON")


def run(options: argparse.Namespace) -> int:
    check_outputs([options.output], inputs=[options.file, options.second])
    writers.check_suffix(
        options.output, (".wav",) if options.float else writers.AUDIO + writers.TABLES
    )
    pair = open_pair(options.file, options.second, options)
    length, (spec, taps) = pair.desired.length, _choose(pair, options)
    limits.check_taps(spec, taps, pair.inputs.width)
    limits.mention_if_slow(spec, taps * pair.inputs.width, length)
    if (extra := pair.inputs.length - length) != 0:
        action = "the rest is trimmed" if extra > 0 else "it is taken as silent from there"
        note(f"the reference has {length + extra} samples and the signal {length}; {action}")

    with jax.enable_x64(True), _writer(pair, options) as write, progress_bar(length) as bar:
        algorithm = _filter(spec, taps, pair, options)
        echo = _find_echo(pair, taps, options)
        shift = delay.shift_for(echo, taps) if options.delay is None else options.delay
        totals, done, missing = np.zeros((2, 2)), 0, 0
        for before, after in _stream(algorithm, spec, taps, pair, shift, options.delay is None):
            write(after)
            for row, first in enumerate([0, max(length // 2 - done, 0)]):
                totals[row] += fitting.energy(before[first:]), fitting.energy(after[first:])
            done, missing = done + len(after), missing + int(np.isnan(before).sum())
            bar.update(len(after))

    fitting.mention_missing(missing, length * pair.desired.width)
    report = {
        "reduction_db": ratio_db(*totals[0]),
        "second_half_db": ratio_db(*totals[1]),
        "delay": echo and echo.peak,
        "shift": shift,
        "algorithm": spec,
        "taps": taps,
        "rate": pair.rate,
        "samples": length,
        "missing": missing,
    }
    print(json.dumps(report) if options.json else _summary(report), flush=True)
    if totals[0, 1] > 1.25 * totals[0, 0]:
        note("warning: the output is louder than the signal was. Check the reference and --taps")
    note(f"saved {options.output}")
    return 0


def _choose(pair: Pair, options: argparse.Namespace) -> tuple[str, int]:
    """The filter's name and its taps."""
    audio_rate, taps = pair.rate if pair.rate and pair.rate >= 4000 else 0, options.taps
    if taps is None:
        taps = round(0.256 * audio_rate) or 16
    if taps * pair.inputs.width <= _SHORT and not (audio_rate and taps >= 64):
        return options.algorithm or "rls", taps
    return options.algorithm or ("fd-kalman" if _is_complex(pair) else "echo"), taps


def _is_complex(pair: Pair) -> bool:
    return any(np.iscomplexobj(source.read(0, 1)) for source in (pair.inputs, pair.desired))


def _writer(pair: Pair, options: argparse.Namespace) -> Any:
    path, source = options.output, pair.desired
    if Path(path).suffix.lower() in writers.TABLES:
        return writers.table_writer(path, pair.desired_names, source.length)
    subtype = None if options.float else pair.audio_format
    return writers.audio_writer(path, pair.rate, source.width, source.length, subtype)


def _filter(spec: str, taps: int, pair: Pair, options: argparse.Namespace) -> Filter:
    """The filter, with defaults from the loudest stretch of the reference."""
    length = min(pair.inputs.length, pair.desired.length)
    spans = [(start, min(start + _CHUNK, length)) for start in range(0, length, _CHUNK)]

    def loudness(span: tuple[int, int]) -> tuple[bool, float]:
        return not np.isnan(pair.desired.read(*span)).all(), fitting.energy(pair.inputs.read(*span))

    span = max(spans, key=loudness)
    u, d = pair.inputs.read(*span), pair.desired.read(*span)
    if not u.any():
        note("warning: the reference is silent, so there is nothing to remove")
        u = np.ones_like(u)
    algorithm = fitting.build(spec, u, d, taps, options)
    if isinstance(algorithm, EchoCanceller) and pair.rate and "block_size" not in spec:
        block = 2 ** int(np.clip(np.round(np.log2(0.016 * pair.rate)), 5, 12))
        return algorithm.replace(block_size=min(block, 2 ** taps.bit_length()))
    if options.algorithm is None and isinstance(algorithm, RLS):
        # Unlike a fit, a canceller must track, and its first outputs must not overshoot.
        memory, power = max(200 * taps * u.shape[1], 4000), fitting.energy(u) / u.size
        return RLS(options.forgetting or 1 - 1 / memory, options.regularization or power)
    return algorithm


def _find_echo(pair: Pair, taps: int, options: argparse.Namespace) -> delay.Echo | None:
    if options.delay is not None:
        return None
    reach = options.max_delay
    if reach is None:
        reach = min(int(2 * (pair.rate or 16_000)), pair.desired.length // 2, 2**19)
    if not 0 <= reach <= 2**21:
        raise ValueError(f"--max-delay must be from 0 to {2**21}, got {reach}. Or give --delay.")
    echo = delay.find_echo(pair.inputs, pair.desired, reach, taps) if reach else None
    if echo is None and reach:
        note(f"found no clear delay within {reach} samples, so none is applied; see --delay")
    return echo


def _stream(
    algorithm: Filter, spec: str, taps: int, pair: Pair, shift: int, follow: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each chunk of the signal, before and after. Every channel has a filter of its own."""
    length, channels = pair.desired.length, range(pair.desired.width)
    is_echo, size = isinstance(algorithm, EchoCanceller), min(_CHUNK, length)
    single = is_echo and pair.audio_format is not None and not _is_complex(pair)
    dtype = np.float32 if single else complex if _is_complex(pair) else float
    states: list[Any] = [None for _ in channels]
    shifts, energies = [shift for _ in channels], np.zeros(2)
    watches = [delay.DriftWatch() for _ in channels]
    for start in range(0, length, size):
        stop = start + size  # the last chunk is padded, which saves a compilation
        before = pair.desired.read(start, stop)
        after = np.empty(before.shape, dtype if not single else float)
        for i in channels:
            u = pair.inputs.read(start - shifts[i], stop - shifts[i]).astype(dtype)
            fit = adapt(algorithm, u, before[:, i].astype(dtype), taps, state=states[i])
            states[i], after[:, i] = fit.state, before[:, i] - np.asarray(fit.output)
            energies += [fitting.energy(x[: length - start, i]) for x in (before, after)]
            if failure := fitting.divergence(fit, *(energies * (stop >= length))):
                raise ValueError(f"{spec} {failure}")
            if is_echo and follow and (by := watches[i].excess(fit.state)):
                shifts[i] += by
                past = pair.inputs.read(stop - shifts[i] - len(fit.state.past), stop - shifts[i])
                states[i] = delay.moved(fit.state, by, past.astype(dtype))
        yield before[: length - start], after[: length - start]


def _summary(report: dict[str, Any]) -> str:
    lines = {"filter": f"{report['algorithm']}, {report['taps']} taps"}
    if (lag := report["delay"]) is not None:
        time = f" ({1000 * lag / report['rate']:.1f} ms)" if report["rate"] else ""
        lines["delay"] = f"{lag} samples{time}"
    whole, half = show_db(report["reduction_db"]), show_db(report["second_half_db"])
    lines["reduction"] = f"{whole} overall, {half} over the second half"
    return "\n".join(f"{name:11}{value}" for name, value in lines.items())
