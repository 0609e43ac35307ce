"""The variables of a MATLAB file, as a dict with a dict for each struct."""

import struct
import zlib
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from jaxasp._files.reading.arrays import Variable
from jaxasp._files.reading.libraries import extra, parsing
from jaxasp._files.reading.recording import check_fits

if TYPE_CHECKING:
    from h5py import Dataset, Group

_HEADER, _COMPRESSED = 128, 15
_NUMERIC = ("double", "single", "logical", "int", "uint")


def variables(path: str, file: BinaryIO) -> dict[str, Variable]:
    import scipy.io

    header = file.read(_HEADER)
    if header.startswith(b"MATLAB 7.3"):
        return _from_hdf5(path, file)
    with parsing(path):
        if header.startswith(b"MATLAB 5.0"):
            check_fits(path, _unpacked_size(file, "<" if header.endswith(b"IM") else ">"))
        file.seek(0)
        found = scipy.io.loadmat(file, simplify_cells=True)
    return {name: x for name, x in found.items() if not name.startswith("__")}


def _unpacked_size(file: BinaryIO, order: str) -> int:
    """A compressed variable states its size in its own first bytes."""
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _COMPRESSED:
            _, size = struct.unpack(
                f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8)
            )
        total += size
        file.seek(end)
    return total


def _from_hdf5(path: str, file: BinaryIO) -> dict[str, Variable]:
    h5py = extra(path, "h5py", "matlab")
    with parsing(path, ", or with -v7"), h5py.File(file, "r") as root:
        found: dict[str, Dataset | None] = {}

        def collect(name: str, item: "Dataset | Group") -> None:
            is_part = "MATLAB_sparse" in item.parent.attrs or name.startswith("#")
            if isinstance(item, h5py.Dataset) and not is_part:
                found[name.replace("/", ".")] = item if _is_numeric(item) else None

        root.visititems(collect)  # which follows no link to another file
        check_fits(path, sum(x.size * x.dtype.itemsize for x in found.values() if x is not None))
        return {name: x if x is None else _array(x) for name, x in found.items()}


def _is_numeric(item: "Dataset") -> bool:
    kind = item.attrs.get("MATLAB_class", "double")
    is_elsewhere = item.is_virtual or item.external
    is_number = (kind.decode() if isinstance(kind, bytes) else str(kind)).startswith(_NUMERIC)
    return is_number and not (is_elsewhere or item.attrs.get("MATLAB_empty"))


def _array(item: "Dataset") -> np.ndarray:
    """MATLAB stores its columns first, and complex numbers as pairs."""
    array = np.asarray(item[()]).T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array
