"""Loops, branches and maps.

A loop's inputs are its parameters, and then the value of each for the next turn. A parameter's one
input is its first value. The loop runs while its first parameter is true. Nothing marks the body:
it is whatever depends on the parameters.
"""

from collections.abc import Callable, Sequence

from jaxasp._execution.ir.bounds import Bounds
from jaxasp._execution.ir.nodes import BOOL, INDEX, Node, Scope, constant, convert

Body = Callable[..., Sequence[Node]]


def parameter(scope: Scope, first: Node, known: Bounds | None = None) -> Node:
    return Node("parameter", (first,), first.shape, first.dtype, scope, known)


def closed(parameters: Sequence[Node], following: Sequence[Node]) -> list[Node]:
    """The last values of a loop's parameters."""
    loop = Node("loop", (*parameters, *following), (), BOOL)
    return [Node("result", (loop,), x.shape, x.dtype, i) for i, x in enumerate(parameters)]


def carries(loop: Node) -> list[tuple[Node, Node]]:
    """Each parameter, with its next value."""
    count = len(loop.inputs) // 2
    return list(zip(loop.inputs[:count], loop.inputs[count:], strict=True))


def while_true(going: Node, first: Sequence[Node], body: Body, once: bool = False) -> list[Node]:
    """The body takes the values, and gives whether to go on and then the new values."""
    if going.bounds == (0, 0):
        return list(first)
    scope = Scope(once=once)
    parameters = [parameter(scope, x) for x in (going, *first)]
    return closed(parameters, body(*parameters[1:]))[1:]


def when(flag: Node, values: Sequence[Node], body: Body) -> list[Node]:
    """``body(*values)`` if the flag is set, and otherwise the values."""
    if flag.bounds == (1, 1):
        return list(body(*values))
    return while_true(flag, values, lambda *xs: [constant(False, BOOL), *body(*xs)], once=True)


def repeat(count: Node | int, first: Sequence[Node], body: Body) -> list[Node]:
    """The body takes the number of the turn and the values, and gives the new values."""
    count = convert(count, INDEX) if isinstance(count, Node) else constant(count, INDEX)
    zero, scope = constant(0, INDEX), Scope()
    if count.bounds[1] <= 1:
        return when(count > 0, first, lambda *values: body(zero, *values))
    going, turn = parameter(scope, count > 0), parameter(scope, zero, (0, count.bounds[1] - 1))
    values, later = [parameter(scope, x) for x in first], turn + 1
    return closed([going, turn, *values], [later < count, later, *body(turn, *values)])[2:]


def for_each(size: int, needed: Node, body: Body, *, last: bool) -> list[Node]:
    """``body(trial)`` for so many trials, stacked on the first axis or the ``last``.

    The results of the trials from ``needed`` on are arbitrary.
    """
    trial = parameter(Scope(), constant(0, INDEX), (0, size - 1))
    values = body(trial)
    whole = Node("map", (trial, needed, *values), (size,), BOOL, last)
    shapes = [(*x.shape, size) if last else (size, *x.shape) for x in values]
    return [Node("result", (whole,), shapes[i], x.dtype, i) for i, x in enumerate(values)]
