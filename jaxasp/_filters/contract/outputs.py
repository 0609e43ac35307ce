"""Several desired signals: a copy of a filter for each, which share what they have in common.

Whatever follows from the rows alone, such as the inverse of RLS, is the same in every copy, and is
kept and updated once. That holds until one signal lacks a sample that another has.
"""

from collections.abc import Callable
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.batching import varying
from jaxasp._core.fields import key_as_words
from jaxasp._core.pytree import static
from jaxasp._filters.catalogue import with_parts
from jaxasp._filters.contract import guards
from jaxasp._filters.contract.base import Filter, FilterState, learn_or_skip
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.setup import Setup, refusal, weight_count
from jaxasp._filters.contract.start import first_state, zeros_for_a_step

# Where samples may be missing: nowhere, in all desired signals at once, or anywhere.
Gaps = Literal["none", "alike", "any"]
Stepped = tuple[FilterState, Array]  # the new state, and the output
Results = TypeVar("Results")


class Copies(Filter):
    """A state's arrays have a leading axis of copies, but for those that are shared."""

    inner: Filter
    gaps: Gaps = static(default="any")
    common: tuple[bool, ...] = static(default=())  # which leaves follow from the rows alone

    def joins_outputs(self) -> bool:
        return True

    def init_for(self, setup: Setup) -> FilterState:
        one = setup.replace(outputs=1, initial=None)
        return self.narrowed(first_states(self.inner, one, setup))

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        return self._each(lambda own, b: self._step(own, row, b, desired[0]), state, desired)

    def _step(self, state: FilterState, row: Array, desired: Array, first: Array) -> Stepped:
        if self.gaps == "none":
            return guards.checked_update(self.inner, state, row, desired)
        missing = jnp.isnan(first if self.gaps == "alike" else desired)
        return learn_or_skip(self.inner, state, row, desired, missing)

    def rows_per_block(self) -> int | None:
        return self.inner.rows_per_block()

    def update_block(self, state: FilterState, block: Block) -> tuple[FilterState, Array]:
        def feed(own: FilterState, desired: Array) -> Stepped:
            return Block(block.samples, desired).feed(self.inner, own)

        state, outputs = self._each(feed, state, block.desired.T)
        return state, outputs.T

    def read_weights(self, state: FilterState) -> Array:
        return jax.vmap(self.inner.read_weights, (self._axes(state),), 1)(state)

    def _each(self, function: Callable[..., Stepped], state: FilterState, *own: Array) -> Stepped:
        """Map a function that returns a state and an output over the copies."""
        axes = self._axes(state)
        return jax.vmap(function, (axes, *[0] * len(own)), (axes, 0))(state, *own)

    def _axes(self, state: FilterState) -> FilterState:
        return self._on_shared(lambda _: None, jax.tree.map(lambda _: 0, state))

    def _on_shared(
        self, function: Callable[[Array], Array | None], state: FilterState
    ) -> FilterState:
        if self.gaps == "any":
            return state
        leaves, structure = jax.tree.flatten(state)
        pairs = zip(leaves, self.common, strict=True)
        return jax.tree.unflatten(structure, [function(x) if flag else x for x, flag in pairs])

    def narrowed(self, state: FilterState) -> FilterState:
        """From a state in which each copy has all of its arrays."""
        return self._on_shared(lambda x: x[0], state)

    def widened(self, state: FilterState) -> FilterState:
        count = len(state.weights)
        return self._on_shared(lambda x: jnp.broadcast_to(x, (count, *x.shape)), state)


def first_states(algorithm: Filter, one: Setup, whole: Setup) -> FilterState:
    """A state for each output of the ``whole``, from its own initial weights."""
    if whole.initial is None:
        return jax.vmap(lambda: first_state(algorithm, one), axis_size=whole.outputs)()
    given = whole.weights(weight_count(algorithm, one), whole.outputs)
    return jax.vmap(lambda x: first_state(algorithm, one.replace(initial=x)), 1)(given)


def for_outputs(algorithm: Filter, setup: Setup, gaps: Gaps) -> Filter:
    """The filter that learns all of the setup's desired signals."""
    if setup.outputs == 1 or algorithm.joins_outputs():
        return algorithm
    for part in with_parts(algorithm):
        if part.joins_outputs():
            raise ValueError(
                f"{type(part).__name__} joins its outputs, so it must be the outermost filter, and "
                f"not be inside {type(algorithm).__name__}."
            )
    gaps = "none" if guards.block_length(algorithm) else gaps  # a block has its gaps within it
    return Copies(algorithm, gaps, _common(algorithm, setup.replace(outputs=1, initial=None)))


def for_one_output(algorithm: Filter) -> Filter:
    """The filter that ``for_outputs`` was given."""
    return algorithm.inner if isinstance(algorithm, Copies) else algorithm


def _common(algorithm: Filter, setup: Setup) -> tuple[bool, ...]:
    """Which leaves of a state neither the initial weights nor the desired samples ever reach."""
    state = jax.eval_shape(lambda: first_state(algorithm, setup))
    leaves, structure = jax.tree.flatten(state)
    own = [i == 0 for i in range(len(leaves))]  # the weights come first
    weights = jnp.zeros((1, *state.weights.shape), setup.dtype)
    if not refusal(algorithm, setup.replace(initial=weights[0])):
        own = varying(lambda x: first_state(algorithm, setup.replace(initial=x)), 0, weights)
        own[0] = True
    row, desired = zeros_for_a_step(algorithm, setup)

    def step(leaves: list[Array], desired: Array) -> FilterState:
        state = jax.tree.unflatten(structure, leaves)
        if guards.block_length(algorithm):
            return Block(row, desired).feed(algorithm, state)[0]
        return learn_or_skip(algorithm, state, row, desired, jnp.bool_(False))[0]

    while True:
        pairs = zip(leaves, own, strict=True)
        given = [jax.ShapeDtypeStruct((1,) * flag + x.shape, x.dtype) for x, flag in pairs]
        reached = varying(step, ([0 if flag else None for flag in own], 0), given, desired[None])
        if (after := [*map(max, own, reached)]) == own:
            return tuple(not flag for flag in own)
        own = after


def layouts(algorithm: Filter) -> list[Filter]:
    """The filter in each form in which it may have left a state: sharing, and not."""
    if not isinstance(algorithm, Copies) or guards.block_length(algorithm):
        return [algorithm]
    return [algorithm.replace(gaps="alike"), algorithm.replace(gaps="any")]


def going_on(algorithm: Filter, layout: Filter, state: FilterState) -> tuple[Filter, FilterState]:
    """The filter and the state with which to go on from a state in one of its ``layouts``."""
    if not (isinstance(algorithm, Copies) and isinstance(layout, Copies)) or layout.gaps == "any":
        return layout, state
    return algorithm, layout.widened(state) if algorithm.gaps == "any" else state


def sharing_if_possible(
    scan: Callable[[Filter, FilterState], tuple[FilterState, Results]],
    algorithm: Filter,
    state: FilterState,
    desired: Array,
) -> tuple[FilterState, Results]:
    """``scan(algorithm, state)``. Copies that are ready to part still share while they have not."""
    if not (isinstance(algorithm, Copies) and algorithm.gaps == "any" and any(algorithm.common)):
        return scan(algorithm, state)
    alike = algorithm.replace(gaps="alike")

    def together() -> tuple[FilterState, Results]:
        last, results = scan(alike, alike.narrowed(state))
        return alike.widened(last), results

    pairs = zip(jax.tree.leaves(state), alike.common, strict=True)
    series = [jnp.isnan(desired).T, *(key_as_words(x) for x, flag in pairs if flag)]
    parted = jnp.stack([(x != x[0]).any() for x in series]).any()
    return lax.cond(parted, lambda: scan(algorithm, state), together)
