"""Hold a filter's methods to what they promise, and say what is wrong when one does not.

All of this happens while the filter is traced, so it costs nothing as it runs.
"""

from __future__ import annotations

import contextvars
import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.checks import check_size
from jaxasp._core.fields import is_key
from jaxasp._core.pytree import PyTree

if TYPE_CHECKING:
    from jaxasp._core.equation import Linear
    from jaxasp._filters.contract.base import Filter, FilterState, Memory
    from jaxasp._filters.contract.block import Block

_TRACED = (
    "In {}, the data and every field that is not asp.static() are traced: use jax.numpy and "
    "jnp.where on them, not NumPy or `if`, and declare a size or a choice with asp.static()."
)

_in_a_block: contextvars.ContextVar[type | None] = contextvars.ContextVar("block", default=None)


def check_takes_rows(algorithm: Filter) -> None:
    """Only a block filter's own ``update_block`` may take its rows one by one."""
    if (length := block_length(algorithm) or 1) > 1 and _in_a_block.get() is not type(algorithm):
        raise TypeError(
            f"{type(algorithm).__name__} learns from blocks of {length} rows, so its update cannot "
            "take a single row. In a structure round it, define rows_per_block and update_block, "
            "and call block.feed(inner, state). asp.Wrapper does that for you."
        )


def checked_gain(
    algorithm: Filter, state: FilterState[Memory], row: Array, error: Array
) -> tuple[Linear, Memory]:
    name = f"{type(algorithm).__name__}.gain"
    try:
        result = algorithm.gain(state, row, error)
    except Exception as failure:
        if _fails_for_want_of_memory(algorithm, state, row, error):
            raise TypeError(
                f"{name} uses state.memory, which is empty. Define init_memory(self, weights) to "
                "return its first value."
            ) from failure
        raise
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            f"{name} must return a pair: the gain and the new memory. With nothing to remember, "
            "end it with `return gain, state.memory`."
        )
    gain, wanted = result[0], state.weights.shape
    shape = wanted if callable(gain) else getattr(gain, "shape", ())
    if shape != wanted and not (shape == () and state.weights.size == 1):
        raise ValueError(
            f"{name} returned a gain of shape {shape}, but it must be a vector like the weights, "
            f"{wanted}. For LMS it is `step_size * row.conj()`; the error is applied afterwards."
        )
    return gain, result[1]


@dataclasses.dataclass
class _Watched:
    """A state that notes whether its memory was read."""

    weights: Array
    read: bool = False

    @property
    def memory(self) -> tuple[()]:
        self.read = True
        return ()


def _fails_for_want_of_memory(
    algorithm: Filter, state: FilterState, row: Array, error: Array
) -> bool:
    if not isinstance(state.memory, tuple) or state.memory or _defines_memory(algorithm):
        return False
    watched: Any = _Watched(state.weights)  # it passes for a state
    try:
        algorithm.gain(watched, row, error)
    except (AttributeError, IndexError, TypeError, ValueError) as failure:
        return watched.read and not isinstance(failure, jax.errors.JAXTypeError)
    return False


def _defines_memory(algorithm: Filter) -> bool:
    return sum("init_memory" in vars(kind) for kind in type(algorithm).__mro__) > 1


def checked_update(
    algorithm: Filter, state: FilterState[Memory], row: Array, desired: Array
) -> tuple[FilterState[Memory], Array]:
    """``update``, with a new state of the same form as the old, as a loop needs it."""
    return _checked(algorithm, "update", state, row, desired)


def checked_update_block(
    algorithm: Filter, state: FilterState[Memory], block: Block
) -> tuple[FilterState[Memory], Array]:
    return _checked(algorithm, "update_block", state, block)


def block_length(algorithm: Filter) -> int | None:
    if not callable(algorithm.rows_per_block):
        name = type(algorithm).__name__
        raise TypeError(f"{name}.rows_per_block must be a method that returns the number.")
    if (length := algorithm.rows_per_block()) is not None:
        try:
            check_size(f"{type(algorithm).__name__}.rows_per_block()", length)
        except TypeError as failure:
            failure.add_note("Declare a field that holds a size with `= asp.static()`.")
            raise
    return length


def _checked(
    algorithm: Filter, method: str, state: FilterState[Memory], *data: PyTree
) -> tuple[FilterState[Memory], Array]:
    updated, output = learn(algorithm, method, state, *data)
    like = jnp.result_type(state.weights, *jax.tree.leaves(data))
    return _like(state, updated, algorithm, like), _in_precision(output, like)


def checked_skip(algorithm: Filter, state: FilterState[Memory], row: Array) -> FilterState[Memory]:
    skipped = algorithm.skip(state, row)
    if not isinstance(skipped, type(state)):
        raise TypeError(f"{type(algorithm).__name__}.skip must return an asp.FilterState.")
    return _like(state, skipped, algorithm, jnp.result_type(state.weights, row))


def learn(
    algorithm: Filter, method: str, state: FilterState[Memory], *data: PyTree
) -> tuple[FilterState[Memory], Array]:
    """Call ``update`` or ``update_block``, and check the form of what it returns."""
    name = type(algorithm).__name__
    token = _in_a_block.set(type(algorithm) if method == "update_block" else _in_a_block.get())
    try:
        result = getattr(algorithm, method)(state, *data)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as failure:
        failure.add_note(_TRACED.format(name))
        raise
    finally:
        _in_a_block.reset(token)
    if method == "update_block":
        shape = data[0].desired.shape
    else:
        shape = jnp.shape(data[1]) if algorithm.joins_outputs() else ()
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if not is_pair or not isinstance(result[0], type(state)) or jnp.shape(result[1]) != shape:
        output = f"a vector of {shape[0]} outputs" if shape else "the output, which is one number"
        is_misshapen = is_pair and isinstance(result[0], type(state))
        found = f" Its output has shape {jnp.shape(result[1])}." if is_misshapen else ""
        raise TypeError(
            f"{name}.{method} must return a pair: an asp.FilterState(weights, memory), and "
            f"{output}.{found}"
        )
    if jnp.shape(result[0].weights) != jnp.shape(state.weights):
        raise ValueError(
            f"{name}.{method} changed the shape of the weights from {jnp.shape(state.weights)} to "
            f"{jnp.shape(result[0].weights)}. It must stay the same."
        )
    return result[0], result[1]


def _like(
    old: FilterState[Memory], new: FilterState[Memory], algorithm: Filter, dtype: DTypeLike
) -> FilterState[Memory]:
    """The new state in the precision of the old, which a stray float64 constant would widen."""
    if jnp.iscomplexobj(new.weights) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"{type(algorithm).__name__} made the weights complex, but the data is real. Take "
            "the real part of the gain, or make the data complex."
        )
    leaves = map(_in_precision, memory_leaves(old, new, algorithm), jax.tree.leaves(old.memory))
    memory = jax.tree.unflatten(jax.tree.structure(old.memory), leaves)
    return type(old)(_in_precision(new.weights, dtype), memory)


def _in_precision(value: Array, like: Array | DTypeLike) -> Array:
    """The value in the other's dtype, unless that would drop a fraction or an imaginary part."""
    if is_key(value) or is_key(like) or getattr(like, "weak_type", False):
        return value
    own, dtype = jnp.result_type(value), jnp.result_type(like)
    if own == dtype or type(like) in (int, float):
        return value
    return jnp.asarray(value).astype(dtype) if number_kind(own) <= number_kind(dtype) else value


def number_kind(dtype: DTypeLike) -> int:
    kinds = jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating
    return next(i for i, kind in enumerate(kinds) if jnp.issubdtype(dtype, kind))


def memory_leaves(old: FilterState, new: FilterState, algorithm: Filter) -> list[Array]:
    """The leaves of the new memory, once it is known to have the old one's shapes."""
    before, after = (jax.tree.map(_Shape.of, state.memory) for state in (old, new))
    name = type(algorithm).__name__
    if not jax.tree.leaves(before) and jax.tree.leaves(after):
        raise TypeError(
            f"{name} returns a memory, {after}, but starts with none. Define "
            "init_memory(self, weights) to return its first value."
        )
    if jax.tree.leaves(before) and _as_tuples(before) != _as_tuples(after):
        raise TypeError(
            f"The memory of {name} starts as {before}, but after a step it is {after}. Make "
            "init_memory and the step return the same structure and shapes."
        )
    return jax.tree.leaves(new.memory)


@dataclasses.dataclass(frozen=True)
class _Shape:
    shape: tuple[int, ...]

    @classmethod
    def of(cls, leaf: ArrayLike) -> _Shape:
        return cls(jnp.shape(leaf))

    def __repr__(self) -> str:
        return f"array{list(self.shape)}" if self.shape else "number"


def _as_tuples(shapes: PyTree) -> PyTree:
    """So that a list may stand for a tuple, and a tuple for a named one."""
    if isinstance(shapes, list | tuple):
        return tuple(map(_as_tuples, shapes))
    return jax.tree.flatten(shapes)
