"""Whoever asked for the work: what they call its arguments, and how they hear of its course.

The work itself prints nothing. A Python program gets a ``Caller``, and the commands pass a subclass
that writes to the terminal, so each message is written once and suits both.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxasp._core.arrays import warn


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


class Caller:
    """A Python program. It finds every remark on the result, and gets a warning of grave ones."""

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

    def show(self, result: Any) -> None:
        """Take the result as soon as there is one, ahead of any advice on it."""

    @contextlib.contextmanager
    def progress(self, samples: int) -> Iterator[Callable[[int], Any]]:
        """Gives the function to call with each count of these samples that is done."""
        yield lambda done: None
