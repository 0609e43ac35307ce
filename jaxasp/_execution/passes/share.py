"""Work out each value once: merge equal nodes, and carry nothing that a loop leaves unchanged."""

from collections.abc import Hashable

from jaxasp._execution.ir.loops import carries
from jaxasp._execution.ir.nodes import Node, Program, in_order, rebuilt

_DISTINCT = frozenset({"parameter", "loop", "map"})


def share(program: Program) -> Program:
    nodes = in_order(program.results)
    loops = (node for node in nodes if node.op == "loop")
    unchanged = {old for loop in loops for old, following in carries(loop)[1:] if old is following}
    seen: dict[Hashable, Node] = {}
    new: dict[Node, Node] = {}
    idle: dict[Node, Node] = {}  # what stays in the place of such a parameter, for `prune` to drop
    for node in nodes:
        whole = node.inputs[0] if node.op == "result" else node
        if node.op == "result" and whole.op == "loop" and whole.inputs[node.detail] in unchanged:
            new[node] = new[whole.inputs[node.detail]]
        elif node in unchanged:
            new[node] = new[node.inputs[0]]
            idle[node] = rebuilt(node, (new[node],))
        elif node.op == "loop":
            pairs = [(idle[x],) * 2 if x in idle else (new[x], new[y]) for x, y in carries(node)]
            new[node] = rebuilt(node, tuple(pair[side] for side in (0, 1) for pair in pairs))
        elif node.op in _DISTINCT:
            new[node] = rebuilt(node, tuple(new[x] for x in node.inputs))
        else:
            inputs = tuple(new[x] for x in node.inputs)
            key = node.op, inputs, node.shape, node.dtype, node.detail
            new[node] = seen[key] = seen.get(key) or rebuilt(node, inputs)
    return program._replace(results=tuple(new[x] for x in program.results))
