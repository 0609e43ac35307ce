"""The options that choose a filter and its settings."""

import argparse

from jaxasp._cli.pair import AddOption
from jaxasp._recordings.specs import SHORTCUTS, SYNTAX, names


def add_filter_options(parser: argparse.ArgumentParser, taps: str, algorithm: str) -> AddOption:
    """The options of one filter. Returns the function that adds more to their group."""
    add = parser.add_argument_group("filter").add_argument
    add("--taps", type=int, metavar="N", help=f"filter length for each input (default: {taps})")
    words = f"{SYNTAX} (default: {algorithm}). Names: {', '.join(names())}"
    add("-a", "--algorithm", metavar="SPEC", help=words)
    add_shortcuts(add)
    return add


def add_shortcuts(add: AddOption) -> None:
    for name in SHORTCUTS:
        flag, words = f"--{name.replace('_', '-')}", f"sets {name} wherever a filter has it"
        add(flag, type=float, metavar="X", help=words)


def shortcuts(options: argparse.Namespace) -> dict[str, float]:
    """Those that the user gave."""
    given = {name: getattr(options, name) for name in SHORTCUTS}
    return {name: value for name, value in given.items() if value is not None}
