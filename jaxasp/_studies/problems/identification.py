"""The standard problem: find an FIR plant from its input and its noisy output."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxasp._core.checks import check_choice, check_size
from jaxasp._core.pytree import cast, static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._studies.problems import colour, identification_trial
from jaxasp._studies.problems.arguments import (
    Numbers,
    check_scalar,
    check_snr,
    derived,
    optional_signal,
)
from jaxasp._studies.problems.base import DataFacts, Trial
from jaxasp._studies.problems.identification_trial import State
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import BuiltIn, option
from jaxasp._studies.problems.plants import Plant

_PLANT = Plant()


class _Derived(NamedTuple):
    """What is worked out in NumPy, for the trials to be drawn from."""

    source: Input  # with the problem's own ``ar``
    noise_std: float
    colouring: np.ndarray | None  # of independent rows
    drift: float | None


class SystemIdentification(BuiltIn):
    """Identify an FIR plant. Every trial draws its own input, noise and (unless given) plant.

    By default the input is white and Gaussian, of unit power, and the noise is white and Gaussian.
    The misadjustment is measured against all that is added to the plant's output, impulses
    included.

    Args:
        taps: The filter's length; by default the plant's. It stays so if ``plant`` is replaced.
        snr_db: The noise lies this far below the plant's output power, averaged over trials, at
            step 0. ``math.inf`` means no noise.
        plant: An impulse response, or a ``Plant``. By default each trial draws a Gaussian one of
            unit norm.
        plant_taps: The length of a random plant, which may be shorter or longer than the filter. By
            default it is the filter's.
        nonzero: Makes a random plant sparse, with this many nonzero taps at random places.
        drift: The variance that each of the plant's taps gains in a step of a random walk.
        switch_at: The step at which the plant becomes ``switch_to``, or a list of such steps.
        switch_to: The plant after a switch: by default a fresh random one, or minus the given one.
            It may have a row for each switch.
        ar: Colours the input as ``u[k] = ar[0] u[k−1] + ar[1] u[k−2] + … + noise``. The input has
            unit power and is stationary from step 0.
        recording: A signal, not rescaled, of which each trial takes a random segment as input.
        regressors: ``"delay"``, a delay line that is full at step 0; or ``"independent"`` rows,
            drawn afresh at each step, as most theory assumes.
        impulse_rate: The chance that a noise sample is an impulse. ``snr_db`` is for the rest.
        impulse_db: How much more power an impulse has than the rest of the noise.
        dtype: That of the signals, such as ``"complex64"``. By default it is JAX's default float,
            or complex if any given array is.
        noise: A ``Noise``, or the name of its distribution.
        input: An ``Input``, or the name of its distribution.
        initial_weights: The weights from which a study's filters start.

    >>> problem = asp.SystemIdentification(taps=8, snr_db=20, ar=0.9, drift=1e-6)
    >>> asp.replay(problem, trial=0, steps=100).plant.shape, round(problem.noise_var, 6)
    ((100, 8), 0.01)
    """

    taps: int = static(default=None)
    snr_db: float = 30.0
    _: dataclasses.KW_ONLY
    plant: Plant | Numbers = vector(default=None, kw_only=True)
    plant_taps: int | None = static(default=None, kw_only=True)
    nonzero: int | None = static(default=None, kw_only=True)
    drift: float | None = None
    switch_at: int | tuple[int, ...] | None = static(default=None, kw_only=True)
    switch_to: Numbers = vector(default=None, kw_only=True)
    ar: Numbers = vector(default=None, kw_only=True)
    recording: Numbers = vector(default=None, kw_only=True)
    regressors: str = static(default="delay", kw_only=True)
    impulse_rate: float | None = None
    impulse_db: float = 30.0
    dtype: DTypeLike | None = static(default=None, kw_only=True)
    noise: Noise | str | None = option()
    input: Input | str | None = option()
    _derived: _Derived = derived()

    def __post_init__(self) -> None:
        self._take_options()
        self._set(
            **{name: optional_signal(name, getattr(self, name)) for name in ("ar", "recording")}
        )
        if not isinstance(self.plant, Plant):
            self._set(plant=optional_signal("plant", self.plant, channels=self._input.channels > 1))
        if (listed := np.asarray(self.switch_at)).ndim:
            steps = tuple(listed.ravel().tolist())
            self._set(switch_at=steps if len(steps) > 1 else steps[0] if steps else None)
        is_table = len(self._switches) > 1 or self._input.channels > 1
        self._set(switch_to=optional_signal("switch_to", self.switch_to, channels=is_table))
        if self.taps is None and self._response is None and self.plant_taps is None:
            raise TypeError("SystemIdentification needs taps, or a plant.")
        if self.taps is None:
            self._set(taps=self._plant_size)
        self._check_numbers()
        self._check_plant()
        self._check_input()
        keeps_zero = self._plant.markov is not None  # for which no drift means another default
        self._set(drift=self.drift if keeps_zero else self.drift or None)
        self._set(impulse_rate=self.impulse_rate or None)
        self._set(dtype=self.dtype and np.dtype(self.dtype).name, _derived=self._derive())

    def _check_numbers(self) -> None:
        for name in ("taps", "plant_taps", "nonzero"):
            if getattr(self, name) is not None:
                check_size(name, getattr(self, name))
        for step in self._switches:
            check_size("switch_at", step)
        check_snr(self.snr_db)
        check_scalar("drift", 0 if self.drift is None else self.drift, at_least=0)
        rate = 0 if self.impulse_rate is None else self.impulse_rate
        check_scalar("impulse_rate", rate, at_least=0, at_most=1)
        check_scalar("impulse_db", self.impulse_db)
        if self.dtype is not None:
            dtypes = "float32", "float64", "complex64", "complex128"
            check_choice("dtype", np.dtype(self.dtype).name, dtypes)

    def _check_plant(self) -> None:
        taps, channels, switches = self._plant_size, self._input.channels, self._switches
        if self._response is not None and (self.plant_taps or self.nonzero):
            raise ValueError("plant_taps and nonzero describe a random plant. Drop them or plant.")
        if self._response is not None and self._response.size != taps * channels:
            shape = self._response.shape
            raise ValueError(f"The plant needs a column for each of {channels} channels: {shape}.")
        if (self.nonzero or 0) > taps * channels:
            raise ValueError(f"nonzero must be at most {taps * channels}, got {self.nonzero}.")
        if list(switches) != sorted(set(switches)):
            raise ValueError(f"The steps of switch_at must rise, got {list(switches)}.")
        ways = {
            "switch_to": self.switch_to,
            "switch": self._plant.switch,
            "shift": self._plant.shift,
        }
        ways = {name: value for name, value in ways.items() if value is not None}
        if self._plant.switch_rate is not None:
            if switches or self.switch_to is not None:
                raise ValueError("With a switch_rate, switches come at random. Drop switch_at/to.")
        elif ways and not switches:
            raise ValueError(f"{min(ways)} needs switch_at, the step at which the plant changes.")
        if len(ways) > 1:
            raise ValueError(f"{' and '.join(ways)} both say what a switch does. Give one.")
        if self.switch_to is not None and self.switch_to.size != len(switches) * taps * channels:
            each = f", in a row for each of {len(switches)} switches" * (len(switches) > 1)
            raise ValueError(
                f"switch_to must have the plant's {taps * channels} taps{each}. Pad one."
            )

    def _check_input(self) -> None:
        source = self._input
        check_choice("regressors", self.regressors, ("delay", "independent"))
        if self.ar is not None and source.ar is not None:
            raise ValueError("ar is given twice: to the problem, and to its input.")
        if self.regressors != "delay" and (source.channels > 1 or source.starts_empty):
            raise ValueError("Independent rows have no channels, and no delay line to start empty.")
        if self.regressors != "delay" and source.rectifier is not None:
            raise ValueError("A rectifier acts on a signal, which independent rows are not.")
        if self.recording is None:
            return
        if self.ar is not None or self.regressors != "delay":
            raise ValueError("A recording is the input as it stands. Drop ar and regressors.")
        plain = source.replace(noise_var=None, starts_empty=False)
        if jax.tree.structure(plain) != jax.tree.structure(Input()):  # type: ignore[operator]
            raise ValueError("With a recording, an Input can give only noise_var and starts_empty.")

    def _derive(self) -> _Derived:
        source = self._input if self.ar is None else self._input.replace(ar=self.ar)
        if not (power := self._output_power(source)) > 0:
            raise ValueError("The plant or the recording is all zeros, so snr_db has no meaning.")
        colouring, drift = None, self.drift
        if self.regressors != "delay" and not source._is_white:
            memory.check_taps(self._width, 32 * self._width**2)
            colouring = colour.colouring(colour.autocorrelation(source.ar, source.ma, self._width))
        if drift is None and self._plant.markov is not None:
            norm = 1 if self._response is None else np.sum(np.abs(self._response) ** 2)
            drift = (1 - self._plant.markov**2) * norm / (self._plant_size * source.channels)
        return _Derived(source, self._noise._deviation(power, self.snr_db), colouring, drift)

    @property
    def noise_var(self) -> float:
        """The variance of the noise, impulses and bursts aside."""
        return float(self._derived.noise_std) ** 2 if self._noise._has_variance else np.inf

    @property
    def _noise_power(self) -> float:
        """The variance of the noise, impulses and bursts included."""
        impulses = 1 + (self.impulse_rate or 0) * (10 ** (self.impulse_db / 10) - 1)
        return self._noise._power(float(self._derived.noise_std)) * impulses

    @property
    def _plant(self) -> Plant:
        return self.plant if isinstance(self.plant, Plant) else _PLANT

    @property
    def _width(self) -> int:
        return max(self.taps, self._plant_size)

    @property
    def _response(self) -> Numbers:
        return self.plant.response if isinstance(self.plant, Plant) else self.plant

    @property
    def _plant_size(self) -> int:
        """In taps of each channel."""
        return self.plant_taps or self.taps if self._response is None else len(self._response)

    @property
    def _switches(self) -> tuple[int, ...]:
        steps = self.switch_at
        return steps if isinstance(steps, tuple) else () if steps is None else (steps,)

    def _later_plants(self) -> list[np.ndarray | None]:
        """What each switch puts in place: None for a random one. Empty if it alters the present."""
        count = 0 if self._plant._switches_itself else len(self._switches)
        if self.switch_to is not None:
            return list(self.switch_to.reshape(count, -1))
        if self._response is None or self._plant.switch == "random":
            return [None] * count
        return [self._response if i % 2 else -self._response for i in range(count)]

    @property
    def _dtype(self) -> np.dtype:
        arrays = self._response, self.switch_to, self.ar, self.recording
        is_complex = any(map(np.iscomplexobj, arrays))
        least = np.result_type(self.dtype or float, 1j if is_complex else 1)
        return self._noise._dtype(self._input._dtype(least))

    def _autocorrelation(self, lags: int) -> np.ndarray:
        """The first column of ``R = E[a* aᵀ]``, for one channel of the plant's input."""
        if self.recording is not None:
            return colour.sample_autocorrelation(self.recording, lags)
        return self._derived.source._autocorrelation(lags)

    def _output_power(self, source: Input) -> float:
        response = np.ones(1) if self._response is None else self._response
        if self.recording is not None:
            return colour.output_power(response, self._autocorrelation(len(response)))
        if self._response is None:
            return source._autocorrelation(1)[0].real
        return source._output_power(response.reshape(self._plant_size, -1))

    def data_facts(self) -> DataFacts:
        return DataFacts(False, self._noise_power, self._noise._is_white, self._switches)

    def prepared_for(self, steps: int) -> Self:
        if self.dtype and np.finfo(self.dtype).bits > np.finfo(self._dtype).bits:
            raise ValueError(
                f"dtype={self.dtype} needs jax.config.update('jax_enable_x64', True) first."
            )
        if self.recording is not None and len(self.recording) < steps + self._width - 1:
            raise ValueError(
                f"The recording has {len(self.recording)} samples, but {steps} steps of "
                f"{self._width} taps need {steps + self._width - 1}. Take fewer steps."
            )
        return cast(self, self._dtype)

    def begin_trial(self, key: Array, steps: Array | int) -> State:
        return identification_trial.begin(self, jax.random.key_data(key), steps)

    def draw_chunk(self, state: State, start: Array, count: int) -> tuple[State, Trial]:
        return identification_trial.advance(self, state, start, count)
