"""What a GPU's thread does in one step: its instructions, from ``ptxas``, and its bytes."""

import contextlib
import ctypes
import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax

from jaxasp._execution.gpu import launch
from jaxasp._execution.scheduling import sizing
from jaxasp._execution.targets import cpu
from jaxasp._execution.targets.processor import host

GPUS = {"A100": "sm_80", "H100": "sm_90"}
_LINE = re.compile(r"^(\.L\w+):$|^\s+/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", re.M)
_JUMP = re.compile(r"\bBRA\b.*`\((\.L\w+)\)")
_GLOBAL = re.compile(r"\b(?:LDG|STG)\.E(\.64|\.128|\.[US]8|)")
_SIZES = {"": 4, ".64": 8, ".128": 16, ".U8": 1, ".S8": 1}
_ACCESS = re.compile(r"^ *(?:%\S+ = load|store) (float|double|i\d+)\b.*$", re.M)


class Assembled(NamedTuple):
    registers: int
    spill_bytes: int
    cubin: bytes


def tool(name):
    """One of NVIDIA's programs, from its Python packages or else on the path; or None."""
    folders = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", None) or ()
    found = (path for folder in folders for path in Path(folder).glob(f"*/bin/{name}"))
    return next(found, None) or shutil.which(name)


def _run(name, *arguments, given):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_bytes(given)
        command = [tool(name), *arguments, "in"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
        if done.returncode:
            raise RuntimeError(f"{name} failed: {done.stderr}")
        made = Path(folder, "out")
        return done.stdout + done.stderr, made.read_bytes() if made.exists() else None


def assembled(ptx, gpu):
    log, cubin = _run("ptxas", "-v", f"-arch={GPUS[gpu]}", "-o", "out", given=ptx.encode())
    spills = sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return Assembled(int(re.search(r"Used (\d+) registers", log)[1]), spills, cubin)


def instructions_a_turn(cubin, bytes_a_turn):
    """Along the shortest way round the longest loop, so without the branches that are seldom taken.

    That is exact unless it has loops within. Those are taken to have one ratio of instructions to
    bytes.
    """
    code, labels = [], {}
    for label, instruction in _LINE.findall(_run("nvdisasm", "-c", given=cubin)[0]):
        labels[label] = len(code)
        code += [instruction] * (not label)
    jumps = {i: labels[x[1]] for i, line in enumerate(code) if (x := _JUMP.search(line))}

    def shortest(start, end):
        ways = {start: (start,)}
        for i in range(start, end):
            if i in ways and "CALL" not in code[i]:  # a slow path of a division or a root
                falls = i not in jumps or code[i].startswith("@")
                for later in [i + 1] * falls + [jumps.get(i)] * (jumps.get(i, 0) > i):
                    if later not in ways or len(ways[later]) > len(ways[i]):
                        ways[later] = (*ways[i], later)
        return ways.get(end)

    def is_a_step(way):  # which draws, and so takes a root, unlike a loop that fills an array
        return any("MUFU" in code[i] for i in way)

    def moved(way):
        return sum(_SIZES[x[1]] for i in way if (x := _GLOBAL.search(code[i])))

    loops = [way for end, start in jumps.items() if start < end and (way := shortest(start, end))]
    step = max(loops, key=lambda way: way[-1] - way[0] if is_a_step(way) else 0)
    innermost = [way for way in loops if not any(x[-1] in way[:-1] for x in loops)]
    inner = [i for way in innermost if way[-1] in step[:-1] for i in way]
    turns = (bytes_a_turn - moved(step)) / moved(inner) if moved(inner) else 0
    return round(len(step) + turns * len(inner))


@contextlib.contextmanager
def counting_bytes():
    """Within this, studies run their threads on the CPU, and count what those load and store."""
    count, for_a_cpu = ctypes.c_int64(), launch.for_a_cpu
    counter = f"ptr inttoptr (i64 {ctypes.addressof(count)} to ptr)"

    def counted(access):
        size = {"float": 4, "double": 8}.get(access[1]) or int(access[1][1:]) // 8
        return f"{access[0]}\n%n{access.start()} = atomicrmw add {counter}, i64 {size} monotonic"

    def instrumented(*arguments):
        with cpu.optimised(for_a_cpu(*arguments), cpu._machine(host())) as module:
            return _ACCESS.sub(counted, str(module))

    with (
        mock.patch.object(launch, "for_a_cpu", instrumented),
        mock.patch.object(sizing, "accelerator_memory", lambda device: 2**32),
    ):
        try:
            yield count
        finally:
            jax.clear_caches()  # whose programs would write to the counter after it has gone
