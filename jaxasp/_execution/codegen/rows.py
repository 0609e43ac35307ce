"""Take the sum of a matrix's row just before that row is updated, so that it is loaded once."""

from collections.abc import Callable, Iterator

from jaxasp._execution.codegen.fusion import Nest
from jaxasp._execution.codegen.statements import Formula, Linear
from jaxasp._execution.codegen.tiling import for_a_thread
from jaxasp._execution.ir.nodes import Node

Owner = Callable[[Node], Node]
_BY_ROW = Linear(0, ((0, 1),))


def joined(steps: list[Nest | Node], owner: Owner) -> list[Nest | Node]:
    """The steps, with each nest that sums rows made the ``leader`` of a later one, if it can be."""
    for first, sums in enumerate(steps):
        if not (isinstance(sums, Nest) and len(sums.domain) == 2 and sums.reduced == (1,)):
            continue
        for place, later in enumerate(steps[first + 1 :], first + 1):
            if isinstance(later, Node) or later.leader or sums.leader:
                break
            is_by_rows = later.domain == sums.domain and _has_rows_written_out(later)
            if is_by_rows and _may_lead(sums, later, owner):
                rest = [*steps[first + 1 : place], later._replace(leader=sums), *steps[place + 1 :]]
                return steps[:first] + joined(rest, owner)
            if _touches(sums, later, owner) or _touches(later, sums, owner):
                break
    return steps


def _has_rows_written_out(nest: Nest) -> bool:
    return for_a_thread(nest).tile == [1, nest.domain[1]]


def _loads(nest: Nest) -> Iterator[Formula]:
    return (x for statement in nest.statements for x in statement.formulas if x.op == "load")


def _touches(writing: Nest, other: Nest, owner: Owner) -> bool:
    used = [x.node for x in _loads(other)] + [x.node for x in other.statements]
    return not {owner(x.node) for x in writing.statements}.isdisjoint(map(owner, used))


def _may_lead(sums: Nest, later: Nest, owner: Owner) -> bool:
    """Each must reach what the other writes only within the present row."""
    by_entry = Linear(0, ((0, sums.domain[1]), (1, 1)))
    early, late = ({owner(x.node): x.place for x in y.statements} for y in (sums, later))

    def stays(load: Formula, written: dict[Node, Linear]) -> bool:
        place = written.get(owner(load.node))
        return place is None or (load.place == place and place in (_BY_ROW, by_entry))

    is_apart = early.keys().isdisjoint(late) and 1 not in later.reduced
    is_in_step = all(stays(x, early) for x in _loads(later))
    return is_apart and is_in_step and all(stays(x, late) for x in _loads(sums))
