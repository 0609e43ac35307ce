"""Turn each map into a loop over its trials: several side by side in lanes, or one at a time.

Lanes need no sums across a vector, and hide each step's latency. But they multiply the state, and
once that leaves the first-level cache, a trial at a time with vectors along its taps is faster.
"""

import collections
from collections.abc import Mapping, Sequence

from jaxasp._execution.ir import arrays, loops
from jaxasp._execution.ir.arrays import along
from jaxasp._execution.ir.nodes import Node, Program, empty, in_order, minimum
from jaxasp._execution.ir.regions import Placement
from jaxasp._execution.ir.rewriting import substituted, with_loops_replaced
from jaxasp._execution.passes import lanes
from jaxasp._execution.targets.processor import Processor

_MOST_VECTORS = 2  # of trials at once
_NARROWEST = 32  # bytes. A wider vector may be half used, if that keeps the state in the cache
_SHARE = 0.85  # of the cache
_FEWEST_TRIALS = 4  # for which lanes pay
_LONG_AXIS = 2  # vectors, from which one trial fills them well by itself


def lay_out_trials(program: Program, processor: Processor | None) -> Program:
    """With no processor there are no lanes, as in a GPU's thread."""

    def replace(node: Node, new: Mapping[Node, Node]) -> list[Node] | None:
        if node.op != "map":
            return None
        return _as_a_loop(new[node], width_for(new[node], processor) if processor else 1)

    return with_loops_replaced(program, replace)


def width_for(whole: Node, processor: Processor) -> int:
    """How many of a map's trials go side by side."""
    trial, size = whole.inputs[0], whole.size
    nodes = in_order(whole.inputs[2:])
    own = lanes.varying(nodes, trial)
    itemsize = max([4, *(x.dtype.itemsize for x in own if x.dtype.kind == "f")])
    vector = processor.vector_bytes // itemsize
    state = max(_gone_through(nodes, whole.inputs[2:], own), key=_bytes, default=set())
    hot = _bytes(state)
    longest = max(((x.size, max(x.shape, default=1)) for x in state), default=(1, 1))[1]
    narrowest = vector // 2 if processor.vector_bytes > _NARROWEST else vector
    widths = vector * _MOST_VECTORS, vector, narrowest
    fitting = [width for width in widths if hot * width <= processor.cache_bytes * _SHARE]
    if size < _FEWEST_TRIALS or (not fitting and longest >= _LONG_AXIS * vector):
        return 1
    return min(size, fitting[0] if fitting else vector)


def _bytes(state: set[Node]) -> int:
    return sum(x.size * x.dtype.itemsize for x in state)


def _gone_through(nodes: list[Node], values: Sequence[Node], own: set[Node]) -> list[set[Node]]:
    """A trial's own arrays that its loops go through at every turn, such as weights and rows.

    The loops of each branch have a set to themselves.
    """
    regions, found = Placement(nodes, values).of, collections.defaultdict(set)
    for node in nodes:
        is_work = node.op == "reduce" or node.is_elementwise
        if not (is_work and regions[node].loops and regions[node].is_certain):
            continue
        for x in node.inputs:
            while x.op == "read" and len(x.inputs) == 1 and 2 * x.size > x.inputs[0].size:
                x = x.inputs[0]  # of which it is a view
            if x in own and (not x.is_elementwise or not regions[x].loops):
                found[next(r for r in regions[node].outwards() if not r.loops)].add(x)
    return [*found.values()]


def _as_a_loop(whole: Node, width: int) -> list[Node]:
    (trial, needed, *values), size, last = whole.inputs, whole.size, whole.detail

    def one(number: Node, *stacks: Node) -> list[Node]:
        pairs = zip(stacks, substituted(values, {trial: number}), strict=True)
        return [arrays.with_item(stack, len(x.shape) * last, number, x) for stack, x in pairs]

    def several(number: Node, *stacks: Node) -> list[Node]:
        start = minimum(number * width, size - width)  # the last ones overlap those before

        def placed(stack: Node, tile: Node) -> Node:
            rank = len(tile.shape) - 1
            own, across = [*map(along, range(rank))], along(rank, offset=start)
            return arrays.write(stack, tile, [*own, across] if last else [across, *own])

        trials = arrays.iota((width,), 0) + start
        return [*map(placed, stacks, lanes.widened(values, trial, trials))]

    stacks = [empty((*x.shape, size) if last else (size, *x.shape), x.dtype) for x in values]
    if width == 1:
        return loops.repeat(arrays.clamp(needed, 0, size), stacks, one)
    return loops.repeat(-(-size // width), stacks, several)
