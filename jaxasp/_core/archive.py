"""Atomic writes, and the container of everything stored: an ``.npz`` with a JSON header."""

import contextlib
import errno
import json
import os
import secrets
import stat
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def check_writable(path: PathLike) -> None:
    """Fail before the work rather than after it."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only.")
    # The mode is read too, since an administrator has access to everything.
    if path.is_file() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another name.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file with the same suffix, which takes the place of ``path`` if all goes well.

    It has the permissions of any file that it replaces.
    """
    check_writable(path)
    name, path = os.fspath(path), Path(path).resolve()
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file. Give the name of a file.")
    scratch = path.with_name(f".{path.stem[:64]}-{secrets.token_hex(4)}{path.suffix}")
    try:
        if path.exists():
            scratch.touch(0o600)  # private from the start, in case the old file was
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            _copy_permissions(path, scratch)
        os.replace(scratch, path)
    except OSError as error:
        if error.errno in _NO_ROOM or str(error.filename) == str(scratch):
            raise type(error)(error.errno, error.strerror, name) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    # Anyone may keep a group of theirs, but few may give a file away.
    for owner in -1, status.st_uid:
        with contextlib.suppress(AttributeError, OSError):
            os.chown(new, owner, status.st_gid)
    with contextlib.suppress(OSError):  # some file systems have no modes
        new.chmod(stat.S_IMODE(status.st_mode))


def write(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    with replacing(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, header=json.dumps(header | {"arrays": sorted(arrays)}), **arrays)


def read(path: PathLike, newest: dict[str, int]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, given the ``newest`` version of each acceptable format."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                if members.testzip() is not None:
                    raise ValueError("bad checksum")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(str(arrays.pop("header")))
            name, version = str(header["format"]), int(header["version"])
            if sorted(arrays) != header["arrays"]:
                raise ValueError("an array is missing")
        except Exception as error:  # a damaged zip fails in many ways
            raise ValueError(f"{path} is damaged, or was not saved by jaxasp ({error}).") from error
    if name not in newest:
        raise ValueError(f"{path} holds a {name}, not a {' or '.join(newest)}.")
    if version > newest[name]:
        raise ValueError(f"{path} is a {name} of the newer version {version}. Upgrade jaxasp.")
    return header, arrays
