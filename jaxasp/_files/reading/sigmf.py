"""SigMF recordings: metadata and samples, side by side or in an archive.

The library reads the metadata. Its own reader would take the header of a later capture for
samples, and round 32-bit integers to float32.
"""

import json
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading.libraries import extra, parsing
from jaxasp._files.reading.recording import check_fits

ENDING = re.compile(r"\.sigmf(?:-meta|-data|\.gz|\.xz|\.zip)?$")
_MAX_METADATA_BYTES = 64 * 1024**2
_Json = Mapping[str, Any]


def read(path: str) -> tuple[np.ndarray, float | None]:
    """The samples, with full scale at 1 if they are integers, and the rate."""
    library, stem = extra(path, "sigmf", "sigmf").sigmffile, ENDING.sub("", path)
    if is_apart := path.endswith(("-meta", "-data")):
        check_fits(path, os.path.getsize(f"{stem}.sigmf-meta"), _MAX_METADATA_BYTES)
    with parsing(path):
        metadata, content = _apart(stem, library) if is_apart else _from_archive(path)
    if content is None:
        raise ValueError(f"{path} has no samples beside it. Put {stem}.sigmf-data there.")
    with parsing(path):
        facts, captures = metadata["global"], metadata.get("captures", [])
        form = library.dtype_info(facts["core:datatype"])
        channels = facts.get("core:num_channels", 1)
        frame = form["sample_size"] * channels
        content = _without_headers(content, facts, captures, frame)
        check_fits(path, 8 * len(content) // form["sample_size"])
        values = _scaled(content[: len(content) - len(content) % frame], form).reshape(-1, channels)
        rate = float(facts.get("core:sample_rate") or 0)
    if len(content) % frame:
        warn(f"{path} ends within a sample, which is left out. Check that it is complete.")
    if len(captures) > 1:
        warn(f"{path} has {len(captures)} captures, which are read as one signal.")
    return values, rate if 0 < rate < np.inf else None


def _apart(stem: str, library: ModuleType) -> tuple[_Json, bytes | None]:
    metadata = json.loads((place := Path(f"{stem}.sigmf-meta")).read_bytes())
    if (dataset := library.get_dataset_filename_from_metadata(place, metadata)) is None:
        return metadata, None
    check_fits(str(dataset), dataset.stat().st_size)
    return metadata, dataset.read_bytes()


def _from_archive(path: str) -> tuple[_Json, bytes | None]:
    if path.endswith(".zip"):
        with zipfile.ZipFile(path) as packed:
            check_fits(path, sum(member.file_size for member in packed.infolist()))
            return _members(packed.namelist(), packed.read)
    with tarfile.open(path) as archive:
        total, names = 0, []
        for member in archive:  # each is sized by its header, before it is passed over
            check_fits(path, total := total + member.size)
            names += [member.name] * member.isfile()
        return _members(names, lambda name: archive.extractfile(name).read())  # type: ignore[union-attr]


def _members(names: list[str], content_of: Callable[[str], bytes]) -> tuple[_Json, bytes | None]:
    """The metadata and the samples of the last recording in an archive."""
    described = [name for name in names if re.fullmatch(r"(.*/)?[^./][^/]*\.sigmf-meta", name)]
    if not described:
        raise ValueError("it holds no .sigmf-meta file")
    if len(described) > 1:
        warn(f"An archive holds {len(described)} recordings. Only {described[-1]} is read.")
    metadata, place = json.loads(content_of(described[-1])), PurePosixPath(described[-1])
    wanted = (
        place.with_suffix(".sigmf-data"),
        place.parent / metadata["global"].get("core:dataset", ""),
    )
    found = [name for name in names if PurePosixPath(name) in wanted]
    return metadata, content_of(found[0]) if found else None


def _without_headers(content: bytes, facts: _Json, captures: list[_Json], frame: int) -> bytes:
    """Any capture may begin with a header, and the file may end with a trailer."""
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    origin = min([facts.get("core:offset", 0), *starts])  # the number of the first sample
    parts, position, skipped = [], 0, 0
    for start, capture in zip(starts, captures, strict=True):
        if size := capture.get("core:header_bytes", 0):
            end = (start - origin) * frame + skipped
            if not position <= end <= end + size <= len(content):
                raise ValueError(f"the header at sample {start} lies outside the data")
            parts.append(content[position:end])
            position, skipped = end + size, skipped + size
    end = max(len(content) - facts.get("core:trailing_bytes", 0), 0)
    return b"".join([*parts, content[position:end]])


def _scaled(content: bytes, form: Mapping[str, Any]) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a NaN is named later, with its place
        values = np.frombuffer(content, form["component_dtype"]).astype(float)
    if form["is_fixedpoint"]:
        values = values / 2.0 ** (8 * form["component_size"] - 1) - form["is_unsigned"]
    return values.view(complex) if form["is_complex"] else values
