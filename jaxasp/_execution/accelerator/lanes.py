"""A ``vmap`` that keeps the batch on the last axis of every intermediate value.

``jax.vmap(f, in_axes=-1, out_axes=-1)`` moves the batch to the front at each broadcast, and XLA
then lays the whole loop out that way, and neighbouring threads read far apart. Here each trial
stays in its own lane. An operation with no rule below goes through ``jax.vmap``, so the
results are those of ``vmap`` for any pure function. Custom derivatives are dropped: do
not differentiate through this.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core import jaxprs
from jaxasp._core.unstable import bind, scan_groups
from jaxasp._execution.accelerator.operations import ELEMENTWISE, is_ordinary_product
from jaxasp._execution.scheduling.sizing import MIB, size_of
from jaxasp._execution.tracing import threefry

# These name their axes from the front, so one more at the back changes nothing.
_INDIFFERENT = {"concatenate", "rev", "squeeze", "stack"}
_INDIFFERENT |= {"reduce_and", "reduce_max", "reduce_min", "reduce_or"}
_FEW_ROWS = 32  # to write to one that each lane chooses, it is quicker to go through them all
_SHORT_SUM = 64
_WORTH_A_BRANCH = 8 * MIB  # to skip work on less saves less time than asking the device takes


class Value(NamedTuple):
    array: Any
    batched: bool


class Lanes:
    def __init__(self, width: int) -> None:
        self.width = width

    def run(self, closed: Any, inputs: Sequence[Value]) -> list[Array]:
        return [self.spread(value) for value in self.evaluate(closed, inputs)]

    def evaluate(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        return jaxprs.evaluate(closed, inputs, lambda value: Value(value, False), self.apply)

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """The value in every lane, broadcast to ``shape``."""
        rank = jnp.ndim(value.array) - value.batched
        shape = jnp.shape(value.array)[:rank] if shape is None else shape
        axes = [*range(rank), len(shape)] if value.batched else [*range(rank)]
        return self.broadcast(value, shape, axes)

    def broadcast(self, value: Value, shape: tuple[int, ...], axes: Sequence[int]) -> Array:
        return lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def apply(self, eqn: Any, values: list[Value]) -> list[Value]:
        name, primitive = eqn.primitive.name, eqn.primitive
        if name in jaxprs.CALLS:
            return self.evaluate(jaxprs.called(eqn), values)
        batched = any(value.batched for value in values)
        outputs = self.rule(eqn, values) if batched else None
        if outputs is None:
            plain = functools.partial(bind, eqn)
            if batched:
                plain = jax.vmap(plain, [-1 if value.batched else None for value in values], -1)
            outputs = plain(*(value.array for value in values))
        return [Value(x, batched) for x in (outputs if primitive.multiple_results else [outputs])]

    def rule(self, eqn: Any, values: list[Value]) -> Any:
        """The batched result of one operation, or None if there is no rule for it."""
        name, params, lanes = eqn.primitive.name, eqn.params, self.width
        x, shape = values[0].array, eqn.outvars[0].aval.shape
        only_first = not any(value.batched for value in values[1:])
        if name in ELEMENTWISE:
            return bind(eqn, *(self.spread(value, shape) for value in values))
        if name in _INDIFFERENT:
            return bind(eqn, *map(self.spread, values))
        match name:
            case "broadcast_in_dim":
                axes = (*params["broadcast_dimensions"], len(shape))
                return self.broadcast(values[0], shape, axes)
            case "reshape" if params["dimensions"] is None:
                return x.reshape(*shape, lanes)
            case "transpose":
                return x.transpose(*params["permutation"], len(shape))
            case "dynamic_slice" if only_first and shape:
                starts = [value.array for value in values[1:]]
                starts.append(jnp.zeros_like(starts[0]))
                return lax.dynamic_slice(x, starts, (*shape, lanes), allow_negative_indices=False)
            case "dynamic_update_slice" if not any(x.batched for x in values[2:]) and shape:
                starts = [value.array for value in values[2:]]
                starts.append(jnp.zeros_like(starts[0]))
                whole, part = map(self.spread, values[:2])
                return lax.dynamic_update_slice(whole, part, starts, allow_negative_indices=False)
            case "dynamic_update_slice" if _replaces_a_row_of_few(eqn):
                place = jnp.clip(self.spread(values[2], shape), 0, shape[0] - 1)
                is_there = lax.broadcasted_iota(place.dtype, place.shape, 0) == place
                return lax.select(is_there, self.spread(values[1], shape), self.spread(values[0]))
            case "reduce_sum":
                return functools.reduce(_sum, sorted(params["axes"], reverse=True), x)
            case "dot_general" if is_ordinary_product(eqn):
                return self.product(eqn, *values)
            case "optimization_barrier":
                return [_computed_once(self.spread(value)) for value in values]
            case "threefry2x32":
                return threefry.rounds(*(self.spread(value, shape) for value in values))
            case "scan":
                return self.scan(eqn, values)
            case "cond" if values[0].batched:
                return self.cond(eqn, *values)
            case "cond" if not params.get("branches_platforms"):
                run = functools.partial(self.run, inputs=values[1:])
                return lax.switch(x, [functools.partial(run, own) for own in params["branches"]])
        return None

    def cond(self, eqn: Any, index: Value, *operands: Value) -> list[Array]:
        """Every branch and a selection, as in ``vmap``, unless all lanes take the first."""
        branches = eqn.params["branches"]
        every = functools.partial(self.every_branch, eqn, index, operands)
        is_small = size_of([value.array for value in operands if value.batched]) < _WORTH_A_BRANCH
        if is_small and not any(map(_has_a_loop, branches)):
            return every()
        return lax.cond(index.array.any(), every, lambda: self.run(branches[0], operands))

    def every_branch(self, eqn: Any, index: Value, operands: Sequence[Value]) -> list[Array]:
        results = zip(*(self.run(x, operands) for x in eqn.params["branches"]), strict=True)
        return [lax.select_n(jnp.broadcast_to(index.array, xs[0].shape), *xs) for xs in results]

    def product(self, eqn: Any, *values: Value) -> Array | None:
        """A contraction over one axis, as a multiplication and a sum."""
        contracted, batch = eqn.params["dimension_numbers"]
        left, right = (self.spread(value).astype(eqn.outvars[0].aval.dtype) for value in values)
        if len(contracted[0]) != 1 or batch[0]:
            return None
        (i,), (j,) = contracted
        left, right = jnp.moveaxis(left, i, 0), jnp.moveaxis(right, j, 0)
        kept_left, kept_right = left.ndim - 2, right.ndim - 2
        left = jnp.expand_dims(left, range(1 + kept_left, 1 + kept_left + kept_right))
        return _sum(left * jnp.expand_dims(right, range(1, 1 + kept_left)), 0)

    def scan(self, eqn: Any, values: list[Value]) -> list[Array]:
        body, (start, end) = eqn.params["jaxpr"], scan_groups(eqn)
        # A counter that no trial's data reaches stays unbatched, so slices by it stay slices.
        flags = [value.batched for value in values]
        while (reached := _reached(body, flags, start, end)) != flags:
            flags = reached

        def as_carry(carry: Sequence[Value]) -> list[Array]:
            pairs = zip(carry, flags[start:end], strict=True)
            return [self.spread(value) if flag else value.array for value, flag in pairs]

        def step(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
            arrays = [*(value.array for value in values[:start]), *carry, *items]
            outputs = self.evaluate(body, [*map(Value, arrays, flags)])
            return as_carry(outputs[: end - start]), [*map(self.spread, outputs[end - start :])]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        items = [value.array for value in values[end:]]
        carry, stacked = lax.scan(step, as_carry(values[start:end]), items, **options)
        return [*map(self.spread, map(Value, carry, flags[start:end])), *stacked]


def _replaces_a_row_of_few(eqn: Any) -> bool:
    whole, part = (variable.aval.shape for variable in eqn.invars[:2])
    return part == (1, *whole[1:]) and whole[0] <= _FEW_ROWS


def _reached(body: Any, flags: list[bool], start: int, end: int) -> list[bool]:
    """The flags of a scan's inputs, with each carry that batched data reaches in one step."""
    pairs = zip(flags[start:end], jaxprs.reached(body, flags), strict=False)
    return flags[:start] + [before or after for before, after in pairs] + flags[end:]


def _sum(x: Array, axis: int) -> Array:
    if x.ndim > 2 or not 0 < len(x) <= _SHORT_SUM:
        return lax.reduce_sum(x, [axis])
    return functools.reduce(lax.add, jnp.unstack(x))  # which joins the work on scalars


def _has_a_loop(jaxpr: Any) -> bool:
    return any(equation.primitive.name == "scan" for equation in jaxprs.equations(jaxpr))


def _computed_once(x: Array) -> Array:
    """A complex array is kept as its two parts, or it would take another pass to get each."""
    if not jnp.issubdtype(x.dtype, jnp.complexfloating):
        return lax.optimization_barrier(x)
    return lax.complex(*lax.optimization_barrier((x.real, x.imag)))
