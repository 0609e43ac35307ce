"""The ``jaxasp`` command. Each subcommand is a module with ``configure`` and ``run``.

Only the chosen one is imported, so that ``--help`` and ``--version`` need not wait for JAX.
"""

import argparse
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

from jaxasp._cli.cache import compilation_cache
from jaxasp._core.version import __version__

COMMANDS = {
    "compare": "Compare filters in a Monte Carlo study: print a table and plot the learning "
    "curves.",
    "identify": "Fit an impulse response to a recording, and test it on data that the fit has not "
    "seen.",
    "cancel": "Remove from a signal whatever a reference explains, such as echo from a microphone.",
    "check": "Check that studies are right on this machine's CPU or GPU, and time them.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxasp: error: {message}. See '{self.prog} --help'.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. With no ``arguments``, it is the process's own, and may set the process up."""
    if is_the_process := arguments is None:
        gc.set_threshold(100_000)  # imports and tracing make many objects, and little garbage
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # a code page may lack a name's letters
    arguments = sys.argv[1:] if arguments is None else arguments
    # With no abbreviations, a new option cannot break a script.
    parser = _Parser("jaxasp", description="Adaptive signal processing.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxasp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    chosen = next((word for word in arguments if not word.startswith("-")), None)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            configure(name, command)
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 2
    is_cached = is_the_process and not options.no_cache
    with warnings.catch_warnings(), compilation_cache() if is_cached else contextlib.nullcontext():
        return _run(options)


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    """Give the parser the options of this command."""
    _module(name).configure(parser)
    words = "neither use nor keep compiled programs in your cache folder"
    parser.add_argument("--no-cache", action="store_true", help=words)


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


def _run(options: argparse.Namespace) -> int:
    from jaxasp._cli.messages import note

    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    try:
        return _module(options.command).run(options) or 0
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MemoryError, OSError, TypeError, ValueError) as error:
        named = isinstance(error, OSError) and error.filename
        reason = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
        note(f"error: {' '.join(reason.splitlines()) or 'out of memory'}")
        return 1
    except KeyboardInterrupt as interrupt:
        note(". ".join(["interrupted", *getattr(interrupt, "__notes__", ())]))
        return 130
