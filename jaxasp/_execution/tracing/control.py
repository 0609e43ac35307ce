"""The rules for calls, branches and loops. Their many other parameters are for transformations."""

from collections.abc import Sequence
from typing import Any

from jaxasp._core import jaxprs
from jaxasp._core.jaxpr_types import ClosedJaxpr, Equation, Jaxpr, Shaped
from jaxasp._core.unstable import is_literal, nested, scan_groups
from jaxasp._execution.ir import arrays, loops
from jaxasp._execution.ir.nodes import (
    BOOL,
    INDEX,
    Node,
    constant,
    convert,
    empty,
    equal,
    maximum,
    select,
)
from jaxasp._execution.primitive import Batch, Work
from jaxasp._execution.tracing import values
from jaxasp._execution.tracing.translate import Translation, rule
from jaxasp._execution.tracing.values import Value, flat, regrouped


@rule(*jaxprs.CALLS)
def _call(*operands: Value, equation: Equation, translation: Translation, **_: Any) -> list[Value]:
    return translation.run(jaxprs.called(equation), operands)


@rule("platform_index")
def _platform(*, platforms: Sequence[Sequence[str] | None], result: Shaped) -> Node:
    place = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return constant(place, values.part_type(result))


def _arbitrary(likes: Sequence[Shaped]) -> list[Node]:
    return [empty(x.shape, values.part_type(x)) for x in likes for _ in range(values.part_count(x))]


@rule("cond")
def _branches(
    index: Node,
    *operands: Value,
    branches: Sequence[ClosedJaxpr],
    translation: Translation,
    **_: Any,
) -> list[Value]:
    """Each branch in turn replaces the results, if it is the one chosen.

    A result starts as the operand that some branch gives back, if any does. So a large state is
    not copied, and a branch that does nothing costs nothing.
    """
    index, likes = arrays.clamp(index, 0, len(branches) - 1), branches[0].out_avals
    if index.op == "constant":
        return translation.run(branches[index.bounds[0]], operands)

    def given_back(branch: ClosedJaxpr) -> list[Value | None]:
        known = dict(zip(branch.jaxpr.invars, operands, strict=True))
        return [None if is_literal(x) else known.get(x) for x in branch.jaxpr.outvars]

    returned = [*map(given_back, branches)]
    origins = [next(filter(None, column), None) for column in zip(*returned, strict=True)]
    pairs = zip(origins, likes, strict=True)
    first = [part for x, like in pairs for part in (values.parts(x) if x else _arbitrary([like]))]
    results = first
    for i, branch in enumerate(branches):
        if not all(x is not None and x is y for x, y in zip(returned[i], origins, strict=True)):

            def body(*current: Node, branch: ClosedJaxpr = branch, i: int = i) -> list[Node]:
                same: Any = {x: y for x, y in zip(first, current, strict=True) if x.op != "empty"}
                if index.op == "convert" and index.inputs[0].dtype == BOOL:  # which is known here
                    same[index.inputs[0]] = constant(i, BOOL)
                inputs = [values.each_part(lambda x: same.get(x, x), value) for value in operands]
                return flat(translation.run(branch, inputs))

            results = loops.when(equal(index, i), results, body)
    return regrouped(results, likes)


@rule("while")
def _while(
    *operands: Value,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    translation: Translation,
    **_: Any,
) -> list[Value]:
    likes = body_jaxpr.out_avals
    middle, end = len(cond_jaxpr.in_avals) - len(likes), len(operands) - len(likes)
    flags = cond_jaxpr.out_avals[0].shape  # `vmap` gives each of its copies one

    def advanced(parts: Sequence[Node]) -> list[Value]:
        return translation.run(body_jaxpr, [*operands[middle:end], *regrouped(parts, likes)])

    if (
        not flags
        and (limit := _limit(cond_jaxpr.jaxpr, body_jaxpr.jaxpr, operands[end:])) is not None
    ):
        counter, *others = flat(operands[end:])

        def counted(turn: Node, *parts: Node) -> list[Node]:
            return flat(advanced([convert(turn, counter.dtype), *parts]))[1:]

        return regrouped([maximum(limit, 0), *loops.repeat(limit, others, counted)], likes)

    def going(carry: Sequence[Value]) -> Node:
        return translation.run(cond_jaxpr, [*operands[:middle], *carry])[0]

    def any_going(carry: Sequence[Value]) -> Node:
        return arrays.reduce("or", going(carry), range(len(flags)))

    def body(*parts: Node) -> list[Node]:
        new = flat(advanced(parts))
        if flags:  # a copy that has ended keeps its values
            own = going(regrouped(parts, likes))
            masks = (arrays.broadcast(own, x.shape, range(len(flags))) for x in parts)
            new = [*map(select, masks, new, parts)]
        return [any_going(regrouped(new, likes)), *new]

    return regrouped(loops.while_true(any_going(operands[end:]), flat(operands[end:]), body), likes)


def _limit(test: Jaxpr, body: Jaxpr, first: Sequence[Value]) -> Node | None:
    """The end of a ``fori_loop`` from 0. Its counter can then have bounds, as that of a scan has.

    Such a loop carries its counter and its end first, and compares them.
    """
    if len(first) < 2 or [equation.primitive.name for equation in test.eqns] != ["lt"]:
        return None
    counter, end = body.invars[-len(first) :][:2]
    counts = any(
        (x.primitive.name, x.outvars, x.invars[:1]) == ("add", body.outvars[:1], [counter])
        and getattr(x.invars[1], "val", None) == 1
        for x in body.eqns
    )
    compares = test.eqns[0].invars == test.invars[:2] and test.eqns[0].outvars == test.outvars
    is_counted = counts and compares and len(test.invars) == len(first) and body.outvars[1] is end
    return (
        first[1]
        if is_counted and first[0].bounds == (0, 0) and first[0].dtype.kind == "i"
        else None
    )


@rule("scan")
def _scan(
    *operands: Value,
    length: int,
    reverse: bool,
    equation: Equation,
    translation: Translation,
    **_: Any,
) -> list[Value]:
    (start, end), (step,) = scan_groups(equation), nested(equation)
    likes, first = [x.aval for x in equation.outvars], flat(operands[start:end])

    def body(turn: Node, *parts: Node) -> list[Node]:
        place = length - 1 - turn if reverse else turn
        items = [values.each_part(lambda x: arrays.item(x, 0, place), x) for x in operands[end:]]
        carry = regrouped(parts, likes[: end - start])
        found = flat(translation.run(step, [*operands[:start], *carry, *items]))
        stacks = zip(parts[len(first) :], found[len(first) :], strict=True)
        return [*found[: len(first)], *(arrays.with_item(x, 0, place, y) for x, y in stacks)]

    return regrouped(loops.repeat(length, first + _arbitrary(likes[end - start :]), body), likes)


@rule("jaxasp_kernel")
def _kernel(
    *operands: Value, work: Work, batch: Batch | None, equation: Equation, translation: Translation
) -> list[Value]:
    """Our own primitive, within another."""
    if batch is None:
        return translation.run(work.fast, operands)
    likes = [x.aval for x in equation.outvars]
    needed = convert(operands[-1], INDEX) if batch.is_counted else constant(batch.size, INDEX)

    def body(trial: Node) -> list[Node]:
        def own(x: Node) -> Node:
            return arrays.item(x, (len(x.shape) - 1) * batch.is_last, trial)

        pairs = zip(operands, batch.mapped, strict=False)
        return flat(
            translation.run(work.fast, [values.each_part(own, x) if m else x for x, m in pairs])
        )

    if not batch.size:
        return regrouped(_arbitrary(likes), likes)
    return regrouped(loops.for_each(batch.size, needed, body, last=batch.is_last), likes)
