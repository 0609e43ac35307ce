"""Put statements that go over one domain, and need not wait for each other, in one nest of loops.

A sum starts as early as it can, since much waits for it, unless it has time to join another. An
elementwise statement comes as late as it can, where it may join its readers and never be stored.
"""

import collections
from collections.abc import Hashable
from typing import NamedTuple

from jaxasp._execution.codegen.buffers import Buffers
from jaxasp._execution.codegen.dependences import Dependences, is_entrywise
from jaxasp._execution.codegen.statements import Statement
from jaxasp._execution.ir.nodes import Node, Shape


class Nest(NamedTuple):
    domain: Shape
    reduced: tuple[int, ...]
    statements: list[Statement]
    unstored: set[Node]  # used only within the nest
    leader: "Nest | None" = None  # which takes each row just before this one does


def fuse(region: Dependences, buffers: Buffers) -> list[Nest | Node]:
    """The nests and the loops of a region, in order."""
    order = region.in_order()
    levels = _levels(region, order, buffers)
    groups: dict[Hashable, list[Node]] = collections.defaultdict(list)
    for node in sorted(order, key=levels.__getitem__):
        if node.op == "loop":
            groups[node].append(node)
        elif node not in region.idle and 0 not in region.statements[node].domain:
            groups[levels[node], region.statements[node].domain].append(node)
    steps: list[Nest | Node] = []
    for nodes in groups.values():
        steps += nodes if nodes[0].op == "loop" else _nests(nodes, region, buffers)
    return steps


def _levels(region: Dependences, order: list[Node], buffers: Buffers) -> dict[Node, int]:
    def gaps(node: Node) -> list[tuple[Node, int]]:
        return [(x, 0 if node in region.idle else gap) for x, gap in region.after[node].items()]

    levels = dict.fromkeys(order, 0)
    for node in order:
        for later, gap in gaps(node):
            levels[later] = max(levels[later], levels[node] + gap)

    def partners(total: Node) -> list[Node]:
        """The sums that go through some of the same arrays in the same way, and itself."""
        others = {x for source in region.reads[total] for x in region.readers[source]} | {total}
        kind = total.detail[1], total.inputs[0].shape
        return [x for x in others if x.op == "reduce" and (x.detail[1], x.inputs[0].shape) == kind]

    last = max(levels.values(), default=0)
    for node in reversed(order):
        latest = min((levels[x] - gap for x, gap in gaps(node)), default=last)
        is_free = node.op == "store" or not buffers.is_shared(node)
        if node in region.idle or (is_entrywise(node) and is_free):
            levels[node] = latest
        elif node.op == "reduce":
            levels[node] = max(levels[x] for x in partners(node) if levels[x] <= latest)
    return levels


def _nests(nodes: list[Node], region: Dependences, buffers: Buffers) -> list[Nest]:
    """One for each set of axes that is reduced. The first has all the other statements too."""
    statements = [region.statements[node] for node in nodes]
    kinds = list(dict.fromkeys(x.reduced for x in statements if x.reduced)) or [()]
    nests = []
    for reduced in kinds:
        own = [x for x in statements if (x.reduced or kinds[0]) == reduced]
        members = {x.node for x in own}
        unstored = {
            node
            for node in members
            if is_entrywise(node) and node.op != "store" and not buffers.is_shared(node)
            if all(x in members and region.reads[x][node] for x in region.readers[node])
        }
        nests.append(Nest(own[0].domain, reduced, own, unstored))
    return nests
