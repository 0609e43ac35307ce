"""How many trials run side by side, and for how many steps a call. Results depend on neither."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxasp._core.pytree import PyTree

MIB = 2**20

# These are empirical, for a CPU.
_NARROW, _WIDE, _SMALL_STATE = 16, 32, 256  # trials in a group; bytes, up to which it is wide
_FEW, _LONG_TRIAL = 3, 2**20  # so few trials a core, of so many bytes times steps, each run alone
_CHUNK, _LONG_CHUNK, _LONE_CHUNK, _SHORTEST = 256, 1024, 4096, 16  # steps
_UPDATES, _DATA = 2**20, 24 * MIB  # in a call: enough to dwarf Python's share
_HOT_IN_A_CALL = 2**30  # bytes times updates, since Ctrl-C waits for a call
_LARGE_STATE = 2**13  # bytes, which take long enough to fetch that a chunk should be longer
_STATES, _CARRIED = MIB // 2, 8 * MIB  # of a batch: each call copies the first
_MOST_TILES, _MOST_GROUPS, _PLAIN_GROUPS = 128, 32, 8

# These are estimates, for an accelerator that moves 1 TB a second and starts a launch in 5 µs.
_MOVED_A_BATCH, _MOVED_A_CHUNK = 2**42, 2**39
_FILLING = 2 * MIB  # of states: a launch on less is over before the next can start
# A thread takes about as long over so many bytes as XLA does over a step's launches. With so many
# threads, both are bound by the memory.
_QUICK_FOR_A_THREAD, _MANY_THREADS = 2**13, 2**11
# It has 255 registers, and holds an array in them only if its loops over that are written out.
_LONGEST_HELD, _LARGEST_HELD = 72, 160  # entries: of an axis, and of an array
LONG_TURN = 128  # steps that it draws at once, if its state is in memory anyway


class Footprint(NamedTuple):
    """Bytes for one trial."""

    hot: int  # the largest array that a step works on
    held: int  # all states, and what the problem carries
    per_step: int  # the data and the records of one step
    moved: int = 0  # roughly what one step of every filter reads and writes
    state: int = 0  # the whole of the largest filter's
    carried: int = 1  # the problem's
    points: int = 1  # the most filters of one kind, which on an accelerator share their launches


class Sizes(NamedTuple):
    width: int
    chunk: int
    threads: int
    draw_ahead: bool = False  # a core is spare, to draw the next chunk while this one is filtered
    groups: int = 1  # of so many trials, in a batch
    most_groups: int = 1  # for which its programs are compiled
    tiles: int = 1  # groups times chunks, in a call
    backlog: int = 0  # bytes of results that may wait on the device, beyond the latest chunk's


def size_of(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def accelerator_memory(device: jax.Device) -> int | None:
    """The device's memory in bytes, or None for a CPU."""
    if device.platform == "cpu":
        return None
    try:
        return device.memory_stats()["bytes_limit"]
    except (jax.errors.JaxRuntimeError, KeyError, TypeError):
        return 8192 * MIB


def fits_a_thread(shape: Sequence[int]) -> bool:
    return max(shape, default=0) <= _LONGEST_HELD and math.prod(shape) <= _LARGEST_HELD


def suits_threads(hot: int, trials: int) -> bool:
    """Whether a GPU is better used by a thread for each trial than by one for each entry."""
    return hot <= _QUICK_FOR_A_THREAD or trials >= _MANY_THREADS


def choose(
    footprint: Footprint,
    trials: int,
    steps: int,
    block: int,
    devices: Sequence[jax.Device],
    in_kernels: bool,
) -> Sizes:
    """``trials`` is this host's share. A chunk is a whole number of ``block`` steps."""
    memory, trials = accelerator_memory(devices[0]), -(-trials // len(devices))
    if memory is not None:
        width, longest = _accelerator_sizes(footprint, trials, steps, block, memory)
        # While one thread adds up a batch's results, the other keeps the device at work.
        return Sizes(width, _even_chunk(steps, longest, block), threads=2, backlog=memory // 16)

    own = max(1, cores() // len(devices))
    width = _cpu_width(footprint, trials, steps, own)
    updates = min(_UPDATES, _HOT_IN_A_CALL // max(footprint.hot, 1), _DATA // footprint.per_step)
    all_groups = -(-trials // width)
    # Two threads a core, so that one computes while the other is in Python.
    threads, draw_ahead = 2 * own, all_groups < own and steps * width > updates
    if not in_kernels:  # each operation is started by itself, so it should have many trials
        fitting = max(1, _DATA // (width * footprint.held))
        width *= min(fitting, _PLAIN_GROUPS, -(-all_groups // own))
        return Sizes(width, _even_chunk(steps, updates // width, block), threads, draw_ahead)

    chunk, tiles, most_groups = _compiled_sizes(footprint, width, updates, block)
    groups = max(1, min(most_groups, tiles // -(-steps // chunk)))
    batches = _round_up(-(-all_groups // groups), own)  # so that every core takes as much
    return Sizes(width, chunk, threads, draw_ahead, -(-all_groups // batches), most_groups, tiles)


def _compiled_sizes(footprint: Footprint, width: int, updates: int, block: int) -> tuple[int, ...]:
    """A kernel's chunk, tiles and groups. None depends on the count of trials or of steps."""
    usual = _LONE_CHUNK if width == 1 else _LONG_CHUNK if footprint.state > _LARGE_STATE else _CHUNK
    chunk = _round_up(max(_SHORTEST, min(usual, updates // width)), block)
    tiles = max(1, min(updates // (width * chunk), _MOST_TILES))
    fitting = min(_CARRIED // footprint.carried, _STATES // max(footprint.state, 1)) // width
    return chunk, tiles, max(1, min(tiles, fitting, _MOST_GROUPS))


def _even_chunk(steps: int, longest: int, block: int) -> int:
    return _round_up(math.ceil(steps / math.ceil(steps / max(_SHORTEST, longest))), block)


def _accelerator_sizes(
    footprint: Footprint, trials: int, steps: int, block: int, memory: int
) -> tuple[int, int]:
    """The width, and the longest chunk. The steps are sequential, so only width fills a device."""
    budget, moved = memory // 16, max(footprint.moved, 1)  # each, for states and for data
    per_step, hot = footprint.points * footprint.per_step, footprint.points * max(footprint.hot, 16)
    fitting = budget // max(footprint.held, per_step * max(block, 64))
    # A checkpoint waits for a batch. But one that does not fill the device is no quicker.
    timely = max(_MOVED_A_BATCH // (steps * moved), _FILLING // hot)
    widest = max(1, min(fitting, timely, 2**20))
    batches = -(-trials // widest)
    width = min(widest, _round_up(-(-trials // batches), 128))
    return width, min(1024, budget // (width * per_step), _MOVED_A_CHUNK // (width * moved))


def _cpu_width(footprint: Footprint, trials: int, steps: int, cores: int) -> int:
    """The trials of a group. There are few choices, so that few programs serve every count."""
    is_long = steps * max(footprint.hot, 64) >= _LONG_TRIAL
    if trials == 1 or (is_long and trials <= _FEW * min(cores, 2)):
        return 1
    is_wide = footprint.hot <= _SMALL_STATE and trials > cores * _NARROW
    brief = _HOT_IN_A_CALL // max(footprint.hot, 1) // _SHORTEST
    return max(1, min(_WIDE if is_wide else _NARROW, brief, 256 * MIB // footprint.held))


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple
