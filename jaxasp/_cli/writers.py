"""Write samples a chunk at a time, atomically, as a table or as audio."""

import contextlib
import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxasp._cli.messages import note
from jaxasp._core.archive import replacing
from jaxasp._recordings.cancellation.streaming import Write
from jaxasp._studies.results.formats import as_cell

TABLES = (".csv", ".tsv", ".txt", ".npy")
AUDIO = (".wav", ".flac")


def check_suffix(path: str, suffixes: tuple[str, ...]) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"The name {path} must end in {', '.join(suffixes)}.")


@contextlib.contextmanager
def table_writer(path: str, names: list[str], length: int) -> Iterator[Write]:
    """A ``.txt`` or ``.npy`` file has no header. A single column of ``.npy`` is a vector."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".npy":
            with open(scratch, "wb") as binary:
                shape = (length, len(names)) if len(names) > 1 else (length,)

                def write_array(samples: np.ndarray) -> None:
                    if not binary.tell():
                        header = {"descr": samples.dtype.str, "fortran_order": False}
                        np.lib.format.write_array_header_1_0(binary, header | {"shape": shape})
                    binary.write(samples.tobytes())

                yield write_array
            return
        with open(scratch, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(
                file, delimiter="," if suffix == ".csv" else "\t", lineterminator="\n"
            )
            if suffix != ".txt":
                writer.writerow(map(as_cell, names))
            yield lambda samples: writer.writerows(np.char.strip(samples.astype(str), "()"))


@contextlib.contextmanager
def audio_writer(
    path: str, rate: float | None, channels: int, length: int, subtype: str | None
) -> Iterator[Write]:
    """Keeps the sample format ``subtype`` if it is lossless; None means floating point."""
    import soundfile

    if rate is None or rate != int(rate) or rate >= 2**31:
        raise ValueError(
            f"{path} needs a whole sample rate, up to 2 GHz. Give --rate, or write a .csv file."
        )
    kind = Path(path).suffix[1:].upper()
    if subtype not in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"):
        subtype = "PCM_16" if subtype else "FLOAT"
    if kind == "FLAC" and subtype != "PCM_16":
        subtype = "PCM_24"
    width = {"FLOAT": 32, "DOUBLE": 64}.get(subtype) or int(subtype[-2:])
    if kind == "WAV" and length * channels * width // 8 > 2**32 - 1024:
        kind = "RF64"
    clipped = 0

    def write(samples: np.ndarray) -> None:
        nonlocal clipped
        if np.iscomplexobj(samples):
            raise ValueError(f"{path} cannot hold complex samples. Write a .csv or .npy file.")
        samples = np.nan_to_num(samples.astype(float))
        if subtype.startswith("PCM"):  # libsndfile's own scaling would not give the input back
            top = 2 ** (width - 1)
            steps = np.round(samples * top)
            clipped += int(np.sum((steps < -top) | (steps >= top)))
            samples = np.clip(steps, -top, top - 1).astype(np.int32) << (32 - width)
        file.write(samples)

    with replacing(path) as scratch:
        try:
            with soundfile.SoundFile(
                scratch, "w", int(rate), channels, subtype, format=kind
            ) as file:
                yield write
        except (soundfile.LibsndfileError, AssertionError) as error:  # it asserts on a short write
            _check_room(scratch)
            remedy = " Try a .wav file." * (kind == "FLAC")
            raise OSError(
                f"Cannot write {path}: {getattr(error, 'error_string', '')}{remedy}"
            ) from None
        _check_room(scratch)
    if clipped:
        note(
            f"warning: {clipped} samples clipped in {path}. Write a .wav with --float to keep them"
        )


def _check_room(scratch: Path) -> None:
    """libsndfile hides why a write failed, and at times that it did. One more byte shows it."""
    with open(scratch, "ab", buffering=0) as file:
        size = file.tell()
        file.write(b"\0")
        file.truncate(size)
