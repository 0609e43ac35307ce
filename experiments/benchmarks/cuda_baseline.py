"""Run ``cuda_baseline.cu``: on a GPU through CuPy, or to rehearse it, on the CPU as C++."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).with_suffix(".cu")
_BLOCK, _COPIES = 128, 256  # threads; and sums for each step, so that few warps wait for one


def mse(name, taps, trials, steps, settings, on_a_gpu):
    """The mean squared error at each step; or None where there is no compiler."""
    defined = f"-DTAPS={taps}", f"-DRLS={int(name == 'RLS')}"
    if on_a_gpu:
        import cupy

        sums = cupy.zeros((_COPIES, 2, steps), "float32")
        given = *np.int32([_COPIES, steps]), *np.float32(settings), sums
        _for_a_gpu(defined)((trials // _BLOCK,), (_BLOCK,), given)
        return sums.sum(axis=0, dtype="float64")[0].get() / trials
    if not shutil.which("c++"):
        return None
    sums = np.zeros((2, steps), "float32")
    address = ctypes.c_void_p(sums.ctypes.data)
    _for_a_cpu(defined).study(trials, steps, *map(ctypes.c_float, settings), address)
    return sums[0] / trials


@functools.cache
def _for_a_gpu(defined):
    import cupy

    return cupy.RawKernel(SOURCE.read_text(), "study", (*defined, "--use_fast_math"))


@functools.cache
def _for_a_cpu(defined):
    with tempfile.TemporaryDirectory() as folder:
        if shutil.which("nvcc"):  # only to see that it compiles
            command = ["nvcc", "-cubin", "-arch=sm_90", *defined, SOURCE, "-o", f"{folder}/cubin"]
            subprocess.run(command, check=True)
        command = ["c++", "-O2", "-shared", "-fPIC", *defined, "-x", "c++", SOURCE]
        subprocess.run([*command, "-o", f"{folder}/study.so"], check=True)
        return ctypes.CDLL(f"{folder}/study.so")
