"""Constellations of unit power, and the choice of a point from one."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_choice


def _square(side: int) -> list[complex]:
    return [complex(*pair) for pair in itertools.product(range(1 - side, side, 2), repeat=2)]


# A study's draws depend on the order of the points.
_CONSTELLATIONS: dict[str, Sequence[complex] | np.ndarray] = {
    "bpsk": (-1, 1),
    "4-pam": (-3, -1, 1, 3),
    "qpsk": (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j),
    "8-psk": np.exp(0.25j * np.pi * np.arange(8)),
    "16-qam": _square(4),
    "64-qam": _square(8),
}


def constellation(name: str) -> np.ndarray:
    check_choice("symbols", name, _CONSTELLATIONS)
    points = np.array(_CONSTELLATIONS[name])
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def nearest(points: Array, value: Array) -> Array:
    """The first of the points that are nearest, by comparisons, which vectorise."""
    distances, index = power(points - value), jnp.arange(len(points), dtype=jnp.int32)
    first = jnp.where(distances <= distances.min(), index, len(points)).min()
    return jnp.where(index == first, points, 0).sum()
