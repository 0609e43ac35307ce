"""The one function through which XLA calls every kernel, after ``xla/ffi/api/c_api.h``.

A call's first operand is its kernel's object file, so a compiled program needs nothing else to stay
alive. The handler finds the kernel among those that are linked, or else asks Python to link it.
The oldest make room, and are freed once no kernel is running.
"""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxasp._execution.targets import cpu
from jaxasp._execution.targets.processor import Processor, host

TARGET = "jaxasp_kernel"
LINKED = 128  # kernels, at most
_HEADER = 16  # bytes before the object file: its digest and its length

# Subnormal numbers become zero, as in XLA's own code: they could slow a step a hundredfold.
_FLUSHING = {
    "x86_64": (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
        """call void @llvm.x86.sse.stmxcsr(ptr %spare)
        %mode = load i32, ptr %spare
        %flushing = or i32 %mode, u0x8040
        store i32 %flushing, ptr %spare
        call void @llvm.x86.sse.ldmxcsr(ptr %spare)""",
        """store i32 %mode, ptr %spare
        call void @llvm.x86.sse.ldmxcsr(ptr %spare)""",
    ),
    "aarch64": (
        "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
        """%mode = call i64 @llvm.aarch64.get.fpcr()
        %flushing = or i64 %mode, u0x1000000
        call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}

_HANDLER = """
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Buffer = type {{ i64, ptr, i32, ptr }}
%Extension = type {{ i64, i32, ptr, ptr }}
%Metadata = type {{ i64, i64, ptr, <2 x i32> }}
%Api = type {{ i64, ptr, [24 x i8], ptr, ptr }}
%Error = type {{ i64, ptr, ptr, i32 }}

@table = external global [{slots} x ptr]
@running = external global i64
@message = private constant [34 x i8] c"jaxasp could not link its kernel.\\00"
declare ptr @link(ptr)
{declarations}

; Copy the data pointers of a list of buffers, which is never empty.
define private void @unpack(%List %list, ptr %into) nounwind {{
entry:
  %count = extractvalue %List %list, 2
  %buffers = extractvalue %List %list, 4
  br label %each
each:
  %i = phi i64 [0, %entry], [%next, %each]
  %from = getelementptr ptr, ptr %buffers, i64 %i
  %buffer = load ptr, ptr %from
  %field = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %field
  %to = getelementptr ptr, ptr %into, i64 %i
  store ptr %data, ptr %to
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %count
  br i1 %more, label %each, label %done
done:
  ret void
}}

; The table's entry for an object file: a digest and an address. It is null if linking fails.
define private ptr @find(ptr %code) nounwind {{
entry:
  %digest = load i64, ptr %code, align 1
  br label %each
each:
  %i = phi i64 [0, %entry], [%next, %other]
  %slot = getelementptr ptr, ptr @table, i64 %i
  %known = load atomic ptr, ptr %slot seq_cst, align 8
  %own = load i64, ptr %known
  %is_it = icmp eq i64 %own, %digest
  br i1 %is_it, label %found, label %other
other:
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, {slots}
  br i1 %more, label %each, label %missing
found:
  ret ptr %known
missing:
  %linked = call ptr @link(ptr %code)
  ret ptr %linked
}}

; Also a fence, after which Python's writes are seen by every thread.
define i64 @count_running() nounwind {{
  %count = atomicrmw add ptr @running, i64 0 seq_cst
  ret i64 %count
}}

define ptr @handler(ptr %pointer) nounwind {{
entry:
  %spare = alloca %Error
  %frame = load %Frame, ptr %pointer
  %extension = extractvalue %Frame %frame, 1
  %is_a_call = icmp eq ptr %extension, null
  br i1 %is_a_call, label %call, label %extended
extended:
  %question = load %Extension, ptr %extension
  %kind = extractvalue %Extension %question, 1
  %is_asked = icmp eq i32 %kind, 1
  br i1 %is_asked, label %version, label %call
version:
  %metadata = extractvalue %Extension %question, 3
  %numbers = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store <2 x i32> <i32 0, i32 1>, ptr %numbers, align 4
  ret ptr null
call:
  %arguments = extractvalue %Frame %frame, 5
  %results = extractvalue %Frame %frame, 6
  %before = extractvalue %List %arguments, 2
  %after = extractvalue %List %results, 2
  %count = add i64 %before, %after
  %buffers = alloca ptr, i64 %count
  %rest = getelementptr ptr, ptr %buffers, i64 %before
  call void @unpack(%List %arguments, ptr %buffers)
  call void @unpack(%List %results, ptr %rest)
  %code = load ptr, ptr %buffers
  atomicrmw add ptr @running, i64 1 seq_cst
  %known = call ptr @find(ptr %code)
  %is_missing = icmp eq ptr %known, null
  br i1 %is_missing, label %fail, label %run
run:
  %address = getelementptr ptr, ptr %known, i64 1
  %kernel = load ptr, ptr %address
  %own = getelementptr ptr, ptr %buffers, i64 1
  {flush}
  call void %kernel(ptr %own)
  {restore}
  atomicrmw sub ptr @running, i64 1 seq_cst
  ret ptr null
fail:
  atomicrmw sub ptr @running, i64 1 seq_cst
  store %Error {{ i64 28, ptr null, ptr @message, i32 13 }}, ptr %spare
  %api = extractvalue %Frame %frame, 2
  %maker = getelementptr %Api, ptr %api, i32 0, i32 4
  %create = load ptr, ptr %maker
  %error = call ptr %create(ptr %spare)
  ret ptr %error
}}
"""


def text_for(processor: Processor) -> str:
    kind = processor.triple.partition("-")[0].replace("arm64", "aarch64")
    if kind not in _FLUSHING:
        raise OSError(f"there are no kernels for {kind} processors")
    declarations, flush, restore = _FLUSHING[kind]
    return _HANDLER.format(slots=LINKED, declarations=declarations, flush=flush, restore=restore)


class _Entry(ctypes.Structure):
    _fields_ = (("digest", ctypes.c_uint64), ("address", ctypes.c_uint64))


class _Handler:
    def __init__(self) -> None:
        self._vacant, self._running, self._lock = _Entry(), ctypes.c_int64(), threading.Lock()
        self._table = (ctypes.c_void_p * LINKED)(*[ctypes.addressof(self._vacant)] * LINKED)
        self._linked: dict[bytes, tuple[int, _Entry, Any]] = {}  # the oldest first
        self._retired: list[Any] = []
        self._callback = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(self._link_again)
        imports = {"table": self._table, "running": ctypes.pointer(self._running)}
        code = cpu.compile_text(text_for(host()), host())
        self._library = cpu.link(
            code, ["handler", "count_running"], imports | {"link": self._callback}
        )
        self._count_running = ctypes.CFUNCTYPE(ctypes.c_int64)(self._library["count_running"])
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(self._library["handler"]))
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))  # XLA may call it while Python ends

    def link(self, code: bytes) -> int:
        """The address of the entry for an object file that has its header."""
        with self._lock:
            if (digest := code[:8]) not in self._linked:
                library, slot = cpu.link(code[_HEADER:], ["kernel"]), len(self._linked)
                if slot == LINKED:
                    self._retired.append(self._linked.pop(next(iter(self._linked))))
                    slot = self._retired[-1][0]
                entry = _Entry(int.from_bytes(digest, "little"), library["kernel"])
                self._linked[digest] = slot, entry, library
                self._count_running()
                self._table[slot] = ctypes.addressof(entry)
                if not self._count_running():
                    self._retired.clear()
            return ctypes.addressof(self._linked[digest][1])

    def _link_again(self, code: int) -> int | None:
        try:
            length = int.from_bytes(ctypes.string_at(code + 8, 8), "little")
            return self.link(ctypes.string_at(code, _HEADER + length))
        except BaseException:  # the handler makes it XLA's error
            return None


_starting = threading.Lock()
_handler = functools.cache(_Handler)
_compiled = functools.lru_cache(32)(cpu.compile_text)


def launch(
    text: str, operands: Sequence[ArrayLike], results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[jax.Array]:
    """Call ``void kernel(void **buffers)``, whose buffers are the operands and the results."""
    return jax.ffi.ffi_call(TARGET, results)(as_operand(_compiled(text, host())), *operands)


def as_operand(code: bytes) -> np.ndarray:
    """The first operand of a call to ``TARGET``. It links the code now, to raise if that fails."""
    whole = hashlib.sha256(code).digest()[:8] + len(code).to_bytes(8, "little") + code
    with _starting:
        handler = _handler()
    handler.link(whole)
    return np.frombuffer(whole, np.uint8)
