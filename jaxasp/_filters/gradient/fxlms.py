"""Filtered-x LMS, for active noise control."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_array, divide, energy
from jaxasp._core.checks import check_finite, check_number
from jaxasp._core.equation import apply, correct, matmul
from jaxasp._core.pytree import vector
from jaxasp._filters.contract.base import ChannelFilter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, check_delay_line


class _Lines(NamedTuple):
    """Delay lines, newest sample first."""

    drive: Array  # what the loudspeaker was sent
    reference: Array  # (model's length, channels)
    filtered: Array  # the reference through the model, laid out as a row


class FxLMS(ChannelFilter, name="fxlms"):
    """Filtered-x LMS, for a filter whose output ``y`` is heard through a ``secondary_path`` ``s``::

        y = a·x,    e = b − (s ∗ y),    x ← x + μ (ŝ ∗ a)* e

    The loudspeaker and the air are simulated: ``b`` is the noise at the microphone with control
    off, the output is ``s ∗ y``, and the error is what remains. ``ŝ`` is ``path_model``, by
    default the true path. A ``regularization`` ``δ`` divides the step by ``δ + ‖ŝ ∗ a‖²``.

    It is stable if ``ŝ`` is within 90° of ``s`` wherever the input has power, and ``μ`` is below
    about ``1 / (n + the path's delay)`` over the power of ``ŝ ∗ a``. A step costs O(n + len(s)).

    >>> u = np.random.default_rng(0).normal(size=999).astype("float32")
    >>> asp.adapt(asp.FxLMS([0, -2]), u[1:], u[:-1], taps=1).weights.round(3)
    Array([-0.5], dtype=float32)
    """

    secondary_path: Any = vector()
    step_size: ArrayLike = 0.01
    regularization: ArrayLike | None = None
    path_model: Any = vector(default=None, kw_only=True)

    def check(self) -> None:
        self._set(secondary_path=_path("secondary_path", self.secondary_path))
        if self.path_model is not None:
            self._set(path_model=_path("path_model", self.path_model))
        check_number("step_size", self.step_size, at_least=0)
        if self.regularization is not None:
            check_number("regularization", self.regularization, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(secondary_path=[1.0], step_size=0.25, regularization=scale.faint_energy)

    @property
    def _model(self) -> Array:
        return self.secondary_path if self.path_model is None else self.path_model

    def init_for(self, setup: Setup) -> FilterState:
        check_delay_line("FxLMS", setup, "use LMS")
        return super().init_for(setup)

    def init_memory(self, weights: Array) -> _Lines:
        if jnp.result_type(weights, self.secondary_path, self._model) != weights.dtype:
            raise TypeError("The path is complex, but the data is real. Make the data complex.")
        shapes = self.secondary_path.shape, (len(self._model), weights.shape[1]), (weights.size,)
        return _Lines(*(jnp.zeros(shape, weights.dtype) for shape in shapes))

    def skip(self, state: FilterState, row: Array) -> FilterState:
        drive, reference, filtered = state.memory
        channels = reference.shape[1]
        drive = jnp.concatenate([apply(row, state.weights)[None], drive[:-1]])
        reference = jnp.concatenate([row[None, :channels], reference[:-1]])
        filtered = jnp.concatenate([matmul(self._model, reference), filtered[:-channels]])
        return FilterState(state.weights, _Lines(drive, reference, filtered))

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        lines, step = self.skip(state, row).memory, self.step_size
        output = apply(self.secondary_path, lines.drive)
        if self.regularization is not None:
            step = divide(step, energy(lines.filtered) + self.regularization)
        weights = correct(state.weights, lines.filtered.conj() * step, desired - output)
        return FilterState(weights, lines), output


def _path(name: str, value: Any) -> Any:
    path = as_array(name, value)
    if not path.size or path.size != max(path.shape, default=1):
        raise ValueError(f"{name} must be one impulse response, got shape {path.shape}.")
    check_finite(name, path)
    return path.ravel()
