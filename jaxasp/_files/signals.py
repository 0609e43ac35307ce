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
    Pickled data is refused, and so is a sparse Matrix Market file. SigMF's captures are joined, and
    its integers have full scale at 1.

    **In a text table** these are detected:

    - UTF-8, UTF-16 and Windows code pages, with any line ends;
    - commas, semicolons, tabs, bars or spaces; quotes; decimal commas; grouped thousands;
    - names in a comment, as in ``# Labels: in out``;
    - comments, a title, a row of units, a row of kinds such as ``Avg``, a footer, a second header;
    - an instrument's settings above the data, or beside it, where they are no default column;
    - a serial monitor's stamps and labels, as in ``10:00:00.250 -> in:0.5,out:0.1``. Unless spaces
      alone set the values apart, the stamp counts as the last column;
    - columns of text, which are read only if chosen, and complex values such as ``1+2i``.

    Blank rows are skipped, so in a table of one column, write ``NaN`` for a missing sample. Rows at
    either end that have a time and no value are skipped too, unless ``missing`` is true or a
    command reads two files. A skipped line that might be data gets a warning.

    **A column of times** is one of these:

    - clock times or dates, such as ``10:00:00.250``, ``2024-03-01T10:00:00Z`` or
      ``01/03/2024 10:00``;
    - rising numbers under a name such as ``time``, ``t``, ``timestamp``, ``millis`` or ``index``;
    - a first column, of eight rows or more, that rises evenly and has no unit such as volts, or
      that has no name and rises at every row.

    The unit comes from the name, as in ``Time (ms)`` or ``t_us``, or from a row of units. Unix
    times, a spreadsheet's serial dates and digits such as ``20240301`` are known by their size.
    Other numbers with decimals are seconds, and other whole numbers give no rate. ``10:05`` is
    hours and minutes, unless the name has ``mm:ss``. Day and month are read in the order that gives
    the smoother steps. Rounded times, and stamps that several rows share, are allowed for.

    A warning names the first line where rows were dropped or repeated, where time goes back or is
    absent, or where the steps differ by over 10%. Such times give a rate only if rows were merely
    dropped or repeated. Rows that are lost at regular intervals can pass for rounding, if a step is
    one unit of the last digit.

    **A stated rate** is a line such as ``Sample Interval,4e-09`` or ``# fs = 250 Hz``. Among
    variables it is a scalar named ``fs``, ``rate``, ``sr`` or ``sample_rate``, or a step named
    ``dt`` or ``Ts``. Each variable may have its own: ``a.fs`` is for ``a.x``, and ``fs_u`` for
    ``u``. If the times give another rate, a warning says which is used. Stamps that come in bursts,
    as rows reach a computer, count as even if they keep pace with the stated rate. A counter of
    samples, which may wrap round, then shows any that were lost.

    Args:
        path: The file. Its kind is told from its content.
        columns: Names, or numbers from 1. By default, all that hold numbers. Names match in any
            case, and without their spaces or a unit in brackets. A number always counts columns,
            even if another column has it for a name. MATLAB 7.3 keeps variables in the order of
            their names.
        missing: Return an empty cell, ``NaN``, ``NA`` or ``#N/A`` as NaN, rather than refuse it.
        delimiter, decimal, encoding: Of a text table. Each is worked out unless given.
        skip_rows: Lines to pass over at the top of a table, if its preamble looks like data.
        time: Whether the default columns include numbers that count time or rows. False gives the
            signals alone.
        resample: Put rows whose times are uneven on an even grid: at their own rate for True, or
            at a rate in Hz. Repeated rows are taken out. Uneven rows are joined by straight
            lines. At their own rate and with ``missing``, dropped rows become NaN instead.
        sheet: Of a workbook: a name, or a number from 1. By default the one with most numbers.
        dtype, channels: The NumPy type of raw samples, such as ``"int16"`` or ``">i2"``, and how
            many are interleaved. Pairs of integer I and Q are ``"ci8"``, ``"cu8"``, ``"ci16"`` or
            ``"ci32"``. Integers keep their values. A file with the suffix of another kind, such as
            ``.wav``, is still read as that kind.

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
