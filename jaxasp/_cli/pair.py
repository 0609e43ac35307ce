"""The input and the desired signal of a command, from one file or two."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxasp._cli.messages import note
from jaxasp._cli.times import mention_starts, mention_time
from jaxasp._files.reading.dialect import Dialect
from jaxasp._files.reading.kinds import open_recording
from jaxasp._files.reading.recording import Recording, Source
from jaxasp._files.reading.resampling import resampled
from jaxasp._files.reading.time.timed import Timed, in_step, take
from jaxasp._recordings.pair import Pair

AddOption = Callable[..., argparse.Action]  # a group's add_argument
_SAME_RATE = 2e-3  # rates from two columns of times may differ by this share through jitter alone


def add_columns(parser: argparse.ArgumentParser, inputs: list[str], desired: list[str]) -> None:
    """The options that choose columns, under these flags, and that describe a table."""
    add = parser.add_argument_group("reading").add_argument
    many: Any = {"nargs": "+", "action": "extend", "metavar": "COL"}
    add(*inputs, dest="input", help="columns or channels: names, numbers from 1, or 7-9", **many)
    add(*desired, dest="desired", help="likewise; an empty cell is a missing sample", **many)
    add("--rate", type=float, metavar="HZ", help="the sample rate, if the file states none")
    add_dialect(add)


def add_dialect(add: AddOption) -> None:
    """The options that describe a file, named as the fields of ``Dialect``, and ``--resample``."""
    add("--resample", action="store_true", help="space the rows evenly, by a column of times")
    add("--delimiter", metavar="CHAR", help="of a table; also tab or space (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")
    add("--skip-rows", type=int, default=0, metavar="N", help="lines to pass over at the top")
    add("--sheet", metavar="NAME", help="of a workbook (default: the one with most numbers)")
    add("--dtype", metavar="TYPE", help="of raw samples, such as int16, float32 or ci16")
    add("--channels", type=int, default=1, metavar="N", help="interleaved in raw samples")


def dialect_of(options: argparse.Namespace) -> Dialect:
    return Dialect(*(getattr(options, name) for name in Dialect._fields))


def open_pair(first: str, second: str | None, options: argparse.Namespace) -> Pair:
    stated = options.rate
    if stated is not None and not 0 < stated < np.inf:
        raise ValueError(f"--rate must be above 0, got {stated:g}.")
    near = far = open_recording(first, dialect_of(options))
    if second is None:
        inputs, desired = _columns_of_one(far, options)
        far.skip_empty_ends(inputs)  # two files would then be out of step
    else:
        near = open_recording(second, dialect_of(options))
        inputs = _columns(far, options.input, "--input")
        desired = _columns(near, options.desired, "--desired")
    if len(set(inputs)) < len(inputs):
        raise ValueError(f"--input names a {far.unit} twice. Give each once.")
    names = [far.label(i) for i in inputs], [near.label(i) for i in desired]
    if second is not None and names[0] == names[1]:  # as with "channel 1" of both
        names[0][:] = [f"{name} of {Path(first).name}" for name in names[0]]

    (u, far_rate), (d, rate) = _taken(far, inputs, near, desired, options)
    far_rate, rate = _rates(far, far_rate, near, rate, stated)
    if far_rate and rate and far_rate != rate:
        one, other = (far.path, near.path) if second else (names[0][0], names[1][0])
        note(f"resampling {one} from {far_rate:g} Hz to the {rate:g} Hz of {other}")
        u = resampled(u, rate / far_rate)
    elif bool(far_rate) != bool(rate):
        rate, kind = rate or far_rate, "file" if second else "signal"
        note(f"only one {kind} states a rate; taking both to be at {rate:g} Hz")
    may_be_sound = bool(stated) or near.is_rate_firm or far.is_rate_firm
    return Pair(u, d, *names, rate, near.audio_format, may_be_sound)


def _taken(
    far: Recording,
    inputs: list[int],
    near: Recording,
    desired: list[int],
    options: argparse.Namespace,
) -> tuple[Timed, Timed]:
    resample = options.resample and (options.rate or True)
    if near is far and all(in_step(far, inputs[0], i) for i in inputs + desired):
        mention_time(far, inputs + desired, options.rate)
        both, rate = take(far, inputs + desired, desired, resample)
        u = Timed(_part(both, slice(len(inputs))), rate)
        d = Timed(_part(both, slice(len(inputs), None)), rate)
    else:
        mention_time(far, inputs, options.rate)
        mention_time(near, desired, options.rate)
        mention_starts(far, inputs[0], near, desired[0])
        u, d = take(far, inputs, (), resample), take(near, desired, desired, resample)
    if resample and near.clocks:
        note(f"resampled to {d.source.length} rows" + (f" at {d.rate:g} Hz" if d.rate else ""))
    return u, d


def _rates(
    far: Recording,
    far_rate: float | None,
    near: Recording,
    rate: float | None,
    stated: float | None,
) -> tuple[float | None, float | None]:
    """What the user states overrules a rate that was only worked out."""
    if stated and far_rate and rate and near.is_rate_firm and stated != rate:
        raise ValueError(f"{near.path} is at {rate:g} Hz, not {stated:g}. Leave out --rate.")
    far_rate = far_rate if far_rate and (far.is_rate_firm or not stated) else stated
    rate = rate if rate and (near.is_rate_firm or not stated) else stated
    is_rough = not (far.is_rate_firm and near.is_rate_firm)
    if is_rough and far_rate and rate and abs(far_rate / rate - 1) < _SAME_RATE:
        return rate, rate
    return far_rate, rate


def _columns_of_one(file: Recording, options: argparse.Namespace) -> tuple[list[int], list[int]]:
    inputs, desired = file.find(options.input or []), file.find(options.desired or [])
    if not (inputs and desired):
        rest = [i for i in file.signals if i not in inputs + desired]
        if len(rest) != (not inputs) + (not desired):
            remedy = "Choose with --input and --desired"
            if len(file.signals) == 1:
                remedy = "Give a second file, with the desired signal"
                remedy += "; or, to use that as one, --input and --desired" * bool(file.clocks)
            raise ValueError(f"Which signals of {file.path}? {_listing(file)} {remedy}.")
        inputs, desired = inputs or rest[:1], desired or rest[-1:]
        note(f"the input is {file.describe(inputs[0])}, the desired {file.describe(desired[0])}")
    if shared := set(inputs) & set(desired):
        raise ValueError(
            f"{file.path}: {file.describe(shared.pop())} is both an input and the desired signal. "
            f"Choose different {file.unit}s."
        )
    return inputs, desired


def _columns(file: Recording, chosen: list[str] | None, flag: str) -> list[int]:
    """All the channels of audio; but a table's columns may be signals of any kinds."""
    if chosen:
        return file.find(chosen)
    if len(file.signals) != 1 and file.unit != "channel":
        raise ValueError(f"Which signal of {file.path}? {_listing(file)} Choose with {flag}.")
    return file.signals


def _listing(file: Recording) -> str:
    if not file.clocks:
        return file.listing()
    clocks = " and ".join(map(file.describe, file.clocks))
    return f"{file.listing()} Time or rows are counted by {clocks}, which is no signal."


def _part(source: Source, columns: slice) -> Source:
    width = len(range(source.width)[columns])
    return Source(source.length, width, lambda start, stop: source.fetch(start, stop)[:, columns])
