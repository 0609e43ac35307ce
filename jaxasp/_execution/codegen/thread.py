"""Write a program as the work of one thread among many, which has scalars and no vectors.

    void thread(i64 number, i64 count, buffers…)

The buffers are the arguments, then the results, and last the scratch space. The threads lie along
the last axis of what is their own, so that neighbours on a GPU reach neighbouring addresses.
"""

import collections
from collections.abc import Container

from jaxasp._execution.codegen import instructions, rows, tiling
from jaxasp._execution.codegen.function import Schedule, Source, write_body
from jaxasp._execution.codegen.memory import Address, Buffer, Memory, allocate, step_of
from jaxasp._execution.codegen.writer import Register, Writer
from jaxasp._execution.ir.loops import carries
from jaxasp._execution.ir.nodes import INDEX, Node, Program
from jaxasp._execution.scheduling.sizing import fits_a_thread

WARP = 32  # threads, whose scratch space is interleaved


def generate(program: Program, own: Container[Node]) -> Source:
    """The arguments that are not each thread's ``own`` are common to all."""
    schedule, writer = Schedule(program, _is_kept_apart), Writer()
    for region, steps in schedule.steps.items():
        schedule.steps[region] = rows.joined(steps, schedule.buffers.of)
    given = {node: f"%buffer{i}" for i, node in enumerate((*program.arguments, *program.results))}
    common = {node for node in program.arguments if node not in own}
    memory = _ThreadMemory(writer, {}, schedule.buffers.of, schedule.now)
    write_body(schedule, writer, memory, lambda nest, _: tiling.for_a_thread(nest))
    body, writer.lines = writer.lines, []
    scratch_bytes = memory.place(given, common)
    buffers = "".join(f"ptr noalias {name}, " for name in given.values())
    head = f"define internal void @thread(i64 %number, i64 %count, {buffers}ptr noalias %scratch)"
    lines = [f"{head} alwaysinline nounwind {{", "entry:", *writer.lines, *body, "ret void", "}"]
    return Source("\n".join([*writer.declarations, *lines]), scratch_bytes)


def _is_kept_apart(store: Node) -> bool:
    """Only a series is built in its result's buffer. In scratch space, addresses cost less."""
    value = store
    while value.op in ("store", "copy", "result") or (value.op == "read" and value.size > 1):
        is_last = value.op == "result"
        value = carries(value.inputs[0])[value.detail][1] if is_last else value.inputs[0]
    return value.op != "write" or fits_a_thread(store.shape)


class _ThreadMemory(Memory):
    """Each buffer has a pointer to its first entry, and a stride. Both are settled last."""

    def _scaled(self, pointer: str, offset: Register) -> Register:
        stride = Register(f"{pointer}.stride", INDEX)
        return instructions.apply(self._writer, "multiply", [offset, stride], INDEX)

    def place(self, given: dict[Node, str], common: Container[Node]) -> int:
        """Define the buffers. Returns the bytes of scratch space for each thread."""
        pools: dict[int, list[tuple[Node, Buffer]]] = collections.defaultdict(list)
        for node, buffer in self._buffers.items():
            is_held = not buffer.is_indexed and fits_a_thread(node.shape)
            if node not in given and not is_held:
                pools[node.dtype.itemsize].append((node, buffer))
                continue
            origin = given.get(node)
            first, stride = ("0", "1") if node in common else ("%number", "%count")
            if origin and not (is_held and buffer.is_hot and node.op == "argument"):
                self._define(buffer.pointer, f"{step_of(node)}, ptr {origin}, i64 {first}", stride)
                continue
            self._define(buffer.pointer, f"alloca [{buffer.size} x i8], align 8", "1")
            if origin:
                self._fetch(node, buffer, f"{step_of(node)}, ptr {origin}, i64 {first}", stride)
        return self._interleave(pools)

    def _define(self, pointer: str, value: str, stride: str | int) -> None:
        self._writer.lines += [f"{pointer} = {value}", f"{pointer}.stride = add i64 0, {stride}"]

    def _fetch(self, node: Node, buffer: Buffer, origin: str, stride: str) -> None:
        """Load an argument into registers once, and not at each step."""
        self._define(outside := self._writer.new_name(), origin, stride)
        held, places = buffer.pointer, [*map(Address, range(node.size))]
        buffer.pointer = outside
        entries = [self.load(node, place) for place in places]
        buffer.pointer = held
        for place, entry in zip(places, entries, strict=True):
            self.store(node, place, entry)

    def _interleave(self, pools: dict[int, list[tuple[Node, Buffer]]]) -> int:
        """Only buffers of one width share room. Or a thread could reach another's entries."""
        total, places = 0, []
        for pool in pools.values():
            offsets, needed = allocate([buffer for _, buffer in pool])
            places += [(*pair, total + x) for pair, x in zip(pool, offsets, strict=True)]
            total += needed
        self._writer.lines += [
            f"%lane = and i64 %number, {WARP - 1}",
            "%leader = sub i64 %number, %lane",
            f"%before = mul i64 %leader, {total}",
            "%warp = getelementptr i8, ptr %scratch, i64 %before",
        ]
        for node, buffer, offset in places:
            start = self._writer.assign(f"getelementptr i8, ptr %warp, i64 {offset * WARP}")
            self._define(buffer.pointer, f"{step_of(node)}, ptr {start}, i64 %lane", WARP)
        return total
