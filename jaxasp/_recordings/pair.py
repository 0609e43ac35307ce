"""An input and a desired signal in one form, whether they come from files or from arrays."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxasp._core.arrays import as_floats
from jaxasp._core.checks import check_finite, check_one_number
from jaxasp._core.pytree import is_concrete
from jaxasp._files.reading.recording import Source, in_memory
from jaxasp._recordings.reporter import Words

_LOWEST_AUDIO_RATE = 4000
# From one step of 16 bits to the integers of 24. Far outside these, float32's squares lose range.
_FAINTEST, _LOUDEST = 2.0**-15, 2.0**24


class Pair(NamedTuple):
    inputs: Source  # at the desired signal's rate
    desired: Source
    input_names: list[str]
    desired_names: list[str]
    rate: float | None
    audio_format: str | None  # of the desired signal, by libsndfile's name
    may_be_sound: bool = True  # a scope's or a radio's rate, taken from its file, sets no default

    @property
    def guiding_rate(self) -> float | None:
        """The rate that defaults follow."""
        return self.rate if self.may_be_sound else None

    @property
    def audio_rate(self) -> float:
        """The rate, or 0 if that is unknown or too low for sound."""
        rate = self.guiding_rate or 0
        return rate if rate >= _LOWEST_AUDIO_RATE else 0

    @property
    def is_complex(self) -> bool:
        return any(np.iscomplexobj(source.read(0, 1)) for source in (self.inputs, self.desired))


def from_arrays(inputs: ArrayLike, desired: ArrayLike, rate: float | None, words: Words) -> Pair:
    """Check a user's arrays, and hold them in float64 or complex128 as a file's samples are."""
    if rate is not None:
        check_one_number("rate", rate, above=0)
        rate = np.asarray(rate).item()
    u, d = _samples(words.input, inputs), _samples(words.desired, desired, missing=True)
    _check_upright(words.desired, d)
    if len(u) != len(d):
        _check_upright(words.input, u)
    names = _names(words.input, inputs, u), _names(words.desired, desired, d)
    u, d = u.reshape(len(u), -1), d.reshape(len(d), -1)
    pair = Pair(in_memory(u), in_memory(d), *names, rate, None)
    # Samples that were read from an audio file must give the numbers that the file gives.
    is_audio = pair.audio_rate and _fits_audio_file(u) and _fits_audio_file(d)
    return pair._replace(audio_format="FLOAT") if is_audio else pair


def _samples(name: str, value: ArrayLike, missing: bool = False) -> np.ndarray:
    if value is None:
        raise TypeError(f"{name} must be an array, got None.")
    if isinstance(value, str):
        raise TypeError(f"{name} must be an array, got {value!r}. asp.read_signals reads a file.")
    with jax.enable_x64(True):
        (array,) = as_floats(**{name: value})
    if not is_concrete(array):
        raise TypeError(f"{name} is traced, but its values are needed. Under jit, use asp.adapt.")
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"{name} must have shape (T,) or (T, channels), and some samples, got {array.shape}."
        )
    check_finite(name, array, missing=missing)
    return np.ascontiguousarray(array, complex if np.iscomplexobj(array) else float)


def _check_upright(name: str, samples: np.ndarray) -> None:
    """Lengths may differ, so nothing else would catch a signal that has a row for each channel."""
    if samples.ndim == 2 and samples.shape[1] > len(samples):
        raise ValueError(
            f"{name} has shape {samples.shape}, which is more channels than samples. Transpose it."
        )


def _names(name: str, value: ArrayLike, samples: np.ndarray) -> list[str]:
    """Those of a pandas object, or else how each channel is written in Python."""
    if samples.ndim == 1:
        own = getattr(value, "name", None)
        return [name if own is None else str(own)]
    written = [f"{name}[:, {i}]" for i in range(samples.shape[1])]
    return [str(column) for column in getattr(value, "columns", written)]


def _fits_audio_file(samples: np.ndarray) -> bool:
    """Whether they have a level that audio has, and float32 holds them exactly, as it does PCM."""
    present = np.nan_to_num(samples)
    if np.iscomplexobj(samples) or not _FAINTEST <= np.abs(present).max() <= _LOUDEST:
        return False
    return np.array_equal(present.astype(np.float32), present)
