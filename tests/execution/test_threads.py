"""The program of a GPU's thread, on the CPU and as PTX."""

import ctypes

import gpu_threads
import jax.numpy as jnp
import numpy as np
import pytest
from execution.harness import THREADS, assert_like_vmap, thread_of
from jax import lax
from jax.scipy import special

from jaxasp._execution.codegen import thread
from jaxasp._execution.codegen.instructions import LIBRARY
from jaxasp._execution.gpu import launch
from jaxasp._execution.report import Unsupported
from jaxasp._execution.targets import cpu
from jaxasp._execution.targets.processor import host

UPDATES = {
    "by its rows": lambda m, v: (m - jnp.outer(m @ v, v), v),
    "and then by its columns": lambda m, v: (new := m - jnp.outer(m @ v, v), new.sum(0)),
    "by every row": lambda m, v: (m - jnp.outer((m @ v)[::-1], v), v),
    "across": lambda m, v: (m - jnp.outer(v, m @ v), v),
    "after a sum of another order": lambda m, v: (m - jnp.outer(m[::-1] @ v, v), v),
    "by the total": lambda m, v: (m * (m @ v).sum() - (m @ v)[:, None], v + 1),
}


@pytest.mark.parametrize("name", UPDATES)
def test_a_matrix_is_updated_only_when_its_sums_allow(rng, name):
    def function(*pair):
        return lax.scan(lambda x, _: (UPDATES[name](*x), None), pair, length=3)[0]

    batch = (rng.integers(-9, 9, shape) for shape in [(3, 20, 20), (3, 20)])
    assert_like_vmap(function, *batch, processor=THREADS)


def test_no_thread_touches_the_scratch_space_of_another():
    """They run at once on a GPU, and not in step. One after another, that would never show."""

    def stages(x):
        for dtype in ("float32", "float64", "int16", "float64"):
            x = jnp.cumsum(x[::-1].astype(dtype) + 1, dtype=dtype)
        return x.sum()

    source = thread_of(stages, np.ones((99, 1)))[0].source
    entry = """
    define void @kernel(i64 %number, ptr %x, ptr %y, ptr %scratch) {
      call void @thread(i64 %number, i64 64, ptr %x, ptr %y, ptr %scratch)
      ret void
    }"""
    library = cpu.link(cpu.compile_text(source.text + entry, host()), ["kernel"])
    run = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 3)(library["kernel"])
    x, y, writers = np.ones((99, 64)), np.ones(64), 0
    for number in range(2 * thread.WARP):
        scratch = np.full(64 * source.scratch_bytes, 0xAB, np.uint8)
        run(number, *(array.ctypes.data for array in (x, y, scratch)))
        writers += scratch != 0xAB
    assert writers.max() == 1


def test_a_logarithm_knows_subnormal_numbers():
    """XLA has the CPU take them for zero, so the thread is called from here."""
    x, y = np.float32([1e-44, 3e-39, 2e-38, 5]), np.zeros(4, "float32")
    text = launch.for_a_cpu(thread_of(jnp.log, x)[0].source.text, 3)
    library = cpu.link(cpu.compile_text(text, host()), ["kernel"])
    buffers = np.int32([4]), x, y, np.zeros(2**12, np.uint8)
    pointers = np.array([array.ctypes.data for array in buffers])
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library["kernel"])(pointers.ctypes.data)
    np.testing.assert_allclose(y, np.log(x), rtol=1e-6)


def every_operation(x, whole):
    functions = [jnp.sin, jnp.cos, jnp.tan, jnp.asin, jnp.acos, jnp.atan, jnp.sinh, jnp.cosh]
    functions += [jnp.asinh, jnp.acosh, jnp.atanh, jnp.cbrt, special.erf, special.erfc, jnp.exp]
    functions += [jnp.log, jnp.sqrt, jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.abs, jnp.sign]
    pairs = [jnp.atan2, jnp.power, jnp.fmod, jnp.divide, jnp.maximum, jnp.copysign]
    types = [whole.astype(kind) for kind in ("int8", "uint16", "int32", "uint64")]
    counts = [(y // y[0] % y[1] << y[0] >> y[1]).astype(x.dtype) for y in types]
    casts = [x.astype(y.dtype) for y in types]
    return [f(x) for f in functions], [f(x, x[::-1]) for f in pairs], counts, casts


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_operation_assembles(dtype, monkeypatch):
    """An instruction that LLVM could not select would end the user's process."""
    kernel, operands = thread_of(every_operation, np.ones((2, 1), dtype), np.ones((2, 1), int))
    arguments = kernel.source.text, len(operands) + len(kernel.body.outvars) + 1
    assert all(f"@{name}" in kernel.source.text for name in LIBRARY)
    with monkeypatch.context() as patch, pytest.raises(Unsupported, match="libdevice"):
        patch.setattr(launch, "_libdevice", lambda: None)
        launch.ptx_of(*arguments)
    if not (launch._libdevice() and gpu_threads.tool("ptxas")):
        pytest.skip("CUDA's ptxas and libdevice are not installed")
    ptx = launch.ptx_of(*arguments)
    assert ".extern" not in ptx
    assert all(gpu_threads.assembled(ptx, gpu).registers for gpu in gpu_threads.GPUS)
