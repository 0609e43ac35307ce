"""What the compiler needs to know of a processor."""

import contextlib
import functools
from pathlib import Path
from typing import NamedTuple

_CACHE = Path("/sys/devices/system/cpu/cpu0/cache/index0/size")
_USUAL_CACHE = 32 * 1024


class Processor(NamedTuple):
    """The first three fields are as LLVM names them."""

    triple: str
    name: str
    features: str
    cache_bytes: int = _USUAL_CACHE  # of the first level, for data

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@functools.cache
def host() -> Processor:
    import llvmlite.binding as llvm

    features, cache = "", _USUAL_CACHE
    with contextlib.suppress(RuntimeError):  # on some systems LLVM goes by the name alone
        features = llvm.get_host_cpu_features().flatten()
    with contextlib.suppress(OSError, ValueError):
        cache = 1024 * int(_CACHE.read_text().strip().removesuffix("K"))
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features, cache)
