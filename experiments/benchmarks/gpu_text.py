"""Read the launches of a compiled GPU program from its text, with the bytes that each moves."""

import json
import math
import re
from typing import NamedTuple

_LAUNCHES = {"fusion", "custom-call", "copy", "sort", "fft", "triangular-solve"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^ *(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)$", re.M)
_ARRAY = re.compile(r"[a-z]+(\d*)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")
_PTX = re.compile(r'kernel_data = (".*"), grid_x')
_NO_ARITHMETIC = {"bitcast", "broadcast", "concatenate", "constant", "parameter", "slice", "tuple"}
_NO_ARITHMETIC |= {"dynamic-slice", "dynamic-update-slice", "pad", "reverse", "transpose"}


class Launch(NamedTuple):
    """One launch. Its bytes are those of its operands and results, in all its turns."""

    turns: int  # how often it runs in one call
    in_a_loop: bool
    bytes: int  # a series, which a loop takes piece by piece, counts once
    all_bytes: int  # each piece counts, so an entry that lies in five windows counts five times
    operations: int  # the entries that its arithmetic gives, which shows work that is repeated


class _Instruction(NamedTuple):
    opcode: str
    results: list[tuple[int, int]]  # the entries and the bytes of each array
    operands: list[str]
    attributes: str


def kernels(text):
    """The PTX of each kernel of ours."""
    return [*map(json.loads, _PTX.findall(text))]


def launches(text):
    """Every launch. Of a conditional's branches, all count."""
    found = _COMPUTATION.findall(text)
    bodies = {name: _instructions(body) for _, name, body in found}

    def within(name, turns, in_a_loop):
        for opcode, results, operands, attributes in bodies[name].values():
            called = _NAME.findall(attributes.partition(", metadata=")[0])
            if _PTX.search(attributes):  # what our own kernel moves is not in this text
                yield Launch(turns, in_a_loop, 0, 0, 0)
            elif opcode in _LAUNCHES:
                arrays = [x for operand in operands for x in bodies[name][operand].results]
                fused = bodies[called[0]] if opcode == "fusion" else {}
                yield Launch(turns, in_a_loop, *_work(arrays + results, fused, turns))
            elif opcode == "while":
                count = int(re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes)[1])
                yield from within(re.search(r"body=%([\w.-]+)", attributes)[1], turns * count, True)
            elif opcode in ("conditional", "call"):
                for inner in called:
                    yield from within(inner, turns, in_a_loop)

    return list(within(next(name for is_entry, name, _ in found if is_entry), 1, False))


def _work(arrays, fused, turns):
    pieces = {}  # by the entries of a series, the most that one slice takes from it
    for opcode, results, operands, _ in fused.values():
        if opcode in ("dynamic-slice", "dynamic-update-slice"):
            whole = fused[operands[0]].results[0][0]
            piece = (results if opcode == "dynamic-slice" else fused[operands[1]].results)[0][0]
            if 2 * piece <= whole:
                pieces[whole] = max(piece, pieces.get(whole, 0))
    once = sum(size * (1 if entries in pieces else turns) for entries, size in arrays)
    each = turns * sum(size * pieces.get(n, n) // n for n, size in arrays if n)
    computed = (x.results[0][0] for x in fused.values() if x.opcode not in _NO_ARITHMETIC)
    return once, max(once, each), turns * sum(computed)


def _instructions(body):
    return {
        name: _Instruction(opcode, [*map(_size, _ARRAY.findall(types))], _NAME.findall(names), rest)
        for name, types, opcode, names, rest in _INSTRUCTION.findall(body)
    }


def _size(array):
    bits, shape = array
    entries = math.prod(map(int, filter(None, shape.split(","))))
    return entries, entries * int(bits or 8) // 8
