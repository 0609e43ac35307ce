"""Run a function's kernel outside XLA, for any processor, with a guard page beside each buffer."""

import ctypes
import mmap
import platform
from unittest import mock

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxasp._core.fields import key_as_words
from jaxasp._core.jaxprs import Body
from jaxasp._execution import Builder, compiler
from jaxasp._execution.gpu import kernel as gpu_kernel, launch
from jaxasp._execution.targets import cpu
from jaxasp._execution.targets.processor import Processor, host
from jaxasp._execution.tracing.translate import translate

AVX2 = "+avx,+avx2,+fma,+sse4.1,+sse4.2,+bmi,+bmi2"
PROCESSORS = {
    "SSE2": Processor("x86_64-unknown-linux-gnu", "x86-64", ""),
    "AVX2": Processor("x86_64-unknown-linux-gnu", "x86-64", AVX2),
    "AVX-512": Processor("x86_64-unknown-linux-gnu", "x86-64", f"{AVX2},+avx512f,+avx512vl"),
    "NEON": Processor("aarch64-unknown-linux-gnu", "generic", "+neon", cache_bytes=2**16),
}
THREADS = "a GPU's threads, one after another"


def runnable():
    """The processors whose code this machine can run."""
    own, found = host(), {}
    for name, x in PROCESSORS.items():
        is_own_kind = x.triple.startswith(platform.machine().replace("arm64", "aarch64"))
        if is_own_kind and (
            name == "NEON" or {*x.features.split(",")} <= {"", *own.features.split(",")}
        ):
            found[name] = x._replace(triple=own.triple)
    return found


def guarded(size, at_the_end):
    """So many bytes that touch a page which cannot be read or written, so that either crashes."""
    page = mmap.PAGESIZE
    room = -(-size // page) * page
    whole = np.frombuffer(mmap.mmap(-1, room + 2 * page), np.uint8)
    whole[:] = 0xFF  # which is NaN
    for offset in (0, page + room) if platform.system() != "Windows" else ():
        assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(whole.ctypes.data + offset), page, 0)
    return whole[page + (room - size) * at_the_end :][:size]


def in_lanes(function):
    """A function of one trial, mapped over the last axis as a study does it."""
    return lambda *batch: Builder("kernel").over_trials(function, *batch)


class Kernel:
    def __init__(self, function, *arguments, processor=None):
        self.processor = processor or host()
        self.traced = jax.make_jaxpr(function)(*arguments)
        self.program, self.tables = translate(self.traced)
        self.source = compiler.source_of(self.program, self.processor)
        self.code = cpu.compile_text(self.source.text, self.processor)

    def __call__(self, *arguments):
        """The leaves of the result. It runs with the guards after its buffers, and then before."""
        given = [np.array(key_as_words(x)) for x in (*jax.tree.leaves(arguments), *self.tables)]
        likes = jax.eval_shape(lambda *xs: [*map(key_as_words, xs)], *self.traced.out_avals)
        return run_guarded(self.code, given, likes, self.source.scratch_bytes)


def run_guarded(code, given, likes, scratch_bytes):
    library = cpu.link(code, ["kernel"])
    sizes = [x.size * x.dtype.itemsize for x in (*given, *likes)] + [scratch_bytes]
    for at_the_end in True, False:
        buffers = [guarded(size, at_the_end) for size in sizes]
        for buffer, x in zip(buffers, given, strict=False):
            buffer[:] = np.frombuffer(x.tobytes(), np.uint8)
        pointers = (ctypes.c_void_p * len(buffers))(*(x.ctypes.data for x in buffers))
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library["kernel"])(pointers)
        assert all(a.tobytes() == b.tobytes() for a, b in zip(buffers, given, strict=False))
    results = zip(buffers[len(given) :], likes, strict=False)
    return [x.copy().view(like.dtype).reshape(like.shape) for x, like in results]


def thread_of(function, *batch):
    """The kernel for a function of one trial, and its operands. The trials are on the last axis."""
    single = jax.tree.map(lambda x: x[..., 0], batch)
    traced, leaves = jax.make_jaxpr(function)(*single), jax.tree.leaves(batch)
    mapped = [False] * len(traced.consts) + [True] * len(leaves)
    return gpu_kernel.Kernel(Body.of(traced), mapped, 2**20), [*traced.consts, *leaves]


def in_threads(function, *batch):
    """The leaves of the result, from the thread's program with guards round its buffers."""

    def guarded_launch(platform, text, threads, operands, results):
        code = cpu.compile_text(launch.for_a_cpu(text, len(operands) + len(results)), host())
        return run_guarded(code, [*map(np.array, (np.int32(threads), *operands))], results, 0)

    kernel, operands = thread_of(function, *batch)
    with mock.patch.object(gpu_kernel, "launch", guarded_launch):
        return kernel("cpu", operands[-1].shape[-1], operands)


def assert_close(found, expected, ulps, floor=0):
    """Within so many roundings of each value, or of the ``floor``. Subnormals count as zero."""
    for i, (a, b) in enumerate(zip(found, jax.tree.leaves(expected), strict=True)):
        b = np.asarray(key_as_words(b))
        if b.dtype.kind not in "fc":
            assert_array_equal(a, b, f"result {i}", strict=True)
            continue
        limits = np.finfo(b.dtype)
        error = ulps * float(limits.eps)
        assert_allclose(
            a, b, error, error * floor + 2 * limits.tiny, err_msg=f"result {i}", strict=True
        )


def assert_like_jax(function, *arguments, ulps=0, floor=0, processor=None):
    found = Kernel(function, *arguments, processor=processor)(*arguments)
    assert_close(found, jax.jit(function)(*arguments), ulps, floor)


def assert_like_vmap(function, *batch, ulps=0, floor=0, processor=None):
    """For one trial alone, and for all of them side by side. They are on the first axis here."""
    expected = jax.jit(lambda *xs: jax.lax.map(lambda own: function(*own), xs))(*batch)
    first, last = (
        jax.tree.map(lambda x: x[0], batch),
        jax.tree.map(lambda x: np.moveaxis(x, 0, -1), batch),
    )
    if processor is THREADS:
        found = [np.moveaxis(x, -1, 0) for x in in_threads(function, *last)]
        return assert_close(found, expected, ulps, floor)
    kernel = Kernel(function, *first, processor=processor)
    for i in range(min(len(jax.tree.leaves(batch)[0]), 6)):
        own, wanted = jax.tree.map(lambda x, i=i: x[i], (batch, expected))
        assert_close(kernel(*own), wanted, ulps, floor)
    found = Kernel(in_lanes(function), *last, processor=processor)(*last)
    assert_close([np.moveaxis(x, -1, 0) for x in found], expected, ulps, floor)
