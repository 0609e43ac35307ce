"""Words to the user go to standard error, so that standard output holds results alone."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxasp._recordings.reporter import Advance, Reporter, Result, Words

FLAGS = Words(
    input="--input",
    desired="--desired",
    signals="columns",
    taps="--taps",
    step_size="--step-size",
    holdout="--holdout",
    delay="--delay",
    max_delay="--max-delay",
    high_pass="--high-pass",
    rate="--rate",
    demean="--demean",
    fdaf="--algorithm fdaf",
    cancel="`jaxasp cancel`",
    compare="`jaxasp compare`",
)


def note(message: str) -> None:
    print(f"jaxasp: {message}", file=sys.stderr)


class Terminal(Reporter[Result]):
    """For a user of a command, who hears of everything as it happens, and in terms of flags."""

    def __init__(self, report: Callable[[Result], str | None]) -> None:
        """``report`` gives what to print of the result, if anything."""
        super().__init__(FLAGS)
        self._report: Callable[[Result], str | None] = report

    def note(self, text: str, *, urgent: bool = False) -> None:
        note(text)

    def warn(self, text: str) -> None:
        note(f"warning: {text}")

    def fail(self, text: str) -> None:
        raise ValueError(f"{text} Nothing was written.")

    def show(self, result: Result) -> None:
        if text := self._report(result):
            print(text, flush=True)

    @contextlib.contextmanager
    def progress(self, samples: int) -> Iterator[Advance]:
        """A bar that shows only on a terminal, and only once the work has lasted a second."""
        from tqdm import tqdm

        style = "{percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
        with tqdm(total=samples, disable=None, delay=1, bar_format=style, leave=False) as bar:
            yield bar.update
