"""The noise that a problem adds to a signal."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core import gaussian
from jaxasp._core.checks import check_choice
from jaxasp._core.pytree import Pytree, cast, static, vector
from jaxasp._studies.problems import colour, random_streams, samples
from jaxasp._studies.problems.arguments import Numbers, check_scalar, derived, optional_signal
from jaxasp._studies.problems.process import Process, ProcessState

_START, _SAMPLES, _BURSTS = 0, 2, 4  # streams of the noise's own key
_BEFORE = 2**30  # a row that no step reaches
_BURST_DB = 30.0


class NoiseState(Pytree):
    key: Array  # its words
    colour: ProcessState
    is_loud: Array | None
    dtype: np.dtype = static()


class Noise(Pytree):
    """The noise of a problem. By default it is white and Gaussian.

    Args:
        distribution: ``"gaussian"``, ``"uniform"``, ``"binary"``, ``"laplacian"``, ``"student-t"``
            or ``"stable"``, which is symmetric. A complex sample has two independent parts.
        variance: The level, in place of the problem's ``snr_db``. For Student's t with no variance,
            it is the square of the scale. Stable noise gets the scale that would give this variance
            at ``alpha=2``.
        dof: The degrees of freedom of Student's t.
        alpha: The exponent of stable noise, up to 2, where it is Gaussian.
        dispersion: In place of ``variance``, the γ of stable noise's ``E exp(jtv) = exp(−γ|t|^α)``.
        ar: The autoregressive coefficients of its colour, as for an ``Input``. With colour, the
            distribution is that of its innovations.
        ma: The moving-average coefficients of its colour.
        burst_rate: The chance at each quiet step that a burst starts, as of double talk. The level
            or ``snr_db`` is for the quiet steps.
        burst_length: The mean steps of a burst, which is as likely to end at any of them.
        burst_db: How much more power a burst has; by default 30.

    >>> asp.SystemIdentification(4, noise=asp.Noise("uniform", variance=0.25)).noise_var
    0.25
    """

    distribution: str = static(default="gaussian")
    _: dataclasses.KW_ONLY
    variance: float | None = None
    dof: float | None = None
    alpha: float | None = None
    dispersion: float | None = None
    ar: Numbers = vector(default=None, kw_only=True)
    ma: Numbers = vector(default=None, kw_only=True)
    burst_rate: float | None = None
    burst_length: float | None = None
    burst_db: float | None = None
    _process: Process = derived()
    _level: float | None = derived()  # the factor on its samples, if it states one

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, samples.DISTRIBUTIONS)
        for name, owner in {"dof": "student-t", "alpha": "stable", "dispersion": "stable"}.items():
            if (value := getattr(self, name)) is not None:
                check_scalar(name, value, above=0, **({"at_most": 2} if name == "alpha" else {}))
                if owner != self.distribution:
                    raise ValueError(f"{name} is for {owner} noise, not {self.distribution}.")
            elif owner == self.distribution and name != "dispersion":
                raise TypeError(f"{owner} noise needs {name}: asp.Noise({owner!r}, {name}=1.5).")
        if self.variance is not None:
            check_scalar("variance", self.variance, at_least=0)
            if self.dispersion is not None:
                raise ValueError("variance and dispersion both set the level. Give one.")
            self._set(_level=np.sqrt(self.variance))
        elif self.dispersion is not None and self.alpha is not None:
            self._set(_level=2**0.5 * self.dispersion ** (1 / self.alpha))
        self._check_bursts()
        ar, ma = optional_signal("ar", self.ar), optional_signal("ma", self.ma)
        self._set(ar=ar, ma=ma, _process=Process.of(ar, ma))

    def _check_bursts(self) -> None:
        if self.burst_rate is None and self.burst_length is None and self.burst_db is None:
            return
        if self.burst_rate is None or self.burst_length is None:
            raise TypeError("Bursts need both settings, as in burst_rate=1e-3, burst_length=200.")
        check_scalar("burst_rate", self.burst_rate, at_least=0, at_most=1)
        check_scalar("burst_length", self.burst_length, at_least=1)
        self._set(burst_db=_BURST_DB if self.burst_db is None else self.burst_db)
        check_scalar("burst_db", self.burst_db or 0)

    def begin_trial(self, key: Array, dtype: DTypeLike = float) -> NoiseState:
        """The state from which ``draw_chunk`` starts, for a problem of your own.

        An ``Input`` may be given the same key, but another ``Noise`` needs a different one.
        """
        return self._begin(jax.random.key_data(key), self._dtype(dtype))

    def draw_chunk(self, state: NoiseState, start: Array, count: int) -> tuple[NoiseState, Array]:
        """The next state, and the ``count`` samples from step ``start``.

        Unless it states its level, their variance between bursts is 1.
        """
        self = cast(self, state.dtype)
        state, unit = self._next(state, start, count)
        return state, unit if self._level is None else unit * self._level

    # What it is like.

    def _dtype(self, least: DTypeLike) -> np.dtype:
        is_complex = np.iscomplexobj(self.ar) or np.iscomplexobj(self.ma)
        return jax.dtypes.canonicalize_dtype(np.result_type(least, 1j if is_complex else 1.0))

    def _deviation(self, signal_power: float, snr_db: float) -> float:
        """The factor on its samples."""
        if self._level is None:
            return np.sqrt(signal_power) * 10 ** (-snr_db / 20)
        if snr_db != 30:
            raise ValueError(f"snr_db={snr_db:g} has no effect, as the noise states its level.")
        return self._level

    def _stated_level(self, problem: str) -> float:
        if self._level is None:
            raise ValueError(f"The noise of {problem} must state its level: give its variance.")
        return self._level

    @property
    def _loud_share(self) -> float:
        """Of the steps, in the long run."""
        odds = 0.0 if self.burst_rate is None else self.burst_rate * self._length
        return odds / (1 + odds)

    @property
    def _length(self) -> float:
        return 1.0 if self.burst_length is None else self.burst_length

    @property
    def _loudness(self) -> float:
        """The factor on a burst's samples."""
        return 1.0 if self.burst_db is None else 10 ** (self.burst_db / 20)

    def _autocorrelation(self, lags: int) -> np.ndarray:
        """At a level of 1, bursts included. If it has no variance, it is taken as Gaussian."""
        share, rise = self._loud_share, self._loudness - 1
        lasting = (1 - (self.burst_rate or 0) - 1 / self._length) ** np.arange(lags)
        envelope = (1 + share * rise) ** 2 + share * (1 - share) * rise**2 * lasting
        return envelope * colour.autocorrelation(self.ar, self.ma, lags)

    @property
    def _mean_gain(self) -> float:
        """Of its power, by the bursts."""
        return 1 + self._loud_share * (self._loudness**2 - 1)

    def _power(self, deviation: float) -> float:
        """Its mean square, bursts included."""
        return deviation**2 * self._mean_gain if self._has_variance else np.inf

    @property
    def _has_variance(self) -> bool:
        return (self.dof is None or self.dof > 2) and (self.alpha is None or self.alpha == 2)

    @property
    def _is_white(self) -> bool:
        return self.ar is None and self.ma is None

    @property
    def _is_plain(self) -> bool:
        """Whether a problem draws it in its own way, as when it is given no ``Noise``."""
        return self.distribution == "gaussian" and self._is_white and self.burst_rate is None

    # How it is drawn, at a level of 1. Keys are words.

    def _begin(self, key: Array, dtype: np.dtype) -> NoiseState:
        self, key = cast(self, dtype), gaussian.subkey(key, random_streams.NOISE)
        process = self._process
        normals = gaussian.table(key, _START, _BEFORE, (1, process.order + 1), dtype)[0]
        state = process.begin(normals, self._white(key, _START, 0, process.lead + 1, dtype))[0]
        if self.burst_rate is None:
            return NoiseState(key, state, None, dtype)
        return NoiseState(key, state, _lots(key, _BEFORE, 1, dtype)[0] <= self._loud_share, dtype)

    def _next(self, state: NoiseState, start: ArrayLike, count: int) -> tuple[NoiseState, Array]:
        white = self._white(state.key, _SAMPLES, start, count, state.dtype)
        own, noise = self._process.next(state.colour, white)
        if (rate := self.burst_rate) is None:
            return state.replace(colour=own), noise

        def step(is_loud: Array, lot: Array) -> tuple[Array, Array]:
            return jnp.where(is_loud, lot * self._length > 1, lot <= rate), is_loud

        lots = _lots(state.key, start, count, state.dtype)
        is_loud, loud = lax.scan(step, jnp.asarray(state.is_loud), lots)
        noise = jnp.where(loud, noise * self._loudness, noise)
        return state.replace(colour=own, is_loud=is_loud), noise

    def _whole(self, key: Array, dtype: np.dtype, count: int) -> Array:
        """So many samples from step 0, for a key that is whole."""
        return self._next(self.begin_trial(key, dtype), 0, count)[1]

    def _at_its_level(self, key: Array, dtype: np.dtype, count: int) -> Array:
        return self.draw_chunk(self.begin_trial(key, dtype), jnp.int32(0), count)[1]

    def _white(
        self, key: Array, stream: int, start: ArrayLike, count: int, dtype: np.dtype
    ) -> Array:
        shaping = self.alpha if self.dof is None else self.dof
        table = samples.white(self.distribution, shaping, key, stream, start, (count, 1), dtype)
        return table[:, 0]


def _lots(key: Array, start: ArrayLike, count: int, dtype: np.dtype) -> Array:
    return samples.lots(key, _BURSTS, start, count, dtype)
