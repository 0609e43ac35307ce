"""A structure round one other filter, which does the learning."""

import jax
from jax import Array

from jaxasp._core.checks import check_instance
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.setup import Setup, needs_delay_line


class Wrapper(Filter):
    """The base class of filters round an ``inner`` one. It hands its rows on to that filter.

    To give the inner filter other rows, override ``expand``. To change how it learns, override
    ``update`` or ``skip``. The state is the inner filter's own.

    Args:
        inner: The filter that does the learning. With ``expand`` it may be any that works in
            ``run``, block filters too. With ``update`` or ``skip`` it must take single rows, unless
            you override ``update_block`` as well.

    >>> class WithOffset(asp.Wrapper):
    ...     def expand(self, row):
    ...         return jnp.append(row, 1)
    >>> asp.adapt(WithOffset(asp.QRRLS()), [1, 2, 3], [7, 9, 11], taps=1).weights.round(3)
    Array([2., 5.], dtype=float32)

    For a memory of your own, pair it with the inner memory in ``init_for``, and take the pair apart
    wherever the inner filter is called. This wrapper adds the last desired sample to each row, so
    that it can learn a plant with feedback:

    >>> class Recursive(asp.Wrapper):
    ...     def init_for(self, setup):
    ...         inner = self.inner.init_for(setup.on_rows(setup.columns + 1))
    ...         return asp.FilterState(inner.weights, (inner.memory, jnp.zeros((), setup.dtype)))
    ...
    ...     def update(self, state, row, desired):
    ...         memory, last = state.memory
    ...         inner = asp.FilterState(state.weights, memory)
    ...         inner, output = self.inner.update(inner, jnp.append(row, last), desired)
    ...         return asp.FilterState(inner.weights, (inner.memory, desired)), output
    ...
    ...     def skip(self, state, row):
    ...         return state
    ...
    ...     def read_weights(self, state):
    ...         return self.inner.read_weights(asp.FilterState(state.weights, state.memory[0]))
    >>> asp.adapt(Recursive(asp.QRRLS()), [1, 0, 0], [2, 1, 0.5], taps=1).weights.round(3)
    Array([2. , 0.5], dtype=float32)
    """

    inner: Filter

    def __post_init__(self) -> None:
        check_instance("inner", self.inner, Filter, "asp.RLS()")
        super().__post_init__()
        name, inner = type(self).__name__, type(self.inner).__name__
        if self._overrides("gain") and not self._overrides("update"):
            raise TypeError(
                f"{name}.gain would never run, since a wrapper's inner filter does the learning. "
                "Define expand or update instead."
            )
        if self._overrides("init_memory") and not self._overrides("init_for"):
            raise TypeError(
                f"{name}.init_memory would never run, since a wrapper's state is its inner "
                "filter's. Define init_for, and pair your memory with the inner one there."
            )
        if self._overrides("expand") and needs_delay_line(self.inner):
            raise ValueError(
                f"inner is {inner}, which needs a delay line. {name} rows are none, so choose a "
                "filter that works in run, such as RLS or NLMS."
            )
        by_rows = self._overrides("update", "skip") and not self._overrides("update_block")
        if by_rows and self.rows_per_block():
            raise ValueError(
                f"inner is {inner}, which works in blocks, so {name}.update and skip would never "
                f"run. Define {name}.update_block too, or choose a filter that takes single rows."
            )

    def _overrides(self, *methods: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Wrapper, name) for name in methods)

    def expand(self, row: Array) -> Array:
        """The row that the inner filter sees, of any length."""
        return row

    def init_for(self, setup: Setup) -> FilterState:
        if self._overrides("expand"):
            row = jax.eval_shape(self.expand, jax.ShapeDtypeStruct((setup.columns,), setup.dtype))
            if row.ndim != 1:
                name = type(self).__name__
                raise ValueError(f"{name}.expand must return a vector, got shape {row.shape}.")
            setup = setup.on_rows(row.size)
        return self.inner.init_for(setup)

    def init(self, weights: Array) -> FilterState:
        return self.inner.init(weights)

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        return self.inner.update(state, self.expand(row), desired)

    def skip(self, state: FilterState, row: Array) -> FilterState:
        return self.inner.skip(state, self.expand(row))

    def rows_per_block(self) -> int | None:
        return self.inner.rows_per_block()

    def update_block(self, state: FilterState, block: Block) -> tuple[FilterState, Array]:
        if self._overrides("expand"):
            block = Block(jax.vmap(self.expand)(block.rows), block.desired)
        return block.feed(self.inner, state)

    def read_weights(self, state: FilterState) -> Array:
        return self.inner.read_weights(state)
