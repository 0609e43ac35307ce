"""Make a graph again with some of its nodes replaced."""

from collections.abc import Callable, Mapping, Sequence

from jaxasp._execution.ir import arrays
from jaxasp._execution.ir.nodes import Node, Program, Scope, apply, in_order, rebuilt


def substituted(values: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """A replacement must lie within the bounds of what it replaces."""
    new = dict(replacements)
    for node in in_order(values, known=replacements):
        new[node] = rebuilt(node, tuple(new[x] for x in node.inputs))
    return [new[x] for x in values]


def reevaluated(
    values: Sequence[Node], replacements: Mapping[Node, Node], scope: Scope
) -> list[Node]:
    """Elementwise work, reads and sums within a loop, with any values for its parameters.

    Their bounds are found afresh, and reads are clamped where those now call for it.
    """
    new = dict(replacements)
    for node in (x for x in in_order(values, known=replacements) if scope in x.scopes):
        x, *_ = inputs = [new.get(x, x) for x in node.inputs]
        if node.op == "read":
            found = arrays.indices_of(node)
            indices = (i._replace(offset=i.offset and new.get(i.offset, i.offset)) for i in found)
            new[node] = arrays.read(x, node.shape, indices)
        elif node.op == "reduce":
            new[node] = arrays.reduce(node.detail[0], x, node.detail[1])
        else:
            new[node] = apply(node.op, *inputs, dtype=node.dtype)
    return [new.get(x, x) for x in values]


def with_loops_replaced(
    program: Program, replace: Callable[[Node, Mapping[Node, Node]], Sequence[Node] | None]
) -> Program:
    """``replace(node, new)`` may give the results of a loop or a map, from the inside out.

    ``new`` has what each earlier node has become, and this one too.
    """
    new: dict[Node, Node] = {}
    results: dict[Node, Sequence[Node]] = {}
    for node in in_order(program.results):
        if node.op == "result" and node.inputs[0] in results:
            new[node] = results[node.inputs[0]][node.detail]
            continue
        new[node] = rebuilt(node, tuple(new[x] for x in node.inputs))
        if node.op in ("loop", "map") and (found := replace(node, new)) is not None:
            results[node] = found
    return program._replace(results=tuple(new[x] for x in program.results))
