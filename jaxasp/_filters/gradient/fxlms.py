"""Filtered-x LMS, for active noise control."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray, as_array, divide, energy
from jaxasp._core.checks import check_finite, check_number
from jaxasp._core.equation import correct, matmul
from jaxasp._core.pytree import cast, vector
from jaxasp._filters.contract.base import ChannelFilter, FilterState
from jaxasp._filters.contract.block import error_or_zero
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, check_delay_line


class _Lines(NamedTuple):
    """Delay lines, newest sample first."""

    drive: Array  # what each loudspeaker was sent
    reference: Array  # (model's length, channels)
    filtered: Array  # the reference through the model, laid out as a row; then (sources, sensors)


class FxLMS(ChannelFilter, name="fxlms"):
    """Filtered-x LMS, for a filter whose output ``y`` is heard through a ``secondary_path`` ``s``::

        y = a·x,    e = b − (s ∗ y),    x ← x + μ (ŝ ∗ a)* e

    The loudspeaker and the air are simulated: ``b`` is the noise at the microphone with control
    off, the output is ``s ∗ y``, and the error is what remains. To learn the path as it runs, use
    ``OnlineFxLMS``.

    It is stable if ``ŝ`` is within 90° of ``s`` wherever the input has power, and ``μ`` is below
    about ``1 / (n + the path's delay)`` over the power of ``ŝ ∗ a``. A step costs O(n + len(s)).

    It needs a delay line, so it does not work in ``run``, or inside a filter that lengthens the
    rows, such as ``Volterra``. In ``SystemIdentification`` its weight deviation means nothing,
    unless the path is ``[1]``.

    Args:
        secondary_path: ``s``, the impulse response from the loudspeaker to the microphone. A study
            of ``NoiseControl`` insists that it is the problem's.
        step_size: ``μ``. With no regularization it is in units of one over the power of ``ŝ ∗ a``,
            so choose it for the loudest input.
        regularization: ``δ``, in units of ``‖ŝ ∗ a‖²``. If given, the step is divided by
            ``δ + ‖ŝ ∗ a‖²``.
        path_model: ``ŝ``; by default the true path. Give another to study a wrong model.

    >>> u = np.random.default_rng(0).normal(size=999).astype("float32")
    >>> asp.adapt(asp.FxLMS([0, -2]), u[1:], u[:-1], taps=1).weights.round(3)
    Array([-0.5], dtype=float32)
    """

    secondary_path: ArrayLike = vector()
    step_size: ArrayLike = 0.01
    regularization: ArrayLike | None = None
    path_model: ArrayLike | None = vector(default=None, kw_only=True)

    def check(self) -> None:
        self._set(secondary_path=self._path("secondary_path"))
        if self.path_model is not None:
            self._set(path_model=self._path("path_model"))
        check_number("step_size", self.step_size, at_least=0)
        if self.regularization is not None:
            check_number("regularization", self.regularization, at_least=0)

    def _path(self, name: str) -> EitherArray:
        path = as_array(name, getattr(self, name))
        if not path.size or path.size != max(path.shape, default=1):
            raise ValueError(
                f"{name} must be one impulse response, got shape {path.shape}. For several "
                "loudspeakers or microphones, use MultichannelFxLMS."
            )
        check_finite(name, path)
        return path.ravel()

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(secondary_path=np.ones(1), step_size=0.25, regularization=scale.faint_energy)

    @property
    def _model(self) -> Array:
        return jnp.asarray(self.secondary_path if self.path_model is None else self.path_model)

    def init_for(self, setup: Setup) -> FilterState[_Lines]:
        check_delay_line("FxLMS", setup, "use LMS")
        return super().init_for(setup)

    def init_memory(self, weights: Array) -> _Lines:
        if jnp.result_type(weights, self.secondary_path, self._model) != weights.dtype:
            raise TypeError("The path is complex, but the data is real. Make the data complex.")
        path, model = np.shape(self.secondary_path), self._model.shape
        shapes = path[:2], (model[0], weights.shape[1]), (weights.size, *model[1:])
        return _Lines(*(jnp.zeros(shape, weights.dtype) for shape in shapes))

    def skip(self, state: FilterState[_Lines], row: Array) -> FilterState[_Lines]:
        drive, reference, filtered = state.memory
        channels = reference.shape[1]
        drive = jnp.concatenate([matmul(row, state.weights)[None], drive[:-1]])
        reference = jnp.concatenate([row[None, :channels], reference[:-1]])
        newest = matmul(reference.T, self._model.reshape(len(reference), -1))
        filtered = jnp.concatenate([newest.reshape(-1, *filtered.shape[1:]), filtered[:-channels]])
        return FilterState(state.weights, _Lines(drive, reference, filtered))

    def update(
        self, state: FilterState[_Lines], row: Array, desired: Array
    ) -> tuple[FilterState[_Lines], Array]:
        lines, step = self.skip(state, row).memory, self.step_size
        path = jnp.asarray(self.secondary_path)
        output = matmul(lines.drive.ravel(), path.reshape(-1, *path.shape[2:]))
        if self.regularization is not None:
            step = divide(step, energy(lines.filtered) + self.regularization)
        errors = error_or_zero(desired, output) * step
        weights = correct(state.weights, lines.filtered.conj(), errors)
        return FilterState(weights, lines), output.reshape(jnp.shape(desired))


class MultichannelFxLMS(FxLMS, name="multichannel-fxlms"):
    """Filtered-x LMS for several loudspeakers, to lower the total power at several microphones::

        yₛ = a·xₛ,    eₘ = bₘ − Σₛ (sₛₘ ∗ yₛ),    xₛ ← xₛ + μ Σₘ (ŝₛₘ ∗ a)* eₘ

    The desired signal has a column for each sensor: the noise there with control off. The output
    has those columns too, and the weights a last axis of sources. The input may have several
    reference channels. A sensor whose sample is missing is left out of the sum.

    Its stability is that of ``FxLMS``, with the powers of all paths added, and it too needs a delay
    line. With ``k`` paths a step costs O(k (n + len(s))).

    Args:
        secondary_path: ``s``, of shape ``(length, sources, sensors)``: the impulse response from
            each loudspeaker to each microphone. A study of ``NoiseControl`` insists that it is the
            problem's.
        step_size: ``μ``. With no regularization it is in units of one over the power of ``ŝ ∗ a``,
            so choose it for the loudest input.
        regularization: ``δ``, in units of ``‖ŝ ∗ a‖²``. If given, the step is divided by
            ``δ + Σ ‖ŝₛₘ ∗ a‖²``.
        path_model: ``ŝ``, of any length, for the same sources and sensors; by default the true
            path.

    >>> u = np.random.default_rng(0).normal(size=999).astype("float32")
    >>> control = asp.MultichannelFxLMS([[[1, 1], [1, -1]]])
    >>> asp.adapt(control, u, np.outer(u, np.float32([3, 1])), taps=1).weights.round(3)
    Array([[2., 1.]], dtype=float32)
    """

    def _path(self, name: str) -> EitherArray:
        path = 1.0 * as_array(name, getattr(self, name))
        if path.ndim != 3 or not path.size or path.shape[1:] != np.shape(self.secondary_path)[1:]:
            like = " as in secondary_path" * (name == "path_model")
            raise ValueError(
                f"{name} must have shape (length, sources, sensors){like}, got {path.shape}."
            )
        check_finite(name, path)
        return path

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        raise TypeError("MultichannelFxLMS needs its secondary_path, which no scale tells.")

    def joins_outputs(self) -> bool:
        return True

    def init(self, weights: Array) -> FilterState[_Lines]:
        raise TypeError(
            "Start a MultichannelFxLMS with init_for(asp.Setup(taps, outputs=sensors))."
        )

    def init_for(self, setup: Setup) -> FilterState[_Lines]:
        check_delay_line("MultichannelFxLMS", setup, "use LMS")
        _, sources, sensors = np.shape(self.secondary_path)
        if setup.outputs != sensors:
            raise ValueError(
                f"secondary_path has {sensors} sensors on its last axis, so the desired signal "
                f"needs as many columns. It has {setup.outputs}."
            )
        window = jnp.zeros((setup.taps, setup.channels), setup.dtype)
        return FilterState(setup.weights(sets=sources), cast(self, setup.dtype).init_memory(window))
