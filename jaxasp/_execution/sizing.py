"""How many trials run side by side, and for how many steps a call. Results depend on neither."""

import math
import os
from typing import Any, NamedTuple

import jax

MIB = 2**20
_CPU_WIDTHS = (64, 256), (200, 128), (1000, 64)  # measured: `Footprint.hot`, and lanes


class Footprint(NamedTuple):
    """Bytes for one trial."""

    hot: int  # the largest array that a step works on
    held: int  # all states, and what the problem carries
    per_step: int  # the data and the records of one step


class Sizes(NamedTuple):
    width: int
    chunk: int
    threads: int


def size_of(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def accelerator_memory(device: Any) -> int | None:
    """The device's memory in bytes, or None for a CPU."""
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", 8192 * MIB)


def choose(footprint: Footprint, trials: int, steps: int, block: int, devices: Any) -> Sizes:
    """``trials`` is this host's share. A chunk is a whole number of ``block`` steps."""
    memory, trials = accelerator_memory(devices[0]), -(-trials // len(devices))
    if memory is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # Two a core, so that one computes while the other is in Python.
        threads = max(1, 2 * (cores or 1) // len(devices))
        # The states of a batch should stay in the cache. But under 40 lanes, LLVM unrolls the loop
        # over them into scalar code.
        width = next((lanes for most, lanes in _CPU_WIDTHS if footprint.hot <= most), 40)
        width = min(width, _round_up(trials, 8), max(1, 256 * MIB // footprint.held))
        budget = 8 * MIB
    else:
        # The steps are sequential, so only width can fill the device. A sixteenth of its memory
        # each for states and data leaves room for temporaries and for calls that are queued.
        threads, budget = 1, memory // 16
        widest = max(1, budget // max(footprint.held, footprint.per_step * max(block, 64)))
        batches = -(-trials // min(widest, 2**20))
        width = min(widest, _round_up(-(-trials // batches), 128))
    longest = max(16, min(1024, budget // (width * footprint.per_step)))
    return Sizes(width, _round_up(math.ceil(steps / math.ceil(steps / longest)), block), threads)


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple
