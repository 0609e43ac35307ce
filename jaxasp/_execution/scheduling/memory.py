"""How much memory there is, what a compiled program takes, and how running out shows."""

import contextlib
import ctypes
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import jax

SURELY_FREE = 2**28  # bytes
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED", re.IGNORECASE)


def of_host() -> float:
    """The bytes that this process may use: the machine's, or less in a container or by ulimit."""
    limits = [_installed()]
    for path in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5]):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(0, cap - int(used) * resource.getpagesize()))
    return min(limits)


def _installed() -> float:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(AttributeError, OSError):
        status = (ctypes.c_uint64 * 8)(64)  # Windows's MEMORYSTATUSEX, which begins with its size
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):  # type: ignore[attr-defined]
            return status[1]
    return math.inf


def _cgroup_limits() -> Iterator[Path]:
    """A limit may be on the process's own group, or on any above it, as Slurm puts it on a job."""
    groups = ["/"]
    with contextlib.suppress(OSError, ValueError):
        entries = (line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines())
        groups += [path for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")]
    for group in (PurePosixPath(path.lstrip("/")) for path in groups):
        for folder in (group, *group.parents):
            yield _CGROUPS / folder / "memory.max"
            yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def at_the_peak(programs: Sequence[Any], calls: Sequence[int]) -> int:
    """The bytes on one device for compiled programs that are each called so many times, in turn.

    A result lives beside the one before it and the one that is queued after it.
    """
    analyses = [program.memory_analysis() for program in programs]
    results = sum(n * x.output_size_in_bytes for n, x in zip(calls, analyses, strict=True))
    return 3 * results + max(x.temp_size_in_bytes for x in analyses)


def is_exhausted(error: BaseException) -> bool:
    from_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return isinstance(error, MemoryError) or (from_xla and bool(_EXHAUSTED.search(str(error))))


class TooLarge(MemoryError, ValueError):
    """Some work cannot fit. Callers may know that by either name."""


def too_large(subject: str, needed: float, room: float, remedies: Sequence[str]) -> TooLarge:
    sizes = f"about {_in_words(needed)} of memory, and there is {_in_words(room)}"
    advice = "; or ".join(remedies) or "free some memory"
    return TooLarge(f"{subject} {sizes}. {advice[0].upper()}{advice[1:]}.")


def check_taps(taps: int, needed: int) -> None:
    """Refuse a length for which the host lacks so many bytes."""
    if needed > SURELY_FREE and needed > (room := of_host()):
        raise too_large(f"A problem of {taps:,} taps needs", needed, room, ["take fewer taps"])


def check_state(name: str, size: int, history: int = 0) -> None:
    """Refuse a filter whose state and history have so many bytes. A call holds three states."""
    needed = 3 * size + history
    if needed > SURELY_FREE and needed > (room := of_host()):
        remedies = ["make it smaller, in its taps, order, window or capacity"]
        remedies += ["keep no history, or filter a chunk at a time"] * (history > size)
        raise too_large(f"{name} needs", needed, room, remedies[::-1])


def _in_words(size: float) -> str:
    """A number of bytes, such as "2.5 GB"."""
    power = min(max(0, int(math.log10(max(size, 1)) + 0.001) // 3), 5)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
