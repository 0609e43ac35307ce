"""Cancel the sound that leaks from a hearing aid's loudspeaker back to its microphone."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import pushed
from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.equation import apply
from jaxasp._core.pytree import cast, static, vector
from jaxasp._studies.problems.arguments import Numbers, check_scalar, checked_response
from jaxasp._studies.problems.base import DataFacts
from jaxasp._studies.problems.closed_loop import ClosedLoop, Sample
from jaxasp._studies.problems.inputs import Input, InputState
from jaxasp._studies.problems.noise import Noise, NoiseState
from jaxasp._studies.problems.options import BuiltIn, option

# A resonance after a short delay, whose peak is about 20 dB down.
_PATH = 0, 0, 0.035, 0.014, -0.017, -0.02, -0.003, 0.011, 0.009, -0.001, -0.006, -0.003


class _State(NamedTuple):
    step: Array
    source: InputState
    probe: NoiseState | None
    played: Array  # newest first


class AcousticFeedback(ClosedLoop, BuiltIn):
    """A hearing aid, which amplifies what is left once the filter has cancelled its feedback::

        u[k] = gain · e[k − delay] + probe[k],    d = source + path ∗ u,    e = d − the output

    The input is the loudspeaker's signal ``u``, and the desired signal the microphone's. The plant
    is the ``path``, and the noise the ``source``, which ``u`` is a late copy of. So a coloured
    source biases most filters; see ``PredictionError``. ``metrics.added_stable_gain`` scores them.

    Do not judge by the MSE: a biased filter's is *lower*, since it removes some of the source too.
    A longer ``delay``, or a probe, lessens the bias of any filter.

    Args:
        taps: The filter's length.
        gain_db: The forward gain. With no filter, the loop can howl above ``stable_gain_db``.
        delay: That of the forward path, in samples. It is the loop's latency.
        path: The impulse response from the loudspeaker to the microphone.
        source: The sound to be heard, as an ``Input``. By default it is resonant, of unit power.
        probe_db: The power of a noise that is played too, over that of the amplified source.
        noise: The probe's ``Noise``, if it is not white and Gaussian.
        limit: The loudspeaker clips at this size. A howl then stays finite, and is no divergence.
        initial_weights: The weights from which a study's filters start.

    >>> problem = asp.AcousticFeedback(gain_db=30)
    >>> round(problem.stable_gain_db)
    20
    >>> asp.monte_carlo(asp.NLMS([0, 0.1]), problem, 8, 2000)["NLMS"].diverged.tolist()
    [8, 0]
    """

    taps: int = static(default=16)
    gain_db: float = 15.0
    _: dataclasses.KW_ONLY
    delay: int = static(default=16, kw_only=True)
    path: Numbers = vector(default=_PATH, kw_only=True)
    source: Input = Input(ar=[1.6, -0.9])
    probe_db: float | None = None
    noise: Noise | str | None = option()
    limit: float | None = None

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        check_size("delay", self.delay)
        check_scalar("gain_db", self.gain_db)
        self._take_options()
        source = Input(self.source) if isinstance(self.source, str) else self.source
        check_instance("source", source, Input, "asp.Input(ar=0.9)")
        source._refuse("AcousticFeedback", "noise_var", "starts_empty", "rectifier")
        self._set(path=checked_response("path", self.path), source=source)
        if self.probe_db is not None:
            check_scalar("probe_db", self.probe_db)
        if self.noise is not None and (self.probe_db is None) == (self._noise._level is None):
            raise ValueError(
                "The noise of AcousticFeedback is its probe, which needs one level: give either "
                "probe_db or the Noise's variance."
            )
        if self.limit is not None:
            check_scalar("limit", self.limit, above=0)

    @property
    def latency(self) -> int:  # type: ignore[override]
        """The forward ``delay``."""
        return self.delay

    @property
    def stable_gain_db(self) -> float:
        """The forward gain below which no phase could make the loop howl, with no filter."""
        return float(-20 * np.log10(np.abs(np.fft.fft(self.path, 64 * len(self.path))).max()))

    @property
    def _dtype(self) -> np.dtype:
        return self._noise._dtype(self.source._dtype(self.path.dtype))

    def prepared_for(self, steps: int) -> Self:
        return cast(self, self._dtype)

    def data_facts(self) -> DataFacts:
        return DataFacts(False, self.source.power or 1.0)

    def start(self, key: Array) -> _State:
        has_probe, dtype = self.probe_db is not None or self.noise is not None, self._dtype
        probe = self._noise.begin_trial(key, dtype) if has_probe else None
        played = jnp.zeros(len(self.path), dtype)
        return _State(jnp.int32(0), self.source.begin_trial(key, dtype), probe, played)

    def step(self, state: _State, key: Array, output: Array, error: Array) -> tuple[_State, Sample]:
        step, source, probe, played = state
        source, (sound,) = self.source.draw_chunk(source, step, 1)
        gain = 10 ** (self.gain_db / 20)
        signal = gain * error
        if probe is not None:
            probe, (noise,) = self._noise.draw_chunk(probe, step, 1)
            signal += noise if self.probe_db is None else noise * self._probe_level(gain)
        if self.limit is not None:
            signal *= self.limit / jnp.maximum(jnp.abs(signal), self.limit)
        played = pushed(played, signal)
        sample = Sample(sound + apply(self.path, played), signal, sound, self.path)
        return _State(step + 1, source, probe, played), sample

    def _probe_level(self, gain: float) -> Array:
        power = 1.0 if self.source.power is None else self.source.power
        return gain * jnp.sqrt(power * 10 ** (self.probe_db / 10))  # type: ignore[operator]
