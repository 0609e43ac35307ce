"""The standard problem: find an FIR plant from its input and its noisy output."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import as_array, energy
from jaxasp._core.checks import check_choice, check_finite, check_number, check_size
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import cast, static, vector
from jaxasp._execution import memory
from jaxasp._execution.lanes import once
from jaxasp._filters.drivers.loops import scan_rows, scan_windows
from jaxasp._studies.problems import colour, gaussian
from jaxasp._studies.problems.base import Floor, Problem, Trial
from jaxasp._studies.problems.convolution import through

# Random streams. Each takes two numbers, since a complex draw needs both.
_START, _SIGNALS, _ROWS, _DRIFT, _CHOICES, _IMPULSES = range(0, 12, 2)


class SystemIdentification(Problem):
    """Identify an FIR plant. Every trial draws its own input, noise and (unless given) plant.

    Args:
        taps: The filter's length; by default the plant's.
        snr_db: The noise lies this far below the plant's output power, averaged over trials, at
            step 0. ``math.inf`` means no noise.
        plant: An impulse response. By default each trial draws a Gaussian one of unit norm.
        plant_taps: The length of a random plant; by default the filter's.
        nonzero: Makes a random plant sparse, with this many nonzero taps at random places.
        drift: The variance that each tap gains in a step of a random walk.
        switch_at: The step at which the plant becomes ``switch_to``.
        switch_to: By default a fresh random plant, or minus the given one.
        ar: Colours the input as ``u[k] = ar[0] u[k−1] + ar[1] u[k−2] + … + noise``. The input has
            unit power and is stationary from step 0.
        recording: A signal, not rescaled, of which each trial takes a random segment as input.
        regressors: ``"delay"``, a delay line that is full at step 0, or ``"independent"`` rows.
        impulse_rate: The chance that a noise sample is an impulse. ``snr_db`` is for the rest.
        impulse_db: How much more power an impulse has.
        dtype: By default JAX's default float, or complex if any given array is.

    >>> problem = asp.SystemIdentification(taps=8, snr_db=20, ar=0.9, drift=1e-6)
    >>> asp.replay(problem, trial=0, steps=100).plant.shape, round(problem.noise_var, 6)
    ((100, 8), 0.01)
    """

    taps: int = static(default=None)
    snr_db: float = 30.0
    _: dataclasses.KW_ONLY
    plant: Any = vector(default=None, kw_only=True)
    plant_taps: int | None = static(default=None, kw_only=True)
    nonzero: int | None = static(default=None, kw_only=True)
    drift: Any = None
    switch_at: int | None = static(default=None, kw_only=True)
    switch_to: Any = vector(default=None, kw_only=True)
    ar: Any = vector(default=None, kw_only=True)
    recording: Any = vector(default=None, kw_only=True)
    regressors: str = static(default="delay", kw_only=True)
    impulse_rate: Any = None
    impulse_db: float = 30.0
    dtype: Any = static(default=None, kw_only=True)
    _derived: Any = dataclasses.field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        names = "plant", "switch_to", "ar", "recording"
        self._set(**{name: _signal(name, getattr(self, name)) for name in names})
        if self.taps is None and self.plant is None and self.plant_taps is None:
            raise TypeError("SystemIdentification needs taps, or a plant.")
        if self.taps is None:
            self._set(taps=self._plant_size)
        self._check()
        self._set(drift=self.drift or None, impulse_rate=self.impulse_rate or None)
        self._set(dtype=self.dtype and np.dtype(self.dtype).name, _derived=self._derive())

    def _check(self) -> None:
        for name in ("taps", "plant_taps", "nonzero", "switch_at"):
            if getattr(self, name) is not None:
                check_size(name, getattr(self, name))
        for name in ("snr_db", "drift", "impulse_rate", "impulse_db"):
            if np.ndim(getattr(self, name)):
                raise ValueError(f"{name} must be one number. Run a study for each value.")
        if self.snr_db != np.inf:
            check_number("snr_db", self.snr_db)
        check_number("drift", self.drift or 0, at_least=0)
        check_number("impulse_rate", self.impulse_rate or 0, at_least=0, at_most=1)
        check_number("impulse_db", self.impulse_db)
        check_choice("regressors", self.regressors, ("delay", "independent"))
        if self.dtype is not None:
            dtypes = "float32", "float64", "complex64", "complex128"
            check_choice("dtype", np.dtype(self.dtype).name, dtypes)
        if self.plant is not None and (self.plant_taps or self.nonzero):
            raise ValueError("plant_taps and nonzero describe a random plant. Drop them or plant.")
        if (self.nonzero or 0) > self._plant_size:
            raise ValueError(f"nonzero must be at most {self._plant_size}, got {self.nonzero}.")
        if self.switch_to is not None and self.switch_at is None:
            raise ValueError("switch_to needs switch_at, the step at which the plant changes.")
        if self.switch_to is not None and len(self.switch_to) != self._plant_size:
            raise ValueError(f"switch_to must have the plant's {self._plant_size} taps. Pad one.")
        if self.recording is not None and (self.ar is not None or self.regressors != "delay"):
            raise ValueError("A recording is the input as it stands. Drop ar and regressors.")

    def _derive(self) -> dict[str, Any]:
        derived: dict[str, Any] = {}
        power = self._output_power()
        if not power > 0:
            raise ValueError("The plant or the recording is all zeros, so snr_db has no meaning.")
        derived["noise_std"] = np.sqrt(power) * 10 ** (-self.snr_db / 20)
        if self.ar is not None:
            size = len(self.ar) if self.regressors == "delay" else self._width
            memory.check_taps(size, 32 * size**2)
            lags, derived["ar_gain"] = colour.ar_autocorrelation(self.ar, size)
            derived["colouring"] = colour.colouring(lags)
        return derived

    @property
    def noise_var(self) -> float:
        """The variance of the noise, impulses aside."""
        return float(self._derived["noise_std"]) ** 2

    @property
    def _noise_power(self) -> float:
        """The variance of the noise, impulses included."""
        return self.noise_var * (1 + (self.impulse_rate or 0) * (10 ** (self.impulse_db / 10) - 1))

    @property
    def _plant_size(self) -> int:
        return len(self.plant) if self.plant is not None else self.plant_taps or self.taps

    @property
    def _width(self) -> int:
        return max(self.taps, self._plant_size)

    @property
    def _dtype(self) -> np.dtype:
        arrays = self.plant, self.switch_to, self.ar, self.recording
        dtype = np.result_type(self.dtype or float, 1j if any(map(np.iscomplexobj, arrays)) else 1)
        return jax.dtypes.canonicalize_dtype(dtype)

    def _autocorrelation(self, lags: int) -> np.ndarray:
        """The first column of ``R = E[a* aᵀ]``."""
        if self.recording is not None:
            return colour.sample_autocorrelation(self.recording, lags)
        return colour.ar_autocorrelation(np.zeros(0) if self.ar is None else self.ar, lags)[0]

    def _output_power(self) -> float:
        if self.plant is None:
            return self._autocorrelation(1)[0].real
        return colour.output_power(self.plant, self._autocorrelation(self._plant_size))

    def _has_gaps(self) -> bool:
        return False

    def _floor(self) -> Floor:
        return Floor(self._noise_power, independent=True)

    def _for_steps(self, steps: int) -> Problem:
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

    def draw(self, key: Array, steps: int) -> Trial:
        ready, own = self._for_steps(steps), SystemIdentification  # not a subclass's
        return own._next(ready, own._begin(ready, key, steps, steps), jnp.int32(0), steps)[1]  # type: ignore[arg-type]

    def _begin(self, key: Array, steps: int, padded: int) -> dict[str, Any]:
        words, dtype, older = jax.random.key_data(key), self._dtype, self._width - 1
        order = 0 if self.ar is None else len(self.ar)

        def table(row: int) -> Array:
            return gaussian.normal(words, _START, row, (1, max(self._width, order)), dtype)[0]

        carry = {"key": words, "plant": self._start_plant(self.plant, words, table(0), 0)}
        if self.switch_at is not None:
            negated = self.switch_to is None and self.plant is not None
            second = -self.plant if negated else self.switch_to
            carry["next_plant"] = self._start_plant(second, words, table(1), 1)
        if self.recording is not None:
            places = np.uint32(len(self.recording) - steps - older + 1)
            place = gaussian.words(words, _CHOICES, 2, (1, 1))[0][0, 0] % places
            carry["place"] = place.astype(jnp.int32) + older
            carry["past"] = self._recorded(carry["place"] - older, older)
        elif self.regressors == "delay":
            carry["past"] = table(2)[:older]
            if order:
                recent = matmul(table(3)[:order], self._derived["colouring"])
                carry["recent"], carry["past"] = self._coloured(recent, carry["past"])
        return carry

    def _start_plant(self, given: Any, words: Array, drawn: Array, row: int) -> Array:
        if given is not None:
            return jnp.asarray(given, self._dtype)
        plant = drawn[: self._plant_size]
        if self.nonzero:
            lots = gaussian.words(words, _CHOICES, row, (1, plant.size))[0][0]
            plant = jnp.where(jnp.argsort(jnp.argsort(lots)) < self.nonzero, plant, 0)
        return plant * lax.rsqrt(energy(plant))

    def _recorded(self, start: Array, count: int) -> Array:
        recording = jnp.asarray(self.recording, self._dtype)
        return recording.at[start + jnp.arange(count)].get(mode="clip")

    def _coloured(self, recent: Array, white: Array) -> tuple[Array, Array]:
        def step(recent: Array, innovation: Array) -> tuple[Array, Array]:
            sample = apply(self.ar, recent) + self._derived["ar_gain"] * innovation
            return jnp.concatenate([sample[None], recent[:-1]]), sample

        return lax.scan(step, recent, white)

    def _next(self, carry: dict[str, Any], start: Array, count: int) -> tuple[Any, Trial]:
        carry, key, dtype = dict(carry), carry["key"], self._dtype
        signal, noise = (
            x[:, 0] for x in gaussian.normal_pair(key, _SIGNALS, start, (count, 1), dtype)
        )
        noise = noise * self._derived["noise_std"]
        if self.impulse_rate is not None:
            lots = gaussian.words(key, _IMPULSES, start, (count, 1))[0][:, 0]
            struck = gaussian.uniform(lots, noise.real.dtype) <= self.impulse_rate
            noise = jnp.where(struck, noise * 10 ** (self.impulse_db / 20), noise)

        if self.regressors == "independent":
            source = gaussian.normal(key, _ROWS, start, (count, self._width), dtype)
            if self.ar is not None:  # the product reads each sample many times
                source = once(matmul, once(jnp.copy, source), self._derived["colouring"])
            scan, seen = scan_rows, {"rows": source[:, : self.taps]}
        else:
            if self.recording is not None:
                signal = self._recorded(carry["place"] + start, count)
            elif self.ar is not None:
                carry["recent"], signal = self._coloured(carry["recent"], signal)
            seen = {"input": signal, "past": carry["past"][self._width - self.taps :]}
            segment = jnp.concatenate([carry["past"], signal])
            scan, source, carry["past"] = scan_windows, segment[:, None], segment[count:]  # type: ignore[assignment]
            if self.switch_at is None and self.drift is None:
                output = through(carry["plant"], segment[self._width - self._plant_size :])
                return carry, Trial(output + noise, plant=carry["plant"], noise=noise, **seen)

        def respond(plant: Array, row: Array, item: dict[str, Array]) -> tuple[Array, Any]:
            if "switch" in item:
                plant = jnp.where(item["switch"], carry["next_plant"], plant)
            desired = apply(row[: plant.size], plant) + item["noise"]
            moved = plant + item["drift"] if "drift" in item else plant
            return moved, (desired, plant if len(item) > 1 else None)

        items = {"noise": noise}
        if self.switch_at is not None:
            items["switch"] = start + jnp.arange(count, dtype=jnp.int32) == self.switch_at
        if self.drift is not None:
            walk = gaussian.normal(key, _DRIFT, start, (count, self._plant_size), dtype)
            items["drift"] = walk * jnp.sqrt(self.drift)
        carry["plant"], (desired, path) = scan(respond, carry["plant"], source, items)
        plant = carry["plant"] if path is None else path
        return carry, Trial(desired, plant=plant, noise=noise, **seen)


def _signal(name: str, value: Any) -> np.ndarray | None:
    if value is None:
        return None
    array = np.atleast_1d(np.squeeze(np.asarray(as_array(name, value))))
    if name == "ar" and not array.any():
        return None
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be one non-empty signal, got shape {np.shape(value)}.")
    check_finite(name, array)
    return array.astype(np.result_type(array, float))
