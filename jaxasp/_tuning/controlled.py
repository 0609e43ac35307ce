"""A function or a network that sets another filter's step at each update."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._core.checks import check_choice
from jaxasp._core.pytree import PyTree, cast, static, vector
from jaxasp._filters.contract import guards
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.settings import hyperparameters, with_values
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state
from jaxasp._filters.contract.wrapper import Wrapper
from jaxasp._filters.frequency_domain.fdaf import FDAF
from jaxasp._filters.frequency_domain.overlap_save import error_spectrum

Update = Callable[[Filter, FilterState], tuple[FilterState, Array]]


class Cues(NamedTuple):
    """What the ``control`` of a ``Controlled`` filter knows before an update.

    Attributes:
        row: The row, ``(columns,)``. For a block filter, its last one.
        error: Desired less output: one number, or ``(block,)``. It is 0 at a missing sample.
        output: The a priori output, likewise.
        weights: As ``fit.weights`` would have them, but flat.
        samples: For a block filter, its ``Block.samples``; else None.
    """

    row: Array
    error: Array
    output: Array
    weights: Array
    samples: Array | None = None

    def spectra(self) -> tuple[Array, Array, Array]:
        """A block's input, error and output in the bins of ``FDAF``. The input has a row a channel.

        There are ``block + 1`` bins, or for complex data ``2 · block``.
        """
        if self.samples is None:
            raise TypeError("Only a block filter has spectra. Use row and error.")
        points = 2 * len(self.error)
        frame = jnp.pad(self.samples, [(points, 0), (0, 0)])[-points:].T
        heard = (jnp.fft.fft if jnp.iscomplexobj(frame) else jnp.fft.rfft)(frame)
        return heard, error_spectrum(self.error), error_spectrum(self.output)


class Controlled(Wrapper):
    """The ``inner`` filter, with one setting chosen anew before each of its updates::

        value, memory = control(memory, cues)

    The value is one number. The inner filter's own ``step_size`` may instead have one for each
    weight, which scales what a step of 1 would add to that weight. That differs from a shorter step
    in a filter that limits its steps, as ``DCTLMS``, ``NSAF`` and ``VSSLMS`` do. For ``FDAF`` a
    vector has a value for each bin. Nothing checks a value's range, so end a network with a
    sigmoid. A step costs that of the filter and of the control.

    Args:
        inner: Any filter.
        control: A function or a module, of its memory and the ``Cues``. ``train`` fits its arrays:
            those of a module, or those that ``jax.tree_util.Partial`` binds to a function.
        memory: The control's first memory: any pytree of arrays, of the types that it returns.
        setting: The name of the inner filter's setting, such as ``"forgetting"``.

    >>> def falling(count, cues):
    ...     return 1 / (count + 1), count + 1
    >>> mean = asp.Controlled(asp.LMS(), falling, memory=0)
    >>> asp.adapt(mean, [1, 1, 1], [1, 2, 6], taps=1).weights
    Array([3.], dtype=float32)
    """

    control: Callable[[PyTree, Cues], tuple[Array, PyTree]]
    memory: PyTree = vector(default=None)
    setting: str = static(default="step_size")

    def check(self) -> None:
        if not callable(self.control):
            raise TypeError(f"control must be a function of (memory, cues), got {self.control!r}.")
        check_choice("setting", self.setting, [name for name, _ in hyperparameters(self.inner)])

    def joins_outputs(self) -> bool:
        return self.inner.joins_outputs()

    def init_for(self, setup: Setup) -> FilterState:
        return self._with_memory(first_state(self.inner, setup))

    def init(self, weights: Array) -> FilterState:
        return self._with_memory(self.inner.init(weights))

    def _with_memory(self, state: FilterState) -> FilterState:
        own = jax.tree.map(jnp.asarray, cast(self, state.weights.dtype).memory)
        return FilterState(state.weights, (state.memory, own))

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        def update(inner: Filter, state: FilterState) -> tuple[FilterState, Array]:
            return guards.checked_update(inner, state, row, desired)

        return self._updated(update, state, row, desired, None)

    def update_block(self, state: FilterState, block: Block) -> tuple[FilterState, Array]:
        row = block.samples[::-1][: block.taps].ravel()
        return self._updated(block.feed, state, row, block.desired, block.samples)

    def skip(self, state: FilterState, row: Array) -> FilterState:
        weights, memory = self.inner.skip(_inner(state), row)
        return FilterState(weights, (memory, state.memory[1]))

    def read_weights(self, state: FilterState) -> Array:
        return self.inner.read_weights(_inner(state))

    def _updated(
        self, update: Update, state: FilterState, row: Array, desired: Array, samples: Array | None
    ) -> tuple[FilterState, Array]:
        before = _inner(state)
        output = update(self.inner, before)[1]  # the compiler drops the rest of this update
        error = jnp.where(jnp.isnan(desired), 0, desired - output)
        cues = Cues(row, error, output, self.read_weights(state).ravel(), samples)
        value, own = self._chosen(state.memory[1], cues)
        by_weight = value.ndim > 0 and not isinstance(self.inner, FDAF)
        inner = with_values(self.inner, {self.setting: 1 if by_weight else value})
        weights, memory = update(cast(inner, value.dtype), before)[0]
        if by_weight:
            weights = before.weights + value * (weights - before.weights)
        return FilterState(weights, (memory, own)), output

    def _chosen(self, memory: PyTree, cues: Cues) -> tuple[Array, PyTree]:
        result = self.control(memory, cues)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"control must return a pair: the {self.setting}, and its new memory.")
        if jnp.iscomplexobj(value := jnp.asarray(result[0])):
            raise TypeError(f"control gave a complex {self.setting}. Take the abs of its cues.")
        count, each = cues.weights.size if self.setting == "step_size" else 1, "weight"
        if isinstance(self.inner, FDAF):
            count, each = len(error_spectrum(cues.error)), "bin"
        if value.size != 1 and value.shape != (count,):
            others = f", or {count}: one for each {each}" * (count > 1)
            others += ", or put Controlled round the filter that has it" * ("." in self.setting)
            raise ValueError(
                f"control gave a {self.setting} of shape {value.shape}. Give one number{others}."
            )
        value = value.reshape(()) if value.size == 1 else value
        return value.astype(cues.error.real.dtype), result[1]


def _inner(state: FilterState) -> FilterState:
    return FilterState(state.weights, state.memory[0])
