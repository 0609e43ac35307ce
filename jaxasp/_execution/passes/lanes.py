"""Give each value that differs between trials a last axis of lanes, one for each trial.

What is the same in every trial stays as it is. So a counter stays a scalar, and a slice at it stays
a slice.
"""

from collections.abc import Sequence

from jaxasp._execution.ir import arrays, loops
from jaxasp._execution.ir.arrays import Index, along
from jaxasp._execution.ir.nodes import Node, Shape, apply, empty, in_order, rebuilt, select


def widened(values: Sequence[Node], trial: Node, trials: Node) -> list[Node]:
    """Values that depend on a scalar ``trial``, for each entry of the vector ``trials``."""
    nodes = in_order(values)
    lanes = _Lanes(trials.size, varying(nodes, trial), {trial: trials})
    for node in nodes:
        if node is not trial:
            lanes.new[node] = lanes.rule(node)
    return [lanes.spread(value) for value in values]


def varying(nodes: Sequence[Node], trial: Node) -> set[Node]:
    """The nodes that may differ between trials. A loop is listed if its length does."""
    followers: dict[Node, list[Node]] = {}
    for node in nodes:
        if node.op == "loop":
            for old, new in loops.carries(node):
                followers.setdefault(new, []).append(old)
            followers.setdefault(node.inputs[0], []).extend(old for old, _ in loops.carries(node))
            sources = node.inputs[:1]
        else:
            sources = (node.inputs[0].inputs[node.detail],) if node.op == "result" else node.inputs
        for source in sources:
            followers.setdefault(source, []).append(node)
    found, waiting = set(), [trial]
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += followers.get(node, ())
    return found


class _Lanes:
    def __init__(self, width: int, varying: set[Node], new: dict[Node, Node]) -> None:
        self.width, self.varying, self.new = width, varying, new
        self.results: dict[Node, list[Node]] = {}

    def current(self, node: Node) -> Node:
        return self.new.get(node, node)

    def spread(self, node: Node, shape: Shape | None = None) -> Node:
        """A value in every lane. A scalar is broadcast to a shape, if one is given."""
        shape = node.shape if shape is None else shape
        if node.op == "empty":
            return empty((*shape, self.width), node.dtype)
        axes = [*range(len(node.shape)), *[len(shape)] * (node in self.varying)]
        return arrays.broadcast(self.current(node), (*shape, self.width), axes)

    def operand(self, node: Node, shape: Shape) -> Node:
        is_one_scalar = not node.shape and node not in self.varying
        return self.current(node) if is_one_scalar else self.spread(node, shape)

    def indices(self, node: Node, domain: Shape) -> list[Index]:
        found = arrays.indices_of(node)
        return [x._replace(offset=x.offset and self.operand(x.offset, domain)) for x in found]

    def rule(self, node: Node) -> Node:
        if node not in self.varying and all(self.current(x) is x for x in node.inputs):
            return node
        if node.op == "loop":
            self.results[node] = self.loop(node)
            return self.results[node][0].inputs[0]
        if node.op == "result":
            return self.results[node.inputs[0]][node.detail]
        if node not in self.varying:
            return rebuilt(node, tuple(map(self.current, node.inputs)))
        x, shape = node.inputs[0], (*node.shape, self.width)
        match node.op:
            case "parameter":
                return loops.parameter(node.detail, self.spread(x))
            case "read":
                own_lane = [along(len(node.shape))] * (x in self.varying)
                return arrays.read(
                    self.current(x), shape, self.indices(node, node.shape) + own_lane
                )
            case "write":
                piece = node.inputs[1]
                indices = [*self.indices(node, piece.shape), along(len(piece.shape))]
                return arrays.write(self.spread(x), self.spread(piece), indices)
            case "reduce":
                return arrays.reduce(node.detail[0], self.current(x), node.detail[1])
        return apply(node.op, *(self.operand(x, node.shape) for x in node.inputs), dtype=node.dtype)

    def loop(self, loop: Node) -> list[Node]:
        pairs = loops.carries(loop)
        parameters = [self.current(old) for old, _ in pairs]
        following = [(self.spread if old in self.varying else self.current)(x) for old, x in pairs]
        if loop not in self.varying:
            return loops.closed(parameters, following)

        # It runs while any lane goes on, and the others keep their values.
        def masked(new: Node, old: Node) -> Node:
            return select(
                arrays.broadcast(parameters[0], old.shape, [len(old.shape) - 1]), new, old
            )

        scope, first = parameters[0].detail, parameters[0].inputs[0]
        following = [*map(masked, following, parameters)]
        going = loops.parameter(scope, arrays.reduce("or", first, [0]))
        again = arrays.reduce("or", following[0], [0])
        return loops.closed([going, *parameters], [again, *following])[1:]
