"""Go through a jaxpr, and apply the rule of each primitive."""

import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.arrays import EitherArray
from jaxasp._core.jaxpr_types import Equation, Shaped, Traced, Variable
from jaxasp._core.unstable import Tracer, is_literal
from jaxasp._execution.ir.nodes import Node, Program, constant, filled
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing import values
from jaxasp._execution.tracing.values import Value

# Parameters that the result's type repeats, or that are only hints.
_HARMLESS = frozenset(
    [
        "dtype",
        "index_dtype",
        "indices_are_sorted",
        "input_dtype",
        "limit_indices",
        "new_dtype",
        "new_sizes",
        "out_dtype",
        "out_sharding",
        "preferred_element_type",
        "shape",
        "sharding",
        "slice_sizes",
        "unique_indices",
        "weak_type",
        "is_stable",
    ]
)


Function = TypeVar("Function", bound=Callable[..., Value])


class _Rule(NamedTuple):
    function: Callable[..., Value]
    keywords: frozenset[str]
    takes_any: bool  # other parameters, whatever their values


_RULES: dict[str, _Rule] = {}


def rule(*names: str) -> Callable[[Function], Function]:
    """Register a function of a primitive's operands. Its keywords are the parameters that it reads.

    It may also ask for the abstract ``result`` (the first), the ``equation`` and the
    ``translation``. Any other parameter must be harmless or unset, unless it ends with ``**_``.
    """

    def register(function: Function) -> Function:
        declared = inspect.signature(function).parameters.values()
        keywords = frozenset(x.name for x in declared if x.kind == x.KEYWORD_ONLY)
        takes_any = any(x.kind == x.VAR_KEYWORD for x in declared)
        _RULES.update(dict.fromkeys(names, _Rule(function, keywords, takes_any)))
        return function

    return register


def translate(jaxpr: Traced) -> tuple[Program, list[EitherArray]]:
    """The program, and the constant arrays that follow the jaxpr's own inputs as its arguments."""
    translation = Translation()
    inputs = [translation.argument(variable.aval) for variable in jaxprs.opened(jaxpr).invars]
    results = tuple(map(values.packed, translation.run(jaxpr, inputs)))
    tables = [table for table, _ in translation.tables.values()]
    return Program(tuple(translation.arguments), results), tables


class Translation:
    def __init__(self) -> None:
        self.arguments: list[Node] = []
        self.tables: dict[int, tuple[EitherArray, Value]] = {}

    def argument(self, like: Shaped) -> Value:
        shape, dtype = values.stored_shape(like), values.part_type(like)
        self.arguments.append(stored := Node("argument", (), shape, dtype, len(self.arguments)))
        return values.unpacked(stored) if values.part_count(like) == 2 else stored

    def constant(self, value: EitherArray, like: Shaped) -> Value:
        if isinstance(value, Tracer):
            raise Unsupported("it closes over a traced value")
        dtype = values.part_type(like)
        if like.size != 1 or values.name_of(like.dtype) == values.KEY:
            if id(value) not in self.tables:
                self.tables[id(value)] = value, self.argument(like)
            return self.tables[id(value)][1]
        numbers = np.asarray(value).astype(like.dtype).reshape(1).view(dtype)
        return values.joined([filled(constant(x, dtype), like.shape) for x in numbers])

    def run(self, closed: Traced, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = jaxprs.opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self.constant(value, variable.aval)

        def read(atom: Variable) -> Value:
            return self.constant(atom.val, atom.aval) if is_literal(atom) else known[atom]

        for equation in jaxprs.needed(jaxpr):
            results = self._apply(equation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def expand(
        self, equation: Equation, function: Callable[..., Array | Sequence[Array]], *inputs: Value
    ) -> Value:
        """An equation's results, by a JAX function that is written with simpler primitives."""
        likes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
        lenient = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
        with equation.ctx.manager, lenient[0], lenient[1]:
            traced = jax.make_jaxpr(function)(*likes)
        results = self.run(traced, inputs)
        return results if equation.primitive.multiple_results else results[0]

    def _apply(self, equation: Equation, operands: list[Value]) -> list[Value]:
        name, likes = equation.primitive.name, [variable.aval for variable in equation.outvars]
        if (found := _RULES.get(name)) is None:
            raise Unsupported(f"it uses {name}")
        expected = [
            (x.shape, values.part_type(x)) for x in likes for _ in range(values.part_count(x))
        ]
        for parameter in () if found.takes_any else equation.params.keys() - found.keywords:
            if parameter not in _HARMLESS and equation.params[parameter] not in (None, ()):
                raise Unsupported(f"it uses {name} with {parameter}")
        offered = {"result": likes[0], "equation": equation, "translation": self} | equation.params
        results = found.function(
            *operands, **{k: offered[k] for k in found.keywords if k in offered}
        )
        results = list(results) if equation.primitive.multiple_results else [results]
        if [(x.shape, x.dtype) for x in values.flat(results)] != expected:
            raise Unsupported(f"it uses {name} with a result of another type than was expected")
        return results
