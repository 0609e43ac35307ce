"""Keep compiled programs between runs of a command, in JAX's persistent cache.

The cache holds machine code, so it is used only in a folder that no one else can write to, and only
entries whose checksums hold are kept. Whatever goes wrong with it, the command runs without.
"""

import contextlib
import os
import stat
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

VARIABLE = "JAXASP_CACHE"
MOST_BYTES = 64 * 2**20
_OFF = {"0", "off", "false", "no"}
_ENTRIES, _CHECKSUM = "*-cache", ".crc"  # JAX's files, and ours beside each


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn it on for this process, unless the user has turned it off or set JAX's own."""
    import jax

    config = jax.config.values
    is_free = config["jax_enable_compilation_cache"] and not config["jax_compilation_cache_dir"]
    if not is_free or (folder := _ready_folder()) is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            _seal(folder)


def _ready_folder() -> Path | None:
    chosen = os.environ.get(VARIABLE, "")
    if chosen.strip().lower() in _OFF:
        return None
    try:
        folder = (Path(chosen).expanduser() if chosen else _users_folder() / "jaxasp") / "programs"
        for part in (folder.parent, folder):
            part.mkdir(0o700, parents=True, exist_ok=True)
        if not (_is_private(folder) and os.access(folder, os.W_OK)):
            return None
        for entry in folder.glob(_ENTRIES):
            if not _is_intact(entry):
                _remove(entry)
    except (OSError, RuntimeError):  # the second, for want of a home folder
        return None
    return folder.absolute()


def _users_folder() -> Path:
    if os.path.isabs(named := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(named)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "getuid"):  # on Windows, a user's folder is private by inheritance
        return True
    status = folder.lstat()
    is_own_folder = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return is_own_folder and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)


def _is_intact(entry: Path) -> bool:
    try:
        return entry.is_file() and _beside(entry).read_bytes() == _checksum(entry)
    except OSError:
        return False


def _seal(folder: Path) -> None:
    """Give each new entry its checksum, and drop the oldest until the rest fit."""
    room = MOST_BYTES
    for entry in sorted(folder.glob(_ENTRIES), key=lambda path: -path.stat().st_mtime):
        if (room := room - entry.stat().st_size) < 0:
            _remove(entry)
        elif not _beside(entry).exists():
            _beside(entry).write_bytes(_checksum(entry))


def _checksum(entry: Path) -> bytes:
    return zlib.crc32(entry.read_bytes()).to_bytes(4)


def _beside(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM)


def _remove(entry: Path) -> None:
    for path in (entry, _beside(entry)):
        path.unlink(missing_ok=True)
