"""Give each operation that changes an array in place a ``copy`` of its own to change.

That is always right, and ``codegen/buffers.py`` then drops the copies that nothing would miss.
A value that leaves a loop's body or the program is copied too, and then put in its place by a
``store``.
"""

from jaxasp._execution.ir.loops import carries
from jaxasp._execution.ir.nodes import Node, Program, in_order, rebuilt


def insert_copies(program: Program) -> Program:
    new: dict[Node, Node] = {}
    for node in in_order(program.results):
        inputs = [new[x] for x in node.inputs]
        if node.op == "parameter":
            inputs = [_copy(inputs[0])]
        elif node.op == "write":
            base, *others = inputs
            inputs = [_copy(base), *(_copy(x) if _reads(x, base) else x for x in others)]
        elif node.op == "loop":
            pairs = [(new[old], _stored(new[following])) for old, following in carries(node)]
            inputs = [pair[side] for side in (0, 1) for pair in pairs]
        new[node] = rebuilt(node, tuple(inputs))
    return program._replace(results=tuple(_stored(new[x]) for x in program.results))


def _copy(x: Node) -> Node:
    return Node("copy", (x,), x.shape, x.dtype)


def _stored(x: Node) -> Node:
    return Node("store", (_copy(x),), x.shape, x.dtype)


def _reads(value: Node, base: Node) -> bool:
    """Whether a value might be worked out from the base while that is being written."""
    seen, waiting = set(), [value] * (base.op != "empty")
    while waiting:
        node = waiting.pop()
        if node not in seen and node.serial >= base.serial:
            seen.add(node)
            waiting += node.inputs if node.is_elementwise or node.op == "read" else ()
    return base in seen
