"""Start the threads of ``codegen/thread.py``. Only their numbers and the launch differ by device.

The first operand is their count, so that one compiled kernel serves a batch of any size.
"""

import contextlib
import functools
import importlib.util
import os
import re
from collections.abc import Sequence
from pathlib import Path

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.unstable import launch_ptx
from jaxasp._execution.codegen.instructions import LIBRARY
from jaxasp._execution.report import Unsupported
from jaxasp._execution.targets import cpu, handler

BLOCK = 64  # threads. Small blocks spread a small batch over more of the device
_MOST_BUFFERS = 500  # the pointers of a launch must fit in 4 KB
_OLDEST = "sm_70", "+ptx70"  # the driver compiles it for any later GPU
_CALL_TO_C = re.compile(rf"@(({'|'.join(sorted(LIBRARY))})f?)\(")

_IF_IT_IS_NEEDED = """
  %stated = load i32, ptr %threads
  %count = zext i32 %stated to i64
  %is_needed = icmp ult i64 %number, %count
  br i1 %is_needed, label %run, label %done
run:
  call void @thread(i64 %number, i64 %count, {buffers})
  br label %done
done:
"""

_ON_A_GPU = f"""
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define ptx_kernel void @kernel(ptr %threads, {{buffers}}) {{{{
entry:
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %place = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %first = mul i32 %block, {BLOCK}
  %narrow = add i32 %first, %place
  %number = zext i32 %narrow to i64
  {_IF_IT_IS_NEEDED}
  ret void
}}}}
"""

_ON_A_CPU = f"""
define void @kernel(ptr %pointers) nounwind "probe-stack"="inline-asm" {{{{
entry:
  {{pointers}}
  br label %each
each:
  %number = phi i64 [0, %entry], [%next, %done]
  {_IF_IT_IS_NEEDED}
  %next = add i64 %number, 1
  %place = urem i64 %next, {BLOCK}
  %in_a_block = icmp ne i64 %place, 0
  %more = or i1 %in_a_block, %is_needed
  br i1 %more, label %each, label %end
end:
  ret void
}}}}
"""


def launch(
    platform: str,
    text: str,
    threads: int,
    operands: Sequence[ArrayLike],
    results: Sequence[jax.ShapeDtypeStruct],
) -> Sequence[Array]:
    buffers, operands = len(operands) + len(results), [jax.numpy.int32(threads), *operands]
    if buffers > _MOST_BUFFERS:
        raise Unsupported(f"it has over {_MOST_BUFFERS} arrays")
    if platform == "cpu":
        return handler.launch(for_a_cpu(text, buffers), operands, results)
    return launch_ptx(ptx_of(text, buffers), -(-threads // BLOCK), BLOCK, operands, results)


def _listed(buffers: int) -> str:
    return ", ".join(f"ptr %buffer{i}" for i in range(buffers))


def for_a_cpu(text: str, buffers: int) -> str:
    lines = []
    for i, name in enumerate(["%threads", *(f"%buffer{i}" for i in range(buffers))]):
        lines.append(f"%at{i} = getelementptr ptr, ptr %pointers, i64 {i}")
        lines.append(f"{name} = load ptr, ptr %at{i}")
    return text + _ON_A_CPU.format(buffers=_listed(buffers), pointers="\n".join(lines))


@functools.lru_cache(32)
def ptx_of(text: str, buffers: int) -> str:
    called = _CALL_TO_C.search(text)
    if called and _libdevice() is None:
        raise Unsupported(f"it uses {called[2]}, and CUDA's libdevice was not found")
    text = _CALL_TO_C.sub(r"@__nv_\1(", text) + _ON_A_GPU.format(buffers=_listed(buffers))
    target = cpu.llvm().Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(*_OLDEST, opt=2)
    with cpu.optimised(text, machine, _libdevice() if called else None) as module:
        return machine.emit_assembly(module)


@functools.cache
def _libdevice() -> bytes | None:
    """NVIDIA's mathematical functions, from its Python packages or from a CUDA toolkit."""
    packages = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", None)
    roots = [root for folder in packages or () for root in sorted(Path(folder).iterdir())]
    roots += [Path(x) for x in map(os.environ.get, ("CUDA_HOME", "CUDA_ROOT", "CUDA_PATH")) if x]
    for root in (*roots, Path("/usr/local/cuda")):
        with contextlib.suppress(OSError):
            return (root / "nvvm" / "libdevice" / "libdevice.10.bc").read_bytes()
    return None
