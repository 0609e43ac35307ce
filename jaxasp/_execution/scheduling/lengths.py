"""Keep data of ever new lengths from compiling a program for each.

The first few lengths that a kind of work meets get programs of their own, and so does one that then
comes many times in a row. Any other is padded to one of a few lengths, whose program is told where
to stop.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxasp._core.arrays import EitherArray
from jaxasp._core.unstable import tracing

_FIRST, _MOST = 3, 8  # lengths with programs of their own: at once, and in all
_STEADY = 100  # calls in a row that earn one
_SHORTEST, _COARSE = 256, 2**16  # padded lengths grow fourfold between these, and then twofold
_LARGEST = 2**26  # entries; beyond these the work dwarfs a compilation, and a copy is too dear

Tree = TypeVar("Tree")


@dataclasses.dataclass
class _Seen:
    exact: set[int] = dataclasses.field(default_factory=set)
    last: int = 0
    repeats: int = 0


@functools.lru_cache(256)
def _seen(kind: Any) -> _Seen:
    return _Seen()


def padded_length(kind: Any, entries: int, *series: EitherArray) -> int | None:
    """The length to pad these series to, or None. Each step has so many ``entries`` of data."""
    length, seen = len(series[0]), _seen(kind)
    if length in seen.exact or not length or length * entries > _LARGEST or tracing():
        return None
    if any(getattr(x, "committed", False) for x in series):  # a padded copy would lose its place
        return None
    seen.last, seen.repeats = length, 1 + seen.repeats * (length == seen.last)
    if len(seen.exact) < (_MOST if seen.repeats >= _STEADY else _FIRST):
        seen.exact.add(length)
        return None
    room = _SHORTEST
    while room < length:
        room *= 4 if room < _COARSE else 2
    return room


def pad(series: EitherArray, length: int) -> np.ndarray:
    """On the host, since any operation of JAX's would compile for each length."""
    padded = np.zeros((length, *series.shape[1:]), series.dtype)
    padded[: len(series)] = series
    return padded


def cut(tree: Tree, length: int) -> Tree:
    """The start of each series, as a JAX array in the same place."""

    def start(x: Array) -> Array:
        return jax.device_put(np.asarray(x)[:length].copy(), x.sharding if x.committed else None)

    return jax.tree.map(start, tree)
