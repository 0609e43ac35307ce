"""Compile LLVM's text to an object file, and link one into this process."""

import contextlib
import ctypes
import functools
import itertools
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

from jaxasp._execution.targets.processor import Processor

OLDEST_LLVMLITE = (0, 45)
_HAS_JIT_LINK = sys.platform != "win32"  # which keeps code and constants near each other
_names = itertools.count()
_lock = threading.RLock()  # a target machine serves one module at a time


@functools.cache
def llvm() -> ModuleType:
    import llvmlite
    import llvmlite.binding as binding

    if tuple(map(int, llvmlite.__version__.split(".")[:2])) < OLDEST_LLVMLITE:
        oldest = ".".join(map(str, OLDEST_LLVMLITE))
        raise ImportError(f"llvmlite {llvmlite.__version__} is older than {oldest}")
    binding.check_jit_execution()
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def _machine(processor: Processor) -> Any:
    model = {"reloc": "pic", "codemodel": "small"} if _HAS_JIT_LINK else {"jit": True}
    target = llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, opt=2, **model)


def compile_text(text: str, processor: Processor) -> bytes:
    with optimised(text, machine := _machine(processor)) as module:
        return machine.emit_object(module)


@contextlib.contextmanager
def optimised(text: str, machine: Any, library: bytes | None = None) -> Iterator[Any]:
    """The loops and vectors are as they should be already, so few of LLVM's passes are run.

    A ``library`` of bitcode may define the functions that the text calls.
    """
    with _lock, llvm().create_context() as context, llvm().parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if library:
            _link_into(module, llvm().parse_bitcode(library, context))
        module.verify()
        passes = llvm().create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm().create_pass_builder(machine, llvm().PipelineTuningOptions()))
        yield module


def _link_into(module: Any, library: Any) -> None:
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    for function in module.functions:
        if not function.is_declaration and function.name != "kernel":
            function.linkage = "internal"


@functools.cache
def _linker() -> Any:
    return llvm().create_lljit_compiler(use_jit_link=_HAS_JIT_LINK, suppress_errors=True)


def link(code: bytes, exports: Sequence[str], imports: Mapping[str, Any] = {}) -> Any:
    """A library in which ``library[name]`` is an address. It is freed when it is dropped."""
    builder = llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
    for symbol, value in imports.items():
        builder.import_symbol(symbol, ctypes.cast(value, ctypes.c_void_p).value)
    for symbol in exports:
        builder.export_symbol(symbol)
    with _lock:
        return builder.link(_linker(), f"jaxasp{next(_names)}")
