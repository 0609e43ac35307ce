"""The input and the desired signal of a command, from one file or two."""

import argparse
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from jaxasp._cli.messages import note
from jaxasp._files.reading.recording import Recording, Source
from jaxasp._files.reading.table import Dialect
from jaxasp._files.signals import open_recording
from jaxasp._recordings.pair import Pair


def add_columns(parser: Any, inputs: list[str], desired: list[str]) -> None:
    """The options that choose columns, under these flags, and that describe a table."""
    add = parser.add_argument_group("reading").add_argument
    many: Any = {"nargs": "+", "action": "extend", "metavar": "COL"}
    add(*inputs, dest="input", help="columns or channels: names, numbers from 1, or 7-9", **many)
    add(*desired, dest="desired", help="likewise; an empty cell is a missing sample", **many)
    add("--rate", type=float, metavar="HZ", help="the sample rate, if the file states none")
    add_dialect(add)


def add_dialect(add: Any) -> None:
    """The options that describe a table, named as the fields of ``Dialect``."""
    add("--delimiter", metavar="CHAR", help="of a table; also tab or space (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")
    add("--skip-rows", type=int, default=0, metavar="N", help="lines to pass over at the top")


def open_pair(first: str, second: str | None, options: argparse.Namespace) -> Pair:
    dialect = Dialect(*(getattr(options, name) for name in Dialect._fields))
    near = far = open_recording(first, dialect)
    if second is None:
        inputs, desired = _columns_of_one(far, options)
        both = far.source(inputs + desired, missing=desired)
        u, d = _part(both, slice(len(inputs))), _part(both, slice(len(inputs), None))
    else:
        near = open_recording(second, dialect)
        inputs = _columns(far, options.input, "--input")
        desired = _columns(near, options.desired, "--desired")
        u, d = far.source(inputs), near.source(desired, missing=desired)
    if len(set(inputs)) < len(inputs):
        raise ValueError(f"--input names a {far.unit} twice. Give each once.")

    stated = options.rate
    if stated is not None and not 0 < stated < np.inf:
        raise ValueError(f"--rate must be above 0, got {stated:g}.")
    if stated and far.rate and near.rate and stated != near.rate:
        raise ValueError(f"{near.path} is at {near.rate:g} Hz, not {stated:g}. Leave out --rate.")
    far_rate, rate = far.rate or stated, near.rate or stated
    if far_rate and rate and far_rate != rate:
        note(f"resampling {far.path} from {far_rate:g} Hz to the {rate:g} Hz of {near.path}")
        u = resampled(u, rate / far_rate)
    elif bool(far_rate) != bool(rate):
        rate = rate or far_rate
        note(f"only one file states a rate; taking both to be at {rate:g} Hz")
    names = [far.label(i) for i in inputs], [near.label(i) for i in desired]
    if second is not None and names[0] == names[1]:  # as with "channel 1" of both
        names[0][:] = [f"{name} of {Path(first).name}" for name in names[0]]
    return Pair(u, d, *names, rate, near.audio_format)


def _columns_of_one(file: Recording, options: argparse.Namespace) -> tuple[list[int], list[int]]:
    inputs, desired = file.find(options.input or []), file.find(options.desired or [])
    if not (inputs and desired):
        rest = [i for i in file.numeric if i not in inputs + desired]
        if len(rest) != (not inputs) + (not desired):
            remedy = "Choose with --input and --desired"
            if len(file.numeric) == 1:
                remedy = "Give a second file, with the desired signal"
            raise ValueError(f"Which signals of {file.path}? {file.listing()} {remedy}.")
        inputs, desired = inputs or rest[:1], desired or rest[-1:]
        note(f"the input is {file.describe(inputs[0])}, the desired {file.describe(desired[0])}")
    if shared := set(inputs) & set(desired):
        raise ValueError(
            f"{file.path}: {file.describe(shared.pop())} is both an input and the desired signal. "
            f"Choose different {file.unit}s."
        )
    return inputs, desired


def _columns(file: Recording, chosen: list[str] | None, flag: str) -> list[int]:
    """All the channels of audio; but of a table's columns, one might be the time."""
    if chosen:
        return file.find(chosen)
    if len(file.numeric) > 1 and not file.audio_format:
        raise ValueError(f"Which signal of {file.path}? {file.listing()} Choose with {flag}.")
    return file.numeric


def _part(source: Source, columns: slice) -> Source:
    width = len(range(source.width)[columns])
    return Source(source.length, width, lambda start, stop: source.fetch(start, stop)[:, columns])


def resampled(source: Source, ratio: float) -> Source:
    """The source at ``ratio`` times its rate. Any stretch equals that of the whole, resampled."""
    from scipy import signal

    up, down = Fraction(ratio).limit_denominator(50_000).as_integer_ratio()
    if not 1e-3 < ratio < 1e3:
        raise ValueError(f"The sample rates differ by a factor of {ratio:g}. Resample one file.")
    # Far sharper than SciPy's default, whose aliases would stay in the residual.
    half = 64 * max(up, down)
    lowpass = signal.firwin(2 * half + 1, 1 / max(up, down), window=("kaiser", 9))
    margin = half // (up * down) + 1

    def fetch(start: int, stop: int) -> np.ndarray:
        first, last = start // up - margin, stop // up + 1 + margin
        samples = source.read(first * down, last * down)
        return signal.resample_poly(samples, up, down, window=lowpass)[start - first * up :][
            : stop - start
        ]

    return Source(-(-source.length * up // down), source.width, fetch)
