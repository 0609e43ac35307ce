"""``jaxasp cancel``: its options, and what it prints and writes."""

import argparse
import json
from contextlib import AbstractContextManager
from pathlib import Path

from jaxasp._cli import algorithms, writers
from jaxasp._cli.messages import Terminal, note
from jaxasp._cli.outputs import check_outputs
from jaxasp._cli.pair import add_columns, open_pair
from jaxasp._recordings.cancellation.cancel import cancel_pair
from jaxasp._recordings.cancellation.streaming import Write
from jaxasp._recordings.pair import Pair
from jaxasp._recordings.results import Cancelled

_JSON_KEYS = ["reduction_db", "second_half_db", "delay", "shift", "algorithm", "taps", "rate"]
_JSON_KEYS += ["samples", "missing"]


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="REFERENCE", help="what the loudspeaker played, or a file of both signals")
    add("second", nargs="?", metavar="MICROPHONE", help="the signal to clean")
    add_columns(parser, ["--input", "--reference"], ["--desired", "--microphone"])
    add = algorithms.add_filter_options(
        parser, "0.256 s of audio, else 16", "echo, or rls for a short filter"
    )
    add("--delay", type=int, metavar="N", help="delay the reference by N samples (default: found)")
    add("--max-delay", type=int, metavar="N", help="samples to search either way (default: 2 s)")
    add("--high-pass", type=float, metavar="HZ", help="first remove offset and rumble below HZ")

    add = parser.add_argument_group(
        "output",
        "Audio keeps the signal's bit depth where it can, and a warning counts any samples that "
        "clip. A missing sample is 0 in audio, and NaN in a table. The JSON has the attributes of "
        "the result of asp.cancel, from reduction_db to missing.",
    ).add_argument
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
    cancel_pair(
        pair,
        _writer(pair, options),
        Terminal(_as_json if options.json else Cancelled.summary),
        algorithm=options.algorithm,
        shortcuts=algorithms.shortcuts(options),
        taps=options.taps,
        delay=options.delay,
        max_delay=options.max_delay,
        high_pass=options.high_pass,
    )
    note(f"saved {options.output}")
    return 0


def _writer(pair: Pair, options: argparse.Namespace) -> AbstractContextManager[Write]:
    path, source = options.output, pair.desired
    if Path(path).suffix.lower() in writers.TABLES:
        return writers.table_writer(path, pair.desired_names, source.length)
    subtype = None if options.float else pair.audio_format
    return writers.audio_writer(path, pair.rate, source.width, source.length, subtype)


def _as_json(result: Cancelled) -> str:
    return json.dumps({key: getattr(result, key) for key in _JSON_KEYS})
