"""Samples with no header, which the user describes."""

import os
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import DTypeLike

from jaxasp._files.reading.recording import Recording, Source, check_fits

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


def samples(path: str, content: bytes | None, dtype: DTypeLike, channels: int) -> np.ndarray:
    """``(T, channels)``, from interleaved channels. Integers keep their values."""
    is_pair = isinstance(dtype, str) and dtype in _PAIRS
    try:
        kind = np.dtype(_PAIRS[str(dtype)] if is_pair else dtype)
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
