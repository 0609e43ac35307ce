"""The statements of one region, and which must come before which."""

import collections
import graphlib
from collections.abc import Iterable

from jaxasp._execution.codegen.statements import Statement
from jaxasp._execution.ir.nodes import Node

Reads = dict[Node, bool]  # the stored nodes that something loads, and whether only in step


class Dependences:
    """``after[a][b]`` says that ``b`` comes after ``a``: 0 if they may share a nest, or else 1.

    A loop is one node here, with no ``Statement``, which reads all that its body does.
    """

    def __init__(self, statements: dict[Node, Statement], reads: dict[Node, Reads]) -> None:
        self.statements, self.reads = statements, reads
        self.after: dict[Node, dict[Node, int]] = {node: {} for node in reads}
        self.readers: dict[Node, list[Node]] = collections.defaultdict(list)
        self.idle: set[Node] = set()  # copies with nothing to do
        for node, sources in reads.items():
            for source, in_step in sources.items():
                self.readers[source].append(node)
                if (maker := self.maker(source)) is not None:
                    self.order(maker, node, together=in_step and is_entrywise(maker))

    def maker(self, value: Node) -> Node | None:
        """The statement or the loop of this region that gives a value."""
        maker = value.inputs[0] if value.op == "result" else value
        return maker if maker in self.after else None

    def order(self, first: Node, second: Node, *, together: bool) -> None:
        self.after[first][second] = max(self.after[first].get(second, 0), int(not together))

    def leads_to(self, start: Node, targets: Iterable[Node]) -> bool:
        wanted, seen, waiting = set(targets), {start}, [start]
        while waiting and wanted:
            for node in self.after[waiting.pop()].keys() - seen:
                if node in wanted:
                    return True
                seen.add(node)
                waiting.append(node)
        return False

    def in_order(self) -> list[Node]:
        return list(graphlib.TopologicalSorter(self.after).static_order())[::-1]


def is_entrywise(node: Node) -> bool:
    """Whether a statement gives each entry at the same point of its domain."""
    return node.is_elementwise or node.op == "read"
