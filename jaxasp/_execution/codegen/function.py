"""Write a program as one function, ``void kernel(void **buffers)``.

The buffers are the arguments, then the results, and last the scratch space.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

from jaxasp._execution.codegen import fusion, tiling
from jaxasp._execution.codegen.buffers import Buffers
from jaxasp._execution.codegen.dependences import Dependences, Reads
from jaxasp._execution.codegen.inlining import choose_statements
from jaxasp._execution.codegen.memory import LINE, Address, Memory, Period
from jaxasp._execution.codegen.nests import NestWriter
from jaxasp._execution.codegen.statements import Statement
from jaxasp._execution.codegen.writer import Writer
from jaxasp._execution.ir.loops import carries
from jaxasp._execution.ir.nodes import Node, Program, in_order
from jaxasp._execution.ir.regions import Placement, Region


class Source(NamedTuple):
    text: str
    scratch_bytes: int


class Schedule:
    """The ``steps`` of each region, for a program that has its copies."""

    def __init__(self, program: Program, is_kept_apart: Callable[[Node], bool]) -> None:
        nodes = in_order(program.results)
        self.placement = Placement(nodes, program.results)
        self.buffers = Buffers(nodes, is_kept_apart)
        self.periods: dict[Region, Period] = {}  # of the step that is being written in each
        self.steps: dict[Region, list[fusion.Nest | Node]] = {}
        self._chosen = choose_statements(nodes, self.placement)
        self._members: dict[Region, list[Node]] = collections.defaultdict(list)
        for node in filter(self._chosen.__contains__, nodes):
            self._members[self.placement.of[node]].append(node)
        self._schedule(self.placement.top, dict.fromkeys(program.results))

    def now(self, node: Node) -> Period:
        return self.periods[self.placement.of[node]]

    def _schedule(self, region: Region, stores: dict[Node, Node | None]) -> Reads:
        """Returns what the region reads from outside itself."""
        statements: dict[Node, Statement] = {}
        reads: dict[Node, Reads] = {}
        for node in self._members[region]:
            if node.op == "loop":
                own: dict[Node, Node | None] = {new: old for old, new in carries(node)}
                reads[node] = self._schedule(self.placement.of_inputs(node), own)
                reads[node] |= {old.inputs[0]: False for old, _ in carries(node)}
                continue
            statements[node] = Statement(node, self._chosen)
            reads[node] = {node.inputs[0]: False} if node.op == "write" else {}
            for source, in_step in statements[node].reads():
                reads[node][source] = in_step and reads[node].get(source, True)
        dependences = Dependences(statements, reads)
        self.buffers.share(dependences, stores)
        self.steps[region] = fusion.fuse(dependences, self.buffers)
        return {x: False for x in dependences.readers if self.placement.of[x] is not region}


def generate(program: Program, vector_bytes: int) -> Source:
    schedule, writer = Schedule(program, tiling.fits_vector_registers), Writer()
    given = {node: f"%buffer{i}" for i, node in enumerate((*program.arguments, *program.results))}
    memory = Memory(writer, given, schedule.buffers.of, schedule.now)
    write_body(schedule, writer, memory, lambda x, is_hot: tiling.choose(x, vector_bytes, is_hot))
    allocations, scratch_bytes = memory.allocations("%scratch")
    lines = [*_prologue(len(given)), *allocations, *writer.lines, "ret void", "}"]
    return Source("\n".join([*writer.declarations, *lines]), scratch_bytes + LINE)


def write_body(
    schedule: Schedule,
    writer: Writer,
    memory: Memory,
    tiled: Callable[[fusion.Nest, bool], tiling.Tiling],
) -> None:
    def writer_of(nest: fusion.Nest, is_hot: bool) -> NestWriter:
        leader = nest.leader and writer_of(nest.leader, is_hot)
        return NestWriter(nest, tiled(nest, is_hot), writer, memory, leader)

    def write_region(region: Region, is_hot: bool) -> None:
        for step in schedule.steps[region]:
            period = schedule.periods[region] = Period(len(writer.lines))
            if isinstance(step, Node):
                write_loop(step)
            else:
                memory.is_hot = is_hot
                writer_of(step, is_hot).write()
            period.end = len(writer.lines)

    def write_loop(loop: Node) -> None:
        region = schedule.placement.of_inputs(loop)
        body, after = writer.new_label(), writer.new_label()
        with writer.forgetting():
            writer.branch(memory.load(loop.inputs[0], Address()), body, after, then=body)
        with writer.forgetting():
            write_region(region, is_hot=region.is_certain)
            again = memory.load(loop.inputs[0], Address()) if region.repeats else None
        writer.branch(again, body if again else after, after, then=after)

    write_region(schedule.placement.top, is_hot=False)


def _prologue(count: int) -> list[str]:
    attributes = 'nounwind "min-legal-vector-width"="512" "probe-stack"="inline-asm"'
    lines = [f"define void @kernel(ptr %buffers) {attributes} {{", "entry:"]
    for i in range(count + 1):
        lines.append(f"%place{i} = getelementptr ptr, ptr %buffers, i64 {i}")
        lines.append(f"%buffer{i} = load ptr, ptr %place{i}")
    return [
        *lines,
        f"%address = ptrtoint ptr %buffer{count} to i64",
        "%negated = sub i64 0, %address",
        f"%gap = and i64 %negated, {LINE - 1}",
        f"%scratch = getelementptr i8, ptr %buffer{count}, i64 %gap",
    ]
