"""The input of a problem: its distribution, its colour and its channels."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core import gaussian
from jaxasp._core.arrays import power as power_of
from jaxasp._core.checks import check_choice, check_size
from jaxasp._core.pytree import Pytree, cast, static, vector
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems import colour, random_streams as streams, samples
from jaxasp._studies.problems.arguments import Numbers, check_scalar, derived, optional_signal
from jaxasp._studies.problems.process import Process, ProcessState


class _Room(NamedTuple):
    """Where one source becomes several channels."""

    paths: Array  # (length, channels)
    earlier: Array  # the source's last samples


class InputState(Pytree):
    key: Array  # its words
    sources: list[ProcessState]
    room: _Room | None
    dtype: np.dtype = static()


class Input(Pytree):
    """The input of a problem. By default it is white and Gaussian, of unit power.

    Args:
        distribution: ``"gaussian"``, ``"uniform"``, ``"binary"`` or ``"laplacian"``. With colour,
            it is that of the innovations ``v``. A complex sample has two independent parts.
        power: The mean square of each channel; by default 1.
        ar: The autoregressive coefficients of
            ``u[k] = ar[0] u[k−1] + … + ma[0] v[k] + ma[1] v[k−1] + …``, which is then scaled to its
            power.
        ma: The moving-average coefficients of that recursion; by default ``[1]``.
        channels: The number of signals, which are independent unless they have one source. The
            plant and the filters have ``(taps, channels)`` weights; a ``Trial`` has them flat.
        noncircularity: ``E v² / E|v|²``, from 0 to 1. It makes the problem complex.
        noise_var: The variance of white Gaussian noise that the filter's input has, and the
            plant's has not.
        starts_empty: The delay line holds zeros at step 0, for the plant too.
        source_paths: The channels are one source, heard through these ``(length, channels)``
            impulse responses, as in stereo echo. They are scaled together, to a mean of ``power``.
        source_taps: In place of ``source_paths``, each trial draws paths of this length, Gaussian
            and of unit norm. Give ``channels`` too.
        rectifier: Adds this share of each even channel's positive half to it, and of each odd one's
            negative half, so that they are less alike. Neither ``power`` nor the problem's
            ``snr_db`` counts what it adds.

    >>> problem = asp.SystemIdentification(3, input=asp.Input("binary", power=4, channels=2))
    >>> trial = asp.replay(problem, 0, steps=50)
    >>> trial.input.shape, np.unique(trial.input).tolist()
    ((50, 2), [-2.0, 2.0])
    """

    distribution: str = static(default="gaussian")
    _: dataclasses.KW_ONLY
    power: float | None = None
    ar: Numbers = vector(default=None, kw_only=True)
    ma: Numbers = vector(default=None, kw_only=True)
    channels: int = static(default=1, kw_only=True)
    noncircularity: float | None = None
    noise_var: float | None = None
    starts_empty: bool = static(default=False, kw_only=True)
    source_paths: Numbers = vector(default=None, kw_only=True)
    source_taps: int | None = static(default=None, kw_only=True)
    rectifier: float | None = None
    _process: Process = derived()
    _paths: np.ndarray | None = derived()  # scaled

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, samples.DISTRIBUTIONS[:4])
        check_size("channels", self.channels)
        bounds = {
            "power": {"above": 0},
            "noise_var": {"at_least": 0},
            "noncircularity": {"at_least": 0, "at_most": 1},
            "rectifier": {"at_least": 0},
        }
        for name, limits in bounds.items():
            if getattr(self, name) is not None:
                check_scalar(name, getattr(self, name), **limits)
        self._set(ar=optional_signal("ar", self.ar), ma=optional_signal("ma", self.ma))
        self._set(_process=Process.of(self.ar, self.ma))
        if self.source_paths is not None:
            self._take_paths()
        elif self.source_taps is not None:
            check_size("source_taps", self.source_taps)
            if self.channels == 1:
                raise ValueError("source_taps makes several channels of one source. Give channels.")

    def _take_paths(self) -> None:
        paths = optional_signal("source_paths", self.source_paths, channels=True)
        if self.source_taps is not None:
            raise ValueError("source_taps describes random paths. Drop it or source_paths.")
        if paths.ndim != 2 or paths.shape[1] < 2 or self.channels not in (1, paths.shape[1]):
            count = self.channels if self.channels > 1 else "2 or more"
            raise ValueError(f"source_paths must be (length, {count}), got shape {paths.shape}.")
        if not paths.any():
            raise ValueError("source_paths must have a nonzero coefficient.")
        lags = colour.autocorrelation(self.ar, self.ma, len(paths))
        gain = np.mean([colour.output_power(path, lags) for path in paths.T])
        self._set(source_paths=paths, channels=paths.shape[1], _paths=paths / np.sqrt(gain))

    def begin_trial(self, key: Array, dtype: DTypeLike = float) -> InputState:
        """The state from which ``draw_chunk`` starts, for a problem of your own.

        Give each ``Input`` of a problem a different key.
        """
        return self._begin(jax.random.key_data(key), self._dtype(dtype), 0)[0]

    def draw_chunk(self, state: InputState, start: Array, count: int) -> tuple[InputState, Array]:
        """The next state, and the ``count`` samples from step ``start``.

        ``noise_var`` and ``starts_empty`` are left for the problem to apply.
        """
        normals = gaussian.normal_pair(state.key, streams.SIGNALS, start, (count, 1), state.dtype)
        return cast(self, state.dtype)._next(state, normals[0], start)

    # What it is like.

    def _dtype(self, least: DTypeLike) -> np.dtype:
        arrays = self.ar, self.ma, self.source_paths
        is_complex = any(map(np.iscomplexobj, arrays)) or self.noncircularity is not None
        return jax.dtypes.canonicalize_dtype(np.result_type(least, 1j if is_complex else 1.0))

    @property
    def _is_white(self) -> bool:
        return self.ar is None and self.ma is None

    def _autocorrelation(self, lags: int) -> np.ndarray:
        """Of one source, before any ``noise_var``."""
        return (self.power or 1) * colour.autocorrelation(self.ar, self.ma, lags)

    def _output_power(self, responses: np.ndarray) -> float:
        """Through ``(length, channels)`` impulse responses, and summed."""
        if self._paths is not None:
            responses = np.sum([*map(np.convolve, responses.T, self._paths.T)], axis=0)[:, None]
        lags = self._autocorrelation(len(responses))
        return sum(colour.output_power(response, lags) for response in responses.T)

    def _refuse(self, problem: str, *names: str) -> None:
        """Raise if it has channels, or any of these settings."""
        for name in ("channels", *names):
            if getattr(self, name) != self.__dataclass_fields__[name].default:  # type: ignore[attr-defined]
                raise ValueError(f"An Input's {name} has no meaning in {problem}. Drop it.")

    # How it is drawn. Keys are words.

    def _begin(self, key: Array, dtype: np.dtype, past: int) -> tuple[InputState, Array]:
        """The state at step 0, and so many samples from before it."""
        self = cast(self, dtype)
        if self.rectifier is not None and dtype.kind == "c":
            raise TypeError("A rectifier needs a real input, but this problem is complex.")
        paths = self._drawn_paths(key, dtype)
        lead = 0 if paths is None else len(paths) - 1
        starts = [self._begin_source(own, dtype, past + lead) for own in self._keys(key)]
        sources = [signal for _, signal in starts]
        room = None if paths is None else _Room(paths, sources[0][:lead])
        room, signal = self._as_channels(room, [x[lead:] for x in sources])
        return InputState(key, [state for state, _ in starts], room, dtype), signal

    def _begin_source(self, key: Array, dtype: np.dtype, past: int) -> tuple[ProcessState, Array]:
        # A row's draws depend on its length, so these must stay as they are.
        count, least = past + self._process.lead, max(past + 1, self._process.order)
        white = self._white(key, streams.START, streams.PAST, (1, max(least, count)), dtype)
        normals = gaussian.table(key, streams.START, streams.RECENT, (1, least), dtype)
        return self._process.begin(self._shaped(normals)[0], white[0, :count])

    def _drawn_paths(self, key: Array, dtype: np.dtype) -> Array | None:
        if self.source_taps is None:
            return None if self._paths is None else jnp.asarray(self._paths, dtype)
        own = gaussian.subkey(key, streams.SOURCE_PATHS)
        paths = gaussian.table(own, 0, 0, (self.source_taps, self.channels), dtype)
        return paths / jnp.sqrt(power_of(paths).sum(axis=0))

    def _next(self, state: InputState, normals: Array, start: Array) -> tuple[InputState, Array]:
        """``normals`` serve for the first source, since they come in pairs with the noise's."""
        results = []
        for i, (key, own) in enumerate(zip(self._keys(state.key), state.sources, strict=True)):
            if i == 0 and self.distribution == "gaussian":
                white = self._shaped(normals)
            else:
                white = self._white(key, streams.ROWS, start, (len(normals), 1), state.dtype)
            results.append(self._process.next(own, white[:, 0]))
        room, signal = self._as_channels(state.room, [x for _, x in results])
        return state.replace(sources=[own for own, _ in results], room=room), signal

    def _as_channels(self, room: _Room | None, signals: list[Array]) -> tuple[_Room | None, Array]:
        if room is not None:
            segment = jnp.concatenate([room.earlier, signals[0]])
            heard = (convolve(x, segment) if len(signals[0]) else signals[0] for x in room.paths.T)
            room, signals = _Room(room.paths, segment[len(signals[0]) :]), [*heard]
        if self.rectifier is not None:
            halves = (jnp.maximum, jnp.minimum)
            signals = [x + self.rectifier * halves[i % 2](x, 0) for i, x in enumerate(signals)]
        return room, jnp.stack(signals, axis=1) if len(signals) > 1 else signals[0]

    def _whole(self, key: Array, dtype: np.dtype, past: int, steps: int) -> tuple[Array, Array]:
        """From a whole key, ``past + steps`` samples: as they are, and as the filter sees them."""
        signal = self.draw_chunk(self.begin_trial(key, dtype), jnp.int32(0), past + steps)[1]
        seen = self._as_seen(signal, jax.random.key_data(key), streams.INPUT_NOISE, 0)
        is_there = (jnp.arange(past + steps) >= past) | (not self.starts_empty)
        return jnp.where(is_there, signal, 0), jnp.where(is_there, seen, 0)

    def _keys(self, key: Array) -> list[Array]:
        """One for each source."""
        has_one = self.source_taps is not None or self._paths is not None
        return [key, *(gaussian.subkey(key, i) for i in range(1, 1 if has_one else self.channels))]

    def _white(
        self, key: Array, stream: int, start: ArrayLike, shape: tuple[int, int], dtype: np.dtype
    ) -> Array:
        unit = samples.white(self.distribution, None, key, stream, start, shape, dtype)
        return self._shaped(unit)

    def _shaped(self, unit: Array) -> Array:
        """Circular samples of unit power, with this power and noncircularity."""
        if (share := self.noncircularity) is not None:
            unit = jnp.sqrt(1 + share) * unit.real + 1j * jnp.sqrt(1 - share) * unit.imag
        return unit if self.power is None else unit * jnp.sqrt(self.power)

    def _as_seen(self, clean: Array, key: Array, stream: int, start: ArrayLike) -> Array:
        if self.noise_var is None or not clean.size:
            return clean
        shape = len(clean), clean.size // len(clean)
        noise = gaussian.table(key, stream, start, shape, clean.dtype).reshape(clean.shape)
        return clean + jnp.sqrt(self.noise_var) * noise
