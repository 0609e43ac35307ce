"""What an adaptive filter is: a gain for the one equation, and the memory that the gain needs."""

import bisect
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_traceable
from jaxasp._core.equation import apply, correct
from jaxasp._core.fields import Field, annotated, can_sweep, is_static
from jaxasp._core.pytree import Pytree, cast, select
from jaxasp._filters.contract import guards
from jaxasp._filters.contract.inputs import as_channels


class FilterState(NamedTuple):
    """All that the next step needs."""

    weights: Array
    memory: Any


class Filter(Pytree):
    """The base class of adaptive filters: ``x ← x + K (b − a·x)`` for each row ``a``.

    A subclass lists its hyperparameters as annotated fields and supplies ``gain``. It then works
    in ``run``, ``adapt`` and ``monte_carlo``.

    >>> class HalfStep(asp.Filter):
    ...     def gain(self, state, row, error):
    ...         return 0.5 * row.conj() / jnp.vdot(row, row), state.memory
    >>> asp.adapt(HalfStep(), [1, 1], [4, 4], taps=1).weights
    Array([3.], dtype=float32)
    """

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if not is_static(field):
                self._set(**{field.name: _listed_as_array(field, getattr(self, field.name))})
        self.check()
        check_traceable(self)

    def check(self) -> None:
        """Raise if a hyperparameter is out of range."""

    def init_memory(self, weights: Array) -> Any:
        """The memory before the first row: any pytree of arrays."""
        return ()

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, Any]:
        """The gain vector ``K`` for this row, and the new memory."""
        raise NotImplementedError(f"{type(self).__name__} must define gain(state, row, error).")

    def init(self, weights: Array) -> FilterState:
        """The state before the first row, from the initial weights."""
        weights = jnp.asarray(weights)
        return FilterState(weights, cast(self, weights.dtype).init_memory(weights))

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        """Learn from a row whose desired value is present. Returns the state and the output.

        Override this where the equation has several rows, or the weights also move by themselves.
        """
        output = apply(row, state.weights)
        error = desired - output
        gain, memory = guards.checked_gain(self, state, row, error)
        return FilterState(correct(self._shrink(state.weights), gain, error), memory), output

    def skip(self, state: FilterState, row: Array) -> FilterState:
        """The state after a row whose desired value is missing."""
        return state

    def step(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        """Take one row; a NaN ``desired`` is missing. Returns the state and a priori output.

        A block filter takes one block: its desired samples, and in place of ``row`` the last
        ``taps − 1 + block_size`` input samples, oldest first.
        """
        self, missing = cast(self, state.weights.dtype), jnp.isnan(desired)
        if (block := self._block_size()) > 1:
            if missing.shape != (block,):
                raise ValueError(
                    f"{type(self).__name__} steps {block} samples at once, but desired has shape "
                    f"{missing.shape}. For other lengths, use adapt with state=."
                )
            return self._update_block(state, as_channels(jnp.asarray(row)), jnp.asarray(desired))
        row = jnp.asarray(row)
        updated, output = guards.checked_update(self, state, row, jnp.where(missing, 0, desired))
        return select(missing, guards.checked_skip(self, state, row), updated), output

    # The rest is for the library's own filters that are more than a gain on a row.

    def _shrink(self, weights: Array) -> Array:
        """The weights that the correction is added to, where a penalty pulls them to zero."""
        return weights

    def _init_for(self, weights: Array, columns: int, channels: int) -> FilterState:
        """``init``, told the layout of a row. Rows with no delay line are one tap a channel."""
        return guards.with_lasting_types(self, self.init(weights), columns)

    def _block_size(self) -> int:
        """Above 1, drivers call ``_update_block`` in place of ``update``."""
        return 1

    def _update_block(
        self, state: FilterState, segment: Array, desired: Array
    ) -> tuple[FilterState, Array]:
        """Learn from one block; NaN in ``desired`` is missing. Returns the state and outputs.

        ``segment`` is ``(taps − 1 + block, channels)``, oldest sample first. No output may depend
        on a later sample, because drivers pad an unfinished block.
        """
        raise NotImplementedError

    def _check_input(self, channels: int | None) -> None:
        """Raise if the filter cannot take this input. ``None`` means rows with no delay line."""

    def _weight_count(self, columns: int) -> int:
        return columns

    def _response(self, state: FilterState) -> Array:
        """The weights that users see, where the state holds them in another basis."""
        return state.weights


class ChannelFilter(Filter):
    """A filter whose memory depends on how its weights divide into taps and channels."""

    def _init_channels(self, weights: Array) -> Any:
        """The memory before the first row, for weights of shape ``(taps, channels)``."""
        raise NotImplementedError

    def init(self, weights: Array) -> FilterState:
        weights = as_channels(jnp.asarray(weights))
        return FilterState(weights.ravel(), cast(self, weights.dtype)._init_channels(weights))

    def _init_for(self, weights: Array, columns: int, channels: int) -> FilterState:
        return self.init(weights.reshape(-1, channels))


def _listed_as_array(field: Field, value: Any) -> Any:
    """A list of numbers as an array. A list of layers, of unlike shapes or kinds, stays one."""
    if not isinstance(value, list | tuple | range) or hasattr(value, "_fields"):
        return value
    has_arrays = any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(value))
    if has_arrays and annotated(field, "list", "tuple", "List", "Tuple", "Sequence"):
        return value
    try:
        return as_array(field.name, value)
    except (TypeError, ValueError):
        return value


def hyperparameters(algorithm: Pytree, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted name and value of each field that stands for one number, at any depth."""
    for field in dataclasses.fields(algorithm):  # type: ignore[arg-type]
        value = getattr(algorithm, field.name)
        if isinstance(value, Pytree):
            yield from hyperparameters(value, f"{prefix}{field.name}.")
        elif can_sweep(field, value):
            yield prefix + field.name, value


def with_values(algorithm: Any, values: dict[str, Any]) -> Any:
    """A copy of the algorithm with the fields of these dotted names replaced."""
    changes: dict[str, Any] = {}
    for name, value in values.items():
        head, _, rest = name.partition(".")
        if head not in vars(algorithm):
            raise ValueError(
                f"{type(algorithm).__name__} has no setting {head!r}. "
                f"It has: {', '.join(vars(algorithm))}."
            )
        inner = changes.get(head, getattr(algorithm, head))
        changes[head] = with_values(inner, {rest: value}) if rest else value
    return algorithm.replace(**changes)


def check_single(algorithm: Filter) -> None:
    """Refuse a grid of settings where one filter is run."""
    for name, value in hyperparameters(algorithm):
        if np.ndim(value):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but must be one number here. Sweep it with "
                "monte_carlo or jax.vmap, or declare the field with asp.vector()."
            )


def columns_of(algorithm: Filter, size: int) -> int:
    """The length of the rows for which a filter has ``size`` weights."""
    columns = bisect.bisect_left(range(size), size, key=algorithm._weight_count)
    if (wanted := algorithm._weight_count(columns)) != size:
        raise ValueError(f"weights has {size} entries, but rows of {columns} need {wanted}.")
    return columns
