"""What an adaptive filter is: a gain for the one equation, and the memory that the gain needs."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._core.arrays import as_array, warn
from jaxasp._core.checks import check_choice, check_traceable
from jaxasp._core.equation import apply, correct
from jaxasp._core.fields import Field, annotated, is_static
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import PyTree, Pytree, cast, select
from jaxasp._filters.contract import guards
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.ring import sparing_rings
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup

# How the work for one sample grows with the taps. The place in this list is the power.
COSTS = ("block", "linear", "quadratic", "cubic")

if TYPE_CHECKING:  # Python's own TypeVar takes a default only from 3.13
    import typing_extensions

    Memory = typing_extensions.TypeVar("Memory", default=PyTree)
else:
    Memory = TypeVar("Memory")


class FilterState(NamedTuple, Generic[Memory]):
    """All that the next step needs."""

    weights: Array
    memory: Memory


class Filter(Pytree):
    """The base class of adaptive filters: ``x ← x + K (b − a·x)`` for each row ``a``.

    A subclass lists its settings as annotated fields and supplies ``gain``. It then works in
    ``run``, ``adapt`` and ``monte_carlo``, and ``check_filter`` tests it. Do not add
    ``@dataclass``; the base class does that. A class defined in a script can be sent to joblib's
    workers.

    A filter that is more than a gain on a row can also say how it starts (``init_for``), that it
    learns from blocks (``rows_per_block`` and ``update_block``), that it learns several desired
    signals as one (``joins_outputs``), and how its weights are read (``read_weights``). A structure
    of several filters has a field for each, as ``Combination`` does.

    A plain field, such as ``step_size: float = 0.5``, is traced: a new value does not recompile,
    ``jax.grad`` reaches it, and an array of values is a sweep. So branch on it with ``jnp.where``,
    not ``if``. A whole number there becomes a float. The other kinds of field are these:

    - ``order: int = asp.static(default=2)`` is a size, a name or a function. A new value compiles
      again.
    - ``window: jax.Array = asp.vector()`` is an array that is one setting, and no sweep. Indices of
      32 or 64 bits stay integers.
    - ``seed: int = 0`` is a seed or a count. It stays an integer, and can be swept but not tuned.
    - ``key: jax.Array`` may hold a random key, or an array of booleans. Either is one setting, and
      is kept as it is.
    - ``layers: list`` is a list of arrays, of any shapes, as one setting.
    - ``network: eqx.Module`` is a function, or an Equinox or Flax module, which ``train`` can fit.

    The class statement takes two keywords. ``cost`` is how the work for a sample grows with the
    taps, which sets the most taps that ``identify`` accepts: ``"block"`` (as an FFT's),
    ``"linear"`` (the default), ``"quadratic"`` or ``"cubic"``. ``name`` is a built-in filter's name
    on the command line, if that is not its class's name in lower case with hyphens.

    >>> class HalfStep(asp.Filter):
    ...     def gain(self, state, row, error):
    ...         return 0.5 * row.conj() / jnp.vdot(row, row), state.memory
    >>> asp.adapt(HalfStep(), [1, 1], [4, 4], taps=1).weights
    Array([3.], dtype=float32)
    """

    # Keywords rather than attributes, so that a subclass is free to have fields of these names.
    _declared_name: ClassVar[str | None] = None
    _declared_cost: ClassVar[str] = "linear"

    def __init_subclass__(cls, *, name: str | None = None, cost: str | None = None) -> None:
        cls._declared_name, cls._declared_cost = name, cost or cls._declared_cost
        check_choice("cost", cls._declared_cost, COSTS)
        super().__init_subclass__()

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if not is_static(field):
                self._set(**{field.name: _listed_as_array(field, getattr(self, field.name))})
        self.check()
        check_traceable(self)
        if not callable(self.step):
            warn(f"{type(self).__name__}'s setting step hides Filter.step. Call it step_size.")

    # The settings.

    def check(self) -> None:
        """Raise if a hyperparameter is out of range.

        It runs when the filter is built, and at each ``replace``.
        """

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        """This filter with settings that suit signals of this scale, as the command line uses.

        A good step size or regularization depends on how loud the signals are, which
        ``Scale.of(u, d, taps)`` measures. An override might return
        ``cls(step_size=0.5 / scale.energy)``. Without one, this gives the class's defaults.
        ``adapt`` and ``run`` do not call it, so pass them its result.
        """
        return cls()

    # The start. Each method calls the next, so override the last one that is told enough.

    @lenient
    def init_for(self, setup: Setup) -> FilterState:
        """The state before the first row, for this input. Raise if the filter cannot take it.

        Override this where the memory depends on the taps and channels, or the weights are not one
        for each column. A filter with a number of weights of its own, such as a kernel filter,
        returns ``FilterState(setup.weights(count), memory)``. Its output is then no product of the
        row and the weights, so it defines ``update`` in place of ``gain``.

        To refuse an input, such as a second channel, raise a ``ValueError`` or a ``TypeError``.
        ``check_filter`` reports that as refused, not as failed.
        """
        return self.init(setup.weights())

    @lenient
    def init(self, weights: Array) -> FilterState:
        """The state before the first row, from the initial weights."""
        weights = jnp.asarray(weights)
        return FilterState(weights, cast(self, weights.dtype).init_memory(weights))

    def init_memory(self, weights: Array) -> PyTree:
        """The memory before the first row: any pytree of arrays.

        Return numbers, arrays or JAX keys, alone or in tuples and dicts, in the shapes that
        ``gain`` returns. Python numbers take the precision of the data.
        """
        return ()

    # Learning from a row.

    def gain(self, state: FilterState, row: Array, error: Array) -> tuple[Array, PyTree]:
        """The gain vector ``K`` for this row, and the new memory.

        ``K`` has the shape of the weights. ``state.weights`` and ``state.memory`` are those before
        the step. With nothing to remember, return ``state.memory``.
        """
        has_blocks = type(self).update_block is not Filter.update_block
        missing = "rows_per_block(), for its blocks" if has_blocks else "gain(state, row, error)"
        raise NotImplementedError(f"{type(self).__name__} must define {missing}.")

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        """Learn from a row whose desired value is present. Returns the state and the output.

        Override this where the equation has several rows, or the weights also move by themselves.
        """
        guards.check_takes_rows(self)
        return corrected(self, state, row, desired, state.weights)

    def skip(self, state: FilterState, row: Array) -> FilterState:
        """The state after a row whose desired value is missing."""
        return state

    # Or from a block of rows.

    def rows_per_block(self) -> int | None:
        """A number here makes drivers call ``update_block``, and not ``update`` or ``skip``."""
        return None

    def update_block(self, state: FilterState, block: Block) -> tuple[FilterState, Array]:
        """Learn from a block. Returns the state, and an output for each of its rows.

        The signal's length need not be a multiple of the block's. A driver pads an unfinished block
        to get its outputs, and learns from it once the stream completes it. So no output may depend
        on a later sample.
        """
        name = type(self).__name__
        raise NotImplementedError(f"{name} works in blocks, so define update_block(state, block).")

    # From several desired signals.

    def joins_outputs(self) -> bool:
        """If false, drivers run a copy of the filter for each of several desired signals.

        Return True if they should learn together. With more than one, ``update`` then gets a vector
        of them, with NaN for a missing one, and returns as many outputs. ``setup.outputs`` tells
        ``init_for`` their number, and ``check_filter(f, outputs=3)`` tests such a filter.
        """
        return False

    # The result.

    def read_weights(self, state: FilterState) -> Array:
        """The weights that users see. Override this where the state holds them in another basis.

        In a transform-domain filter, ``init_for`` takes the initial weights into that basis, and
        this brings them back as an impulse response, for ``fit.weights`` and a study's weight
        deviation.

        ``state.weights`` and the outputs must have the dtype of the data. So on real signals use a
        real transform, such as the cosine one. Or keep the complex bins in the memory, and put the
        real impulse response that they stand for in ``state.weights``.
        """
        return state.weights

    # For driving a filter by hand.

    @lenient
    def step(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        """Take one row; a NaN ``desired`` is missing. Returns the state and a priori output.

        This drives a filter from a loop of your own. Start from ``init_for(Setup(taps))``. For a
        filter that defines no ``init_for``, ``init(weights)`` does as well.

        A block filter takes one block: its desired samples, and in place of ``row`` the last
        ``taps − 1 + block_size`` input samples, oldest first.

        >>> lms = asp.LMS(0.5)
        >>> state = lms.init_for(asp.Setup(taps=2))
        >>> state, output = lms.step(state, jnp.array([1.0, 0.0]), 4.0)
        >>> print(output, lms.read_weights(state))
        0.0 [2. 0.]
        """
        self, missing = cast(self, state.weights.dtype), jnp.isnan(desired)
        row = jnp.asarray(row)
        if length := guards.block_length(self):
            if missing.shape[: 1 if self.joins_outputs() else None] != (length,):
                raise ValueError(
                    f"{type(self).__name__} steps {length} samples at once, but desired has shape "
                    f"{missing.shape}. For other lengths, use adapt with state=."
                )
            return Block(as_channels(row), jnp.asarray(desired)).feed(self, state)
        if missing.ndim and self.joins_outputs():
            return guards.checked_update(self, state, row, jnp.asarray(desired))
        return learn_or_skip(self, state, row, desired, missing)


class ChannelFilter(Filter):
    """A filter whose ``init`` and ``init_memory`` get weights of shape ``(taps, channels)``."""

    def init_for(self, setup: Setup) -> FilterState:
        return self.init(setup.weights().reshape(setup.taps, setup.channels))

    def init(self, weights: Array) -> FilterState:
        weights, memory = super().init(as_channels(jnp.asarray(weights)))
        return FilterState(weights.ravel(), memory)


def learn_or_skip(
    algorithm: Filter, state: FilterState[Memory], row: Array, desired: Array, missing: Array
) -> tuple[FilterState[Memory], Array]:
    updated, output = guards.checked_update(algorithm, state, row, jnp.where(missing, 0, desired))
    skipped = sparing_rings(state, guards.checked_skip(algorithm, state, row), updated)
    return select(missing, skipped, updated), output


def corrected(
    algorithm: Filter, state: FilterState[Memory], row: Array, desired: Array, origin: Array
) -> tuple[FilterState[Memory], Array]:
    """``origin + K (b − a·x)``, where ``origin`` is the weights, perhaps shrunk by a penalty."""
    if row.size != state.weights.size:
        raise ValueError(
            f"{type(algorithm).__name__} has {state.weights.size} weights, but a row has "
            f"{row.size} entries. To work out the output in another way, define update, not gain."
        )
    output = apply(row, state.weights)
    error = desired - output
    gain, memory = guards.checked_gain(algorithm, state, row, error)
    return FilterState(correct(origin, gain, error), memory), output


def _listed_as_array(field: Field, value: PyTree) -> PyTree:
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
