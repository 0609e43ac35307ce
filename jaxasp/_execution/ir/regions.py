"""Place each node: in as few loops as it can be, and then in as many branches (Click, 1995)."""

from collections.abc import Iterator, Sequence

from jaxasp._execution.ir.nodes import Node, Scope

_PINNED = frozenset({"copy", "store"})  # what these give is changed, so each turn needs its own


class Region:
    """The body of a loop, or with no ``scope`` the whole program."""

    def __init__(self, scope: Scope | None = None, parent: "Region | None" = None) -> None:
        self.scope, self.parent = scope, parent
        self.repeats = scope is not None and not scope.once
        self.loops: int = self.repeats + (parent.loops if parent else 0)  # of those that repeat
        # Whether every turn of the loops round it comes here.
        self.is_certain: bool = not parent or (
            parent.is_certain and (self.repeats or not self.loops)
        )

    def outwards(self) -> Iterator["Region"]:
        region: Region | None = self
        while region is not None:
            yield region
            region = region.parent


class Placement:
    def __init__(self, nodes: Sequence[Node], results: Sequence[Node]) -> None:
        self.top = Region()
        self.bodies: dict[Scope, Region] = {}
        self.of: dict[Node, Region] = dict.fromkeys(results, self.top)
        for node in reversed(nodes):  # until now, `of` has the region that holds all its uses
            if node.op == "parameter":
                self.of[node] = self.bodies.get(node.detail, self.top)  # of a part, in a loop
            elif node.op not in _PINNED:
                self.of[node] = _hoisted(node, self.of[node])
            if node.op == "loop":
                scope = node.inputs[0].detail
                self.bodies[scope] = Region(scope, self.of[node])
            here = self.of_inputs(node)
            for x in node.inputs:
                self.of[x] = _common(here, self.of.get(x, here))
        self.of |= {node: self.of[node.inputs[0]] for node in nodes if node.op == "result"}

    def of_inputs(self, node: Node) -> Region:
        """Where a node uses its inputs."""
        if node.op == "loop":
            return self.bodies[node.inputs[0].detail]
        region = self.of[node]
        return region.parent or region if node.op == "parameter" else region


def _hoisted(node: Node, region: Region) -> Region:
    for outer in region.outwards():
        if outer.scope in node.scopes:
            break
        if outer.repeats and outer.parent:
            region = outer.parent
    return region


def _common(first: Region, second: Region) -> Region:
    if first is second:
        return first
    around = set(first.outwards())
    return next(region for region in second.outwards() if region in around)
