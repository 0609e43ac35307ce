"""Read a recording from any kind of file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxasp._core.archive import PathLike
from jaxasp._core.checks import check_number
from jaxasp._files.reading.dialect import Dialect
from jaxasp._files.reading.kinds import open_recording
from jaxasp._files.reading.recording import Column, check_fits
from jaxasp._files.reading.time.timed import take


class Signals(NamedTuple):
    """What ``read_signals`` returns.

    Attributes:
        samples: ``(T, columns)``, float64 or complex128. Audio has full scale at 1.
        rate: In Hz, if the file states one or has evenly spaced times.
        names: Of each column; ``"column 2"`` or ``"channel 2"`` where the file gives none.
    """

    samples: np.ndarray
    rate: float | None
    names: tuple[str, ...]


def read_signals(
    path: PathLike,
    columns: Column | Sequence[Column] | None = None,
    *,
    missing: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    time: bool = True,
    resample: bool | float = False,
    sheet: str | int | None = None,
    dtype: DTypeLike | None = None,
    channels: int = 1,
) -> Signals:
    """Read columns or channels of audio, a table, a workbook, named arrays or raw samples.

    What cannot be read for certain raises a ``ValueError`` that names the place and the remedy.

    Args:
        path: The file. Its kind is told from its content.
        columns: Names, or numbers from 1. By default, all that hold numbers.
        missing: Return an empty cell as NaN, rather than refuse it.
        delimiter, decimal, encoding: Of a text table. Each is worked out unless given.
        skip_rows: Lines to pass over at the top of a table, if its preamble looks like data.
        time: Whether the default columns include numbers that count time or rows. False gives the
            signals alone.
        resample: Put rows whose times are uneven on an even grid: at their own rate for True, or
            at a rate in Hz. Dropped rows are filled in, with NaN if ``missing``.
        sheet: Of a workbook: a name, or a number from 1. By default the one with most numbers.
        dtype, channels: Of raw samples, such as ``"int16"``, and how many are interleaved.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.csv")
    ...     _ = path.write_text("Bench 3\\nTime;Drive (V);Out\\n9:00;1,5;2\\n9:01;-0,25;\\n")
    ...     signals = asp.read_signals(path, ["drive", 3], missing=True)
    >>> signals.samples.tolist(), signals.names
    ([[1.5, 2.0], [-0.25, nan]], ('Drive (V)', 'Out'))
    """
    if not isinstance(resample, bool):
        check_number("resample", resample, above=0)
    dialect = Dialect(delimiter, decimal, encoding, skip_rows, sheet, dtype, channels)
    recording = open_recording(path, dialect)
    if columns is None:
        chosen = recording.numeric if time else recording.only_signals()
    else:
        chosen = recording.find(list(columns) if np.ndim(columns) else [columns])  # type: ignore[arg-type, list-item]
    if not chosen:
        raise ValueError("columns is empty. Name at least one, or pass None for all.")
    recording.skip_empty_ends(() if missing else chosen)
    # The time of a row that is put back is known.
    gaps = [i for i in chosen if missing and not (resample and i in recording.clocks)]
    source, rate = take(recording, chosen, gaps, resample)
    check_fits(recording.path, 8 * source.length * source.width)
    return Signals(source.read(0, source.length), rate, tuple(map(recording.label, chosen)))
