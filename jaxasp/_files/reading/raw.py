"""Samples with no header: described by the user, or by SigMF's metadata."""

import os
import re
import tarfile
import zipfile
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading.libraries import extra, parsing
from jaxasp._files.reading.recording import Recording, Source, check_fits

SIGMF = re.compile(r"\.sigmf(?:-meta|-data|\.gz|\.xz|\.zip)?$")
_MAX_METADATA_BYTES = 64 * 1024**2
_PAIRS = {"ci8": "i1", "cu8": "u1", "ci16": "<i2", "ci32": "<i4"}  # I and Q, as radios write them


class Channels(Recording):
    """``samples`` are ``(T, channels)``. None of them is a time."""

    unit, is_rate_firm = "channel", False

    def __init__(self, path: str, samples: np.ndarray, rate: float | None = None) -> None:
        if not samples.size:
            raise ValueError(f"{path} has no samples. Check that it is complete.")
        self.path, self.rate, self._samples = path, rate, samples
        self.names, self.numeric = [()] * samples.shape[1], list(range(samples.shape[1]))

    def source(self, columns: Sequence[int], missing: Collection[int] = ()) -> Source:
        return self._held(self._samples[:, columns], columns, missing)


def samples(path: str, content: bytes | None, dtype: Any, channels: int) -> np.ndarray:
    """``(T, channels)``, from interleaved channels. Integers keep their values."""
    is_pair = isinstance(dtype, str) and dtype in _PAIRS
    try:
        kind = np.dtype(_PAIRS[dtype] if is_pair else dtype)
    except (SyntaxError, TypeError, ValueError):
        kind = np.dtype(object)
    if kind.kind not in "iufc":
        raise ValueError(
            f"dtype must be a type of number, such as int16, float32, complex64 or >i2, or one of "
            f"{', '.join(_PAIRS)} for pairs of I and Q; got {dtype!r}."
        )
    size, frame = len(content or b"") or os.path.getsize(path), kind.itemsize * channels
    frame *= 1 + is_pair
    if size % frame:
        raise ValueError(
            f"{path} has {size} bytes, which is no whole number of samples of {frame} bytes. "
            "Check --dtype and --channels."
        )
    check_fits(path, size // kind.itemsize * 8)
    values = np.frombuffer(content, kind) if content else np.fromfile(path, kind)
    return (values.astype(float).view(complex) if is_pair else values).reshape(-1, channels)


def from_sigmf(path: str) -> tuple[np.ndarray, float | None]:
    """The samples, with full scale at 1 if they are integers, and the rate."""
    sigmf = extra(path, "sigmf", "sigmf")
    stem, ending = path[: SIGMF.search(path).start()], path.rpartition(".")[2]  # type: ignore[union-attr]
    if is_apart := ending in ("sigmf-meta", "sigmf-data"):
        check_fits(path, os.path.getsize(f"{stem}.sigmf-meta"), _MAX_METADATA_BYTES)
    with parsing(path):
        if not is_apart:
            _check_unpacked_size(path)
        recording = sigmf.fromfile(f"{stem}.sigmf-meta" if is_apart else path, skip_checksum=True)
        has_data = recording.data_file is not None or recording.data_buffer is not None
        if has_data:
            check_fits(path, 8 * recording.sample_count * recording.num_channels)
            values = np.array(recording[:]).reshape(-1, recording.num_channels)
        rate = float(recording.get_global_field("core:sample_rate") or 0)
        captures = len(recording.get_captures())
    if not has_data:
        raise ValueError(f"{path} has no samples beside it. Put {stem}.sigmf-data there.")
    if captures > 1:
        warn(f"{path} has {captures} captures, which are read as one signal.")
    return values, rate if 0 < rate < np.inf else None


def _check_unpacked_size(path: str) -> None:
    if path.endswith(".zip"):
        with zipfile.ZipFile(path) as members:
            return check_fits(path, sum(member.file_size for member in members.infolist()))
    with tarfile.open(path) as archive:
        total = 0
        for member in archive:  # each is sized by its header, before it is passed over
            check_fits(path, total := total + member.size)
