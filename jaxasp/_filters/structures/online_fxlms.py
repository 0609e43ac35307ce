"""Noise control that learns its secondary path as it runs."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxasp._core.arrays import pushed
from jaxasp._core.equation import apply
from jaxasp._core.pytree import PyTree
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, check_delay_line
from jaxasp._filters.projection.nlms import NLMS
from jaxasp._filters.structures.linear_parts import check_row_filter, first_linear_state


class _Memory(NamedTuple):
    controller: PyTree
    path_model: PyTree
    driven: Array  # the controller's last outputs, newest first
    filtered: Array  # the reference through the model


class OnlineFxLMS(Filter, name="online-fxlms"):
    """Filtered-x control for ``OnlineNoiseControl``, with a model ``ŝ`` of the secondary path::

        y = u·x,    output = y + v[0],    f = b + ŝ·v
        path_model learns ŝ from the row v, and −b
        controller learns x from the row ŝ ∗ u, and f + ŝ ∗ y

    Unlike ``FxLMS`` it simulates nothing. Its input is a delay line of two channels, the reference
    ``u`` and the probe noise ``v``. Its output drives the loudspeaker, and its desired signal ``b``
    is what the microphone then hears. A louder probe finds the path sooner, but is heard for ever.

    The weights are ``(taps, 2)``, which a study flattens: ``x``, and then ``ŝ``. A step costs that
    of both parts, and O(n).

    Args:
        controller: The filter that learns ``x``: any that takes single rows. It must adapt more
            slowly than the model, and needs a regularization for the time when ``ŝ`` is still near
            zero.
        path_model: The filter that learns ``ŝ``: any that takes single rows.

    >>> study = asp.monte_carlo(asp.OnlineFxLMS(), asp.OnlineNoiseControl(), trials=8, steps=9000)
    >>> bool(study["OnlineFxLMS"].steady_state < 0.2)  # from 1 with control off
    True
    """

    controller: Filter = NLMS(0.01, 1.0)
    path_model: Filter = NLMS(0.03)

    def check(self) -> None:
        for name in ("controller", "path_model"):
            check_row_filter(name, getattr(self, name))

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        raise TypeError("OnlineFxLMS needs a loudspeaker to drive, which no recording has.")

    def init(self, weights: Array) -> FilterState[_Memory]:
        both = jnp.asarray(weights).reshape(-1, 2).T
        controller = first_linear_state("controller", self.controller, both[0])
        model = first_linear_state("path_model", self.path_model, both[1])
        return _joined(controller, model, *jnp.zeros_like(both))

    def init_for(self, setup: Setup) -> FilterState[_Memory]:
        check_delay_line("OnlineFxLMS", setup, "study it on asp.OnlineNoiseControl()")
        if setup.channels != 2:
            raise ValueError(
                f"OnlineFxLMS takes two input channels, the reference and the probe, not "
                f"{setup.channels}. Study it on asp.OnlineNoiseControl(), or use FxLMS."
            )
        return self.init(setup.weights())

    def skip(self, state: FilterState[_Memory], row: Array) -> FilterState[_Memory]:
        (controller, model), reference = self.read_weights(state).reshape(-1, 2).T, row[::2]
        driven = pushed(state.memory.driven, apply(reference, controller))
        filtered = pushed(state.memory.filtered, apply(reference, model))
        return FilterState(state.weights, state.memory._replace(driven=driven, filtered=filtered))

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        (controller, model), probe = _parts(state), row[1::2]
        _, _, driven, filtered = self.skip(state, row).memory
        path = self.path_model.read_weights(model)
        uncontrolled = desired + apply(probe + driven, path)
        model = self.path_model.update(model, probe, -desired)[0]
        controller = self.controller.update(controller, filtered, uncontrolled)[0]
        return _joined(controller, model, driven, filtered), driven[0] + probe[0]

    def read_weights(self, state: FilterState[_Memory]) -> Array:
        controller, model = _parts(state)
        both = self.controller.read_weights(controller), self.path_model.read_weights(model)
        return jnp.stack(both, axis=1).ravel()


def _parts(state: FilterState[_Memory]) -> tuple[FilterState, FilterState]:
    controller, model = state.weights.reshape(-1, 2).T
    memory = state.memory
    return FilterState(controller, memory.controller), FilterState(model, memory.path_model)


def _joined(
    controller: FilterState, model: FilterState, driven: Array, filtered: Array
) -> FilterState[_Memory]:
    weights = jnp.stack([controller.weights, model.weights], axis=1).ravel()
    return FilterState(weights, _Memory(controller.memory, model.memory, driven, filtered))
