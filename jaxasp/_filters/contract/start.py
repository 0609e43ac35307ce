"""Make a filter's first state fit for a loop, and try one step on it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxasp._core.describe import is_ours
from jaxasp._core.fields import is_key
from jaxasp._core.jaxpr_types import ClosedJaxpr, Shaped
from jaxasp._core.user_code.purity import trace_pure
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.guards import block_length, learn, memory_leaves, number_kind
from jaxasp._filters.contract.setup import Setup


def first_state(algorithm: Filter, setup: Setup) -> FilterState:
    """``init_for``, as drivers call it."""
    state = algorithm.init_for(setup)
    if is_ours(algorithm):
        return state
    if not isinstance(state, FilterState):
        raise TypeError(
            f"{type(algorithm).__name__} must start with an asp.FilterState(weights, memory), but "
            f"it returned a {type(state).__name__}."
        )
    return _with_lasting_types(algorithm, state, setup)


def trace_step(algorithm: Filter, state: FilterState, setup: Setup) -> ClosedJaxpr:
    """The jaxpr of one step, once it is known to take no random numbers from outside JAX."""

    def step(algorithm: Filter, state: FilterState) -> tuple[FilterState, Array]:
        return algorithm.step(state, *zeros_for_a_step(algorithm, setup))

    remedy = "Keep a JAX key in the filter's memory, and split it at each step."
    return trace_pure(type(algorithm).__name__, remedy, step, algorithm, state)


def _with_lasting_types(algorithm: Filter, state: FilterState, setup: Setup) -> FilterState:
    """A first state whose memory has the types that steps will give it.

    So ``0`` may start a count or a sum, and ``0.0`` a complex value, in any precision.
    """
    dtype = state.weights.dtype
    memory = jax.tree.map(jnp.asarray, state.memory)
    state = state._replace(memory=memory)
    if not any(_may_change(leaf, dtype) for leaf in jax.tree.leaves(memory)):
        return state

    def stepped(state: FilterState) -> FilterState:
        data = zeros_for_a_step(algorithm, setup)
        if block_length(algorithm):
            return learn(algorithm, "update_block", state, Block(*data))[0]
        return learn(algorithm, "update", state, *data)[0]

    for _ in jax.tree.leaves(memory):  # a wider type may pass from one leaf to the next
        after = memory_leaves(state, jax.eval_shape(stepped, state), algorithm)
        before, structure = jax.tree.flatten(state.memory)
        leaves = [_widened(old, new, dtype) for old, new in zip(before, after, strict=True)]
        state = state._replace(memory=jax.tree.unflatten(structure, leaves))
        if [*map(jax.typeof, leaves)] == [*map(jax.typeof, before)]:
            break
    return state


def zeros_for_a_step(algorithm: Filter, setup: Setup) -> list[Array]:
    outputs = (setup.outputs,) * (setup.outputs > 1)
    shapes: list[tuple[int, ...]] = [(setup.columns,), outputs]
    if length := block_length(algorithm):
        shapes = [(setup.taps - 1 + length, setup.channels), (length, *outputs)]
    return [jnp.zeros(shape, setup.dtype) for shape in shapes]


def _may_change(leaf: Array, dtype: DTypeLike) -> bool:
    return not is_key(leaf) and (leaf.weak_type or leaf.dtype != dtype)


def _widened(old: Array, new: Shaped, dtype: DTypeLike) -> Array:
    """The old leaf in a type that holds the new one. A float follows the data's precision."""
    if is_key(old):
        return old
    kind = max(new.dtype, old.dtype, key=number_kind)
    if jnp.issubdtype(kind, jnp.inexact):
        if number_kind(kind) == number_kind(old.dtype) and not old.weak_type:
            return old  # the precision that the user chose
        kind = jnp.result_type(jnp.finfo(dtype).dtype, 1j if kind.kind == "c" else 1.0)
    return old.astype(kind)
