"""Tell what kind of file this is, and open it."""

import io
import os
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxasp._core.archive import PathLike
from jaxasp._files.reading import audio, matlab, octave, raw, sigmf, text, workbook
from jaxasp._files.reading.arrays import Arrays
from jaxasp._files.reading.dialect import Dialect
from jaxasp._files.reading.libraries import parsing
from jaxasp._files.reading.recording import Recording, check_fits
from jaxasp._files.reading.table import MAX_TEXT_BYTES, Table

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "is an old or a locked spreadsheet. Save it as .xlsx or CSV.",
    b"\x1f\x8b": "is compressed. Unpack it first.",
    b"\x89HDF": "is an HDF5 file, but not MATLAB's. Save it as .npz or .mat.",
    b"PAR1": "is a Parquet file. Save it as CSV or .npz.",
    b"\x80\x04": "is a pickle, which could run code. Save plain arrays as .npy or .npz.",
    b"\x80\x05": "is a pickle, which could run code. Save plain arrays as .npy or .npz.",
}
# A dtype leaves these alone, so that one of two files may be raw.
_NEVER_RAW = (*audio.SUFFIXES, ".npy", ".npz", ".mat", ".xlsx", ".csv", ".tsv", ".txt")


def open_recording(path: PathLike, dialect: Dialect) -> Recording:
    name, suffix = os.fspath(path), Path(path).suffix.lower()
    dialect.check()
    with open(name, "rb") as file:
        piped = None if os.path.isfile(name) else file.read(MAX_TEXT_BYTES + 1)
        start = file.read(16) if piped is None else piped[:16]
    check_fits(name, len(piped or b""), MAX_TEXT_BYTES)
    if not start:
        raise ValueError(f"{name} is empty. Check that it is the right file.")
    if sigmf.ENDING.search(name) and not (dialect.dtype and suffix == ".sigmf-data"):
        return raw.Channels(name, *sigmf.read(name))
    if dialect.dtype is not None and suffix not in _NEVER_RAW:
        return raw.Channels(name, raw.samples(name, piped, dialect.dtype, dialect.channels))
    for signature, words in _FOREIGN.items():
        if start.startswith(signature):
            raise ValueError(f"{name} {words}")
    if audio.SIGNATURE.match(start):
        return audio.Audio(name, piped)
    size = len(piped) if piped else os.path.getsize(name)
    with io.BytesIO(piped) if piped else open(name, "rb") as file:
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _from_zip(name, file, dialect)
        if start.startswith(b"\x93NUMPY"):
            check_fits(name, size)
            return _from_numpy(name, file)
        # MATLAB 4 has no signature, and MATLAB's -ascii files are tables.
        if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or (suffix == ".mat" and 0 in start):
            check_fits(name, size)
            return Arrays(name, matlab.variables(name, file))
        if start.startswith(b"%%MatrixMarket"):
            check_fits(name, size, MAX_TEXT_BYTES)
            return _from_matrix_market(name, file.read())
        if suffix in audio.SUFFIXES:
            return audio.Audio(name, piped)
        check_fits(name, size, MAX_TEXT_BYTES)
        lines = text.decode(name, file.read(), dialect.encoding)
    if octave.is_octave(lines) and not dialect.skip_rows:
        return Arrays(name, octave.variables(name, lines))
    return Table(name, lines, dialect)


def _from_zip(path: str, file: BinaryIO, dialect: Dialect) -> Recording:
    with parsing(path):
        sizes = {member.filename: member.file_size for member in zipfile.ZipFile(file).infolist()}
    file.seek(0)
    if "xl/workbook.xml" in sizes:
        check_fits(path, sum(sizes.values()), workbook.MAX_UNPACKED_BYTES)
        lines = workbook.lines(path, file, dialect.sheet)
        return Table(path, lines, dialect._replace(delimiter="\t"))
    if not all(member.endswith(".npy") for member in sizes):
        raise ValueError(f"{path} is an archive, or no .xlsx workbook. Unpack it, or save as CSV.")
    check_fits(path, sum(sizes.values()))
    return _from_numpy(path, file)


def _from_matrix_market(path: str, content: bytes) -> Recording:
    from scipy.io import mminfo, mmread

    with parsing(path):
        rows, columns, _, form, *_ = mminfo(io.BytesIO(content))
        if form == "array":
            check_fits(path, 8 * rows * columns)
            return Arrays(path, mmread(io.BytesIO(content)))
    raise ValueError(
        f"{path} is a sparse matrix in Matrix Market's coordinate format, and no table of signals. "
        "Read it with scipy.io.mmread, and give that to asp.solve."
    )


def _from_numpy(path: str, file: BinaryIO) -> Recording:
    with parsing(path):
        loaded = np.load(file, allow_pickle=False)
        variables = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    return Arrays(path, variables)
