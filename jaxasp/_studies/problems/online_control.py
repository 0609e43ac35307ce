"""Quiet a microphone with a loudspeaker, whose path the filter must find out for itself."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import pushed
from jaxasp._core.checks import check_size
from jaxasp._core.describe import is_ours
from jaxasp._core.equation import apply
from jaxasp._core.pytree import cast, select, static, vector
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.structures.online_fxlms import OnlineFxLMS
from jaxasp._studies.problems.arguments import (
    Numbers,
    check_scalar,
    check_snr,
    checked_response,
    derived,
)
from jaxasp._studies.problems.base import DataFacts
from jaxasp._studies.problems.closed_loop import ClosedLoop, Sample
from jaxasp._studies.problems.inputs import Input, InputState
from jaxasp._studies.problems.noise import Noise, NoiseState
from jaxasp._studies.problems.noise_control import wiener_controller
from jaxasp._studies.problems.options import BuiltIn, option


class _Room(NamedTuple):
    """A secondary path, and what follows from it."""

    secondary: np.ndarray  # less the latency's zeros
    plant: np.ndarray
    left: np.ndarray  # from the reference to the microphone, under the best controller


class _Levels(NamedTuple):
    noise: float
    probe: float


class _State(NamedTuple):
    step: Array
    source: InputState
    noise: NoiseState
    reference: Array  # these three are delay lines, newest first
    probe: Array
    played: Array


class OnlineNoiseControl(ClosedLoop, BuiltIn):
    """Active noise control in a closed loop, where no one tells the filter the secondary path::

        e = primary_path ∗ reference − secondary_path ∗ the filter's output + noise

    It is for ``OnlineFxLMS``, or a filter of your own like it. The input has two channels: the
    reference, and white Gaussian probe noise, which the filter is to add to its output. The desired
    signal is the microphone's ``e``, and so is the error that a study scores. The plant has the
    Wiener controller and the secondary path as its ``(taps, 2)`` columns. The noise is what that
    controller would leave, the probe included.

    So the MSE is the power at the microphone. A louder probe finds the path sooner, but is heard
    for ever.

    Args:
        taps: The length of the controller, and of the path's model.
        snr_db: The microphone's own noise lies this far below its power with control off.
        primary_path: From the reference to the microphone.
        secondary_path: From the loudspeaker to the microphone. It starts with one zero or more,
            which are the loop's latency.
        probe_db: The probe's power, over the reference's.
        switch_at: The step at which the secondary path becomes ``switch_to``.
        switch_to: The secondary path after the switch. By default it is minus the first, which no
            fixed model could follow.
        input: The reference's ``Input``. By default it is white, and of unit power.
        noise: The microphone's ``Noise``.
        initial_weights: The weights from which a study's filters start.

    >>> problem = asp.OnlineNoiseControl(2, primary_path=[0, 1, 3], secondary_path=[0, 2])
    >>> data = asp.replay(problem, 0, steps=1, algorithm=asp.OnlineFxLMS())
    >>> print(np.float64(data.plant).reshape(2, 2).round(3))
    [[0.5 0. ]
     [1.5 2. ]]
    """

    taps: int = static(default=16)
    snr_db: float = 30.0
    _: dataclasses.KW_ONLY
    primary_path: Numbers = vector(default=(0, 0, 0, 0, 0.9, -0.4, 0.2, 0.1), kw_only=True)
    secondary_path: Numbers = vector(default=(0, 0, 1.0, 0.3, -0.1), kw_only=True)
    probe_db: float = -10.0
    switch_at: int | None = static(default=None, kw_only=True)
    switch_to: Numbers = vector(default=None, kw_only=True)
    input: Input | str | None = option()
    noise: Noise | str | None = option()
    _latency: int = dataclasses.field(default=1, init=False, repr=False, metadata={"static": True})
    _rooms: list[_Room] = derived()
    _levels: _Levels = derived()

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        check_snr(self.snr_db)
        check_scalar("probe_db", self.probe_db)
        self._take_options()
        self._input._refuse("OnlineNoiseControl", "noise_var", "rectifier")
        for name in ("primary_path", "secondary_path", "switch_to")[
            : 2 + (self.switch_to is not None)
        ]:
            self._set(**{name: checked_response(name, getattr(self, name))})
        paths = [self.secondary_path]
        if self.switch_at is not None:
            check_size("switch_at", self.switch_at)
            paths.append(-paths[0] if self.switch_to is None else self.switch_to)
        elif self.switch_to is not None:
            raise ValueError("switch_to needs switch_at, the step at which the path changes.")
        length = max(map(len, paths))
        table = np.array([np.pad(path, (0, length - len(path))) for path in paths])
        if not (latency := int(table.any(axis=0).argmax())):
            raise ValueError(
                "A secondary path must start with a zero, since the filter hears the microphone "
                "before it gives its output. Put a zero before it, and before primary_path."
            )
        power = self._input._output_power(self.primary_path[:, None])
        probe = np.sqrt((self._input.power or 1) * 10 ** (self.probe_db / 10))
        self._set(
            _latency=latency, _levels=_Levels(self._noise._deviation(power, self.snr_db), probe)
        )
        self._set(_rooms=[*map(self._room, table)])

    def _room(self, path: np.ndarray) -> _Room:
        primary, taps = self.primary_path, self.taps
        best, driven = wiener_controller(primary[:, None], path[:, None, None], taps, self._input)
        plant = np.stack([best, np.pad(path, (0, taps))[:taps]], axis=1).ravel()
        left = np.pad(primary, (0, len(driven) - len(primary))) - driven[:, 0]
        return _Room(path[self.latency :], plant, left)

    @property
    def latency(self) -> int:  # type: ignore[override]
        """The zeros with which the secondary path starts."""
        return self._latency

    @property
    def _dtype(self) -> np.dtype:
        return self._noise._dtype(self._input._dtype(self._rooms[0].plant.dtype))

    def prepared_for(self, steps: int) -> Self:
        return cast(self, self._dtype)

    def data_facts(self) -> DataFacts:
        switches = () if self.switch_at is None else (self.switch_at,)
        return DataFacts(False, None if self._noise._has_variance else np.inf, switches=switches)

    def check_algorithm(self, algorithm: Filter) -> None:
        if is_ours(algorithm) and not isinstance(algorithm, OnlineFxLMS):
            raise ValueError(
                "In OnlineNoiseControl the filter drives a loudspeaker, which "
                f"{type(algorithm).__name__} does not. Give it to asp.OnlineFxLMS, as its "
                "controller or its path_model."
            )

    def start(self, key: Array) -> _State:
        (secondary, _, left), dtype = self._rooms[0], self._dtype
        lengths = len(left), self.latency + len(secondary), len(secondary)
        signals = self._input.begin_trial(key, dtype), self._noise.begin_trial(key, dtype)
        return _State(jnp.int32(0), *signals, *(jnp.zeros(x, dtype) for x in lengths))

    def step(self, state: _State, key: Array, output: Array, error: Array) -> tuple[_State, Sample]:
        step, room = state.step, self._rooms[0]
        if self.switch_at is not None:
            room = select(step < self.switch_at, *self._rooms)
        source, (sound,) = self._input.draw_chunk(state.source, step, 1)
        own, (noise,) = self._noise._next(state.noise, step, 1)
        noise *= self._levels.noise
        reference, played = pushed(state.reference, sound), pushed(state.played, output)
        probe = pushed(state.probe, jax.random.normal(key, (), self._dtype) * self._levels.probe)
        uncontrolled = apply(self.primary_path, reference[: len(self.primary_path)]) + noise
        heard = uncontrolled - apply(room.secondary, played)
        least = apply(room.left, reference) - apply(room.secondary, probe[self.latency :]) + noise
        inputs, plant = jnp.stack([sound, probe[0]]), jnp.asarray(room.plant)
        sample = Sample(heard, inputs, least, plant, error=heard)
        return _State(step + 1, source, own, reference, probe, played), sample
