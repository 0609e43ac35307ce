"""Take a step's first sums over a large state at the end of the step before.

A filter goes through its state to get an output, and again to update it. If the next output's sums
are carried from one turn to the next, they join the update, and that makes one pass of two.
"""

import collections
from collections.abc import Callable, Mapping
from typing import Any

from jaxasp._execution.ir import loops
from jaxasp._execution.ir.nodes import Node, Program, Scope, has_conditions, in_order
from jaxasp._execution.ir.regions import Placement
from jaxasp._execution.ir.rewriting import reevaluated, substituted, with_loops_replaced

_LARGE = 256  # bytes. A smaller state stays in registers
_LIGHT = 24  # operations that a sum's terms may take, since some are then worked out twice


def look_ahead(program: Program) -> Program:
    nodes = in_order(program.results)
    placement, sums = Placement(nodes, program.results), collections.defaultdict(list)
    for node in nodes:
        if node.op == "reduce" and placement.of[node].repeats:
            sums[placement.of[node].scope].append(node)

    def replace(loop: Node, new: Mapping[Node, Node]) -> list[Node] | None:
        chosen = _worth_it(new[loop], [new[x] for x in sums[_scope(loop)]])
        return _rotated(new[loop], chosen) if chosen else None

    return with_loops_replaced(program, replace)


def _worth_it(loop: Node, sums: list[Node]) -> list[Node]:
    """Those over a large state that is updated entry by entry, and others of the same shape."""
    following = dict(loops.carries(loop))
    terms = {x: found for x in sums if (found := _terms(x, following)) is not None}
    kinds = {
        (x.inputs[0].shape, x.detail[1])
        for x in terms
        for state in terms[x] & following.keys()
        if state.shape == x.inputs[0].shape and state.size * state.dtype.itemsize >= _LARGE
        if _unless_in_a_branch(following[state]).is_elementwise
    }
    return [x for x in terms if (x.inputs[0].shape, x.detail[1]) in kinds]


def _is_from_a_branch(node: Node) -> bool:
    return node.op == "result" and node.inputs[0].op == "loop" and _scope(node.inputs[0]).once


def _scope(loop: Node) -> Scope:
    return loop.inputs[0].detail


def _unless_in_a_branch(node: Node) -> Node:
    """A value as it is when the branch that may change it, if any, is not taken."""
    return node.inputs[0].inputs[node.detail].inputs[0] if _is_from_a_branch(node) else node


def _terms(total: Node, parameters: Mapping[Node, Node]) -> set[Node] | None:
    """What a sum needs within its loop; None unless that is a little elementwise work."""
    scope = next(iter(parameters)).detail
    found, waiting = set(), list(total.inputs)
    while waiting:
        node = waiting.pop()
        if scope in node.scopes and node not in found:
            found.add(node)
            if (node.is_elementwise and not has_conditions(node)) or node.op == "read":
                waiting += node.inputs
            elif node not in parameters:
                return None
    return found if sum(x.is_elementwise for x in found) <= _LIGHT else None


def _rotated(loop: Node, sums: list[Node]) -> list[Node]:
    parameters, following = map(list, zip(*loops.carries(loop), strict=True))
    scope = parameters[0].detail

    def sums_at(values: list[Node]) -> list[Node]:
        return reevaluated(sums, dict(zip(parameters, values, strict=True)), scope)

    carried = [loops.parameter(scope, x) for x in sums_at([x.inputs[0] for x in parameters])]
    following = substituted(following, dict(zip(sums, carried, strict=True)))
    last = next((x for x in reversed(in_order(following)) if x.op in ("loop", "map")), None)
    summed = (x for x in following if any(x.shape == total.inputs[0].shape for total in sums))
    if any(_is_from_a_branch(x) and x.inputs[0] is last for x in summed):
        following, ahead = _with_sums_in(last, following, sums_at)
    else:
        ahead = sums_at(following)
    return loops.closed(parameters + carried, following + ahead)


def _with_sums_in(
    branch: Any, values: list[Node], sums_at: Callable[[list[Node]], list[Node]]
) -> tuple[list[Node], list[Node]]:
    """Take the sums before a branch that ends the step, and again within it, where it is taken."""
    parameters, following = map(list, zip(*loops.carries(branch), strict=True))
    results = [x for x in in_order(values) if x.op == "result" and x.inputs[0] is branch]

    def given(outcomes: list[Node]) -> list[Node]:
        return substituted(values, {x: outcomes[x.detail] for x in results})

    before = sums_at(given([x.inputs[0] for x in parameters]))
    carried = [loops.parameter(_scope(branch), x) for x in before]
    outcomes = loops.closed(parameters + carried, following + sums_at(given(following)))
    return given(outcomes), outcomes[len(parameters) :]
