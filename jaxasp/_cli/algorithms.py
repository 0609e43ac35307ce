"""The options that choose a filter and its settings."""

import argparse
from typing import Any

from jaxasp._recordings.specs import SHORTCUTS


def add_shortcuts(parser: Any) -> None:
    for name in SHORTCUTS:
        flag, words = f"--{name.replace('_', '-')}", f"sets {name} wherever a filter has it"
        parser.add_argument(flag, type=float, metavar="X", help=words)


def shortcuts(options: argparse.Namespace) -> dict[str, float]:
    """Those that the user gave."""
    given = {name: getattr(options, name) for name in SHORTCUTS}
    return {name: value for name, value in given.items() if value is not None}
