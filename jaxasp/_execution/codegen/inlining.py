"""Choose the statements: the nodes that are worked out by themselves, and may be stored.

Any other node is worked out inside the statement that uses it. So that no work is repeated, an
elementwise node is a statement if any of its entries is wanted twice.
"""

import collections
from collections.abc import Sequence

from jaxasp._execution.codegen import statements
from jaxasp._execution.ir.arrays import indices_of
from jaxasp._execution.ir.nodes import Node
from jaxasp._execution.ir.regions import Placement

_ALWAYS = frozenset({"copy", "store", "write", "reduce", "loop"})
_LIGHT = frozenset({"read", "convert", "select", "add", "subtract", "multiply"})
_CHEAP = 10  # operations on an entry's own place, which cost less than to load the outcome
_DEEPEST = 40  # of a formula, which is built by recursion


def choose_statements(nodes: Sequence[Node], placement: Placement) -> set[Node]:
    formulas, chosen = _cheap_formulas(nodes), set()
    uses: dict[Node, int] = collections.Counter()
    depths: dict[Node, int] = collections.Counter()
    repeated: set[Node] = set()
    for node in reversed(nodes):
        if node in formulas:
            is_statement = False
        elif node.op == "read":  # to gather the same entries again and again is slow
            is_wanted_twice = node in repeated or uses[node] > 1
            is_statement = is_wanted_twice and not _repeats(node) and _is_scattered(node, placement)
        else:
            is_wanted_twice = node in repeated or uses[node] > 1 or depths[node] > _DEEPEST
            is_statement = node.op in _ALWAYS or (node.is_elementwise and is_wanted_twice)
        if is_statement:
            chosen.add(node)
        loops = placement.of_inputs(node).loops
        for x in set(node.inputs):
            uses[x] += 1 if is_statement else max(uses[node], 1)
            depths[x] = max(depths[x], 1 if is_statement else depths[node] + 1)
            is_inherited = node in repeated and not is_statement
            is_outside = placement.of[x].loops < loops
            if is_inherited or _spreads(node, x) or (is_outside and not _takes_turns(node, x)):
                repeated.add(x)
    return chosen


def _takes_turns(user: Node, x: Node) -> bool:
    """Whether a loop goes through a view of a stored array an item at a time, as a scan does."""
    source = x
    while source.op == "read":
        source = source.inputs[0]
    if user.op != "read" or x is not user.inputs[0] or source.is_elementwise:
        return False
    moving = [index for index in indices_of(user) if index.offset]
    return bool(moving) and not any(index.steps for index in moving)


def _is_scattered(read: Node, placement: Placement) -> bool:
    """What it reads from outside its loop will have been put in order there."""
    source = read.inputs[0]
    while source.op == "read" and placement.of[source].loops == placement.of[read].loops:
        source = source.inputs[0]
    return statements.last_stride(read, source) not in (0, 1)


def _spreads(user: Node, x: Node) -> bool:
    """Whether one evaluation of the user wants an entry of ``x`` more than once."""
    if user.op == "read" and x is user.inputs[0]:
        return _repeats(user) or any(offset.shape for offset in user.inputs[1:])
    return x.size < (user.inputs[1] if user.op == "write" else user).size


def _repeats(read: Node) -> bool:
    indices = indices_of(read)
    if any(index.offset and index.offset.shape for index in indices):
        return read.size > read.inputs[0].size
    reached = 1
    for first, last in (index.reach(read.shape) for index in indices):
        reached *= last - first + 1
    moved = {axis for index in indices for axis, _ in index.steps}
    return reached < read.size or len(moved) < sum(length > 1 for length in read.shape)


def _cheap_formulas(nodes: Sequence[Node]) -> set[Node]:
    """Arrays that follow from scalars and from each entry's place, such as masks and indices."""
    costs: dict[Node, int] = {}
    for node in nodes:
        if node.shape and (node.is_elementwise or node.op in ("iota", "read")):
            own = (costs.get(x, _CHEAP + 1) for x in node.inputs if x.shape)
            is_light = node.op not in _ALWAYS and (node.dtype.kind != "f" or node.op in _LIGHT)
            if is_light and (cost := sum(own) + node.is_elementwise) <= _CHEAP:
                costs[node] = cost
    return set(costs)
