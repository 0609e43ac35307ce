"""Drop the values that a loop carries, or a map gives, and that no result needs."""

from jaxasp._execution.ir.loops import carries
from jaxasp._execution.ir.nodes import Node, Program, in_order, rebuilt


def prune(program: Program) -> Program:
    nodes = in_order(program.results)
    following = {old: new for node in nodes if node.op == "loop" for old, new in carries(node)}
    live, waiting = set(), list(program.results)
    while waiting:
        if (node := waiting.pop()) not in live:
            live.add(node)
            waiting += _needs(node, following)

    new: dict[Node, Node] = {}
    places: dict[Node, list[int]] = {}
    for node in (node for node in nodes if node in live):
        if node.op == "loop":
            pairs = carries(node)
            places[node] = [i for i, (old, _) in enumerate(pairs) if old in live]
            inputs = [pairs[i][side] for side in (0, 1) for i in places[node]]
        elif node.op == "map":
            places[node] = [i for i, value in enumerate(node.inputs[2:]) if value in live]
            inputs = [*node.inputs[:2], *(node.inputs[2 + i] for i in places[node])]
        elif node.op == "result":
            place = places[node.inputs[0]].index(node.detail)
            new[node] = Node("result", (new[node.inputs[0]],), node.shape, node.dtype, place)
            continue
        else:
            inputs = list(node.inputs)
        new[node] = rebuilt(node, tuple(new[x] for x in inputs))
    return program._replace(results=tuple(new[x] for x in program.results))


def _needs(node: Node, following: dict[Node, Node]) -> tuple[Node, ...]:
    match node.op:
        case "result":
            whole = node.inputs[0]
            return whole, whole.inputs[node.detail + 2 * (whole.op == "map")]
        case "loop":
            return node.inputs[:1]
        case "map":
            return node.inputs[:2]
        case "parameter" if node in following:
            return *node.inputs, following[node]
    return node.inputs
