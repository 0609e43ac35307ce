"""How the work reports notes, warnings and progress, and what its messages call each argument.

The work itself prints nothing. A Python program gets a ``Reporter``, and the commands pass a
subclass that writes to the terminal, so each message is written once and suits both.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from jaxasp._core.arrays import warn
from jaxasp._recordings.results import Cancelled, Identified

Result = TypeVar("Result", Identified, Cancelled)
Advance = Callable[[int], bool | None]  # takes each count of samples that is done


class Words(NamedTuple):
    """What a message calls each thing that it can tell the user to change. These are Python's."""

    input: str = "u"
    desired: str = "d"
    signals: str = "signals"
    taps: str = "taps"
    step_size: str = "step_size"
    holdout: str = "holdout"
    delay: str = "delay"
    max_delay: str = "max_delay"
    high_pass: str = "high_pass"
    rate: str = "rate"
    demean: str = "demean=True"
    fdaf: str = 'algorithm="fdaf"'
    cancel: str = "asp.cancel"
    compare: str = "asp.monte_carlo"


class Reporter(Generic[Result]):
    """For a Python program, which finds every remark on the result and is warned of grave ones."""

    def __init__(self, words: Words) -> None:
        self.words = words
        self.notes: list[str] = []

    def note(self, text: str, *, urgent: bool = False) -> None:
        """Say what was done. It is ``urgent`` if it should not wait for the notes to be read."""
        self.notes.append(text)
        if urgent:
            warn(text)

    def warn(self, text: str) -> None:
        """Say why the result may mislead."""
        self.notes.append(f"warning: {text}")
        warn(text)

    def fail(self, text: str) -> None:
        """Say why the result is empty. A subclass may raise."""
        self.warn(text)

    def show(self, result: Result) -> None:
        """Take the result as soon as there is one, ahead of any advice on it."""

    @contextlib.contextmanager
    def progress(self, samples: int) -> Iterator[Advance]:
        """Gives the function to call with each count of these samples that is done."""
        yield lambda done: None
