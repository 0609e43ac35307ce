"""Let values take over each other's memory, so that a state is updated where it lies.

A statement may overwrite a value once all else that reads it is done. Each such choice adds to the
dependences, and is made only if they stay free of cycles.
"""

from collections.abc import Callable, Sequence

from jaxasp._execution.codegen.dependences import Dependences, is_entrywise
from jaxasp._execution.ir.nodes import Node

# In bytes. To copy a value that lies in registers is free, and to overwrite it early only hinders.
_FREE_TO_COPY = 256


class Buffers:
    """A buffer is named by the first node in it, to which ``host`` leads from the others.

    A result that ``is_kept_apart``, as in registers, is copied to its buffer only at the end.
    """

    def __init__(self, nodes: Sequence[Node], is_kept_apart: Callable[[Node], bool]) -> None:
        self._is_kept_apart = is_kept_apart
        self.host: dict[Node, Node] = {}
        self._heir: dict[Node, Node] = {}  # what comes next in the same buffer, in the same region
        for node in nodes:
            if node.op in ("write", "parameter"):
                self.host[node] = node.inputs[0]
            if node.op == "write":
                self._heir[node.inputs[0]] = node
            elif node.op == "result":
                self.host[node] = first = node.inputs[0].inputs[node.detail].inputs[0]
                self._heir[first] = node
        self._changed = {node.inputs[0] for node in nodes if node.op in ("write", "parameter")}

    def of(self, node: Node) -> Node:
        while node in self.host:
            node = self.host[node]
        return node

    def is_shared(self, node: Node) -> bool:
        return node in self.host or node in self._heir or node in self._changed

    def share(self, region: Dependences, stores: dict[Node, Node | None]) -> None:
        """``stores`` has the parameter that each replaces, or None for a result of the program."""
        parameters = {x for x in stores.values() if x is not None}

        def is_own(value: Node) -> bool:
            return value not in self._heir and (value in parameters or bool(region.maker(value)))

        for copy, statement in region.statements.items():
            source = statement.source or copy.inputs[0]
            may_take = copy in self._changed and is_own(source)
            if copy.op == "copy" and source.op == "empty":
                region.idle.add(copy)
            elif may_take and self._overwrite(region, source, copy, is_idle=True):
                self._take_over(region, source, copy)

        for store, parameter in sorted(stores.items(), key=lambda pair: -pair[0].size):
            copy = store.inputs[0]
            source = region.statements[copy].source or copy.inputs[0]
            if is_own(source) and self._origin(source, parameters) not in parameters - {parameter}:
                self._take_over(region, source, copy)
            origin, place = self._origin(copy, parameters), parameter or store
            size = store.size * store.dtype.itemsize
            is_worth_it = size > _FREE_TO_COPY if parameter else not self._is_kept_apart(store)
            if origin is parameter or (is_worth_it and self._follow(region, parameter, origin)):
                region.idle.add(store)
                if origin is not parameter:
                    self.host[origin] = place
            elif not self._follow(region, parameter, store):
                raise AssertionError("Nothing depends on a store, so it can always come last.")
            if parameter is not None:
                self.host[store] = parameter

    def _origin(self, value: Node, parameters: set[Node]) -> Node:
        """The first in its buffer, within this region."""
        while value in self.host and value not in parameters:
            value = self.host[value]
        return value

    def _take_over(self, region: Dependences, source: Node, copy: Node) -> None:
        self.host[copy], self._heir[source] = source, copy
        region.idle.add(copy)
        if (maker := region.maker(source)) is not None:
            region.order(maker, copy, together=False)

    def _follow(self, region: Dependences, parameter: Node | None, statement: Node) -> bool:
        """Let a statement overwrite the last value that lies where a parameter did, if it can."""
        if (last := parameter) is None:
            return True
        while last in self._heir:
            last = self._heir[last]
        return self._overwrite(region, last, statement, is_idle=statement in region.idle)

    def _overwrite(
        self, region: Dependences, value: Node, statement: Node, *, is_idle: bool
    ) -> bool:
        def domain(node: Node) -> tuple[int, ...]:
            return region.statements[node].domain

        in_step = is_entrywise(statement) and not is_idle
        readers = [x for x in region.readers[value] if x is not statement]
        reads_it = not is_idle and value in region.reads[statement]
        if reads_it and not (in_step and region.reads[statement][value]):
            return False
        makers = [x for x in [region.maker(value)] if x is not None]
        if region.leads_to(statement, readers + makers):
            return False
        for reader in readers:
            together = in_step and region.reads[reader][value] and reader.op != "reduce"
            together = together and domain(reader) == domain(statement)
            region.order(reader, statement, together=together)
        for maker in makers:
            region.order(maker, statement, together=False)
        return True
