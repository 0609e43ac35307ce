"""A sum that goes on growing when its terms fall below its rounding."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class RunningSum(NamedTuple):
    """Kahan's sum. In float32 a plain one is biased after a million terms, and then stalls."""

    total: Array
    lost: Array  # what rounding has kept out of the total

    @classmethod
    def of(cls, total: Array) -> "RunningSum":
        return cls(total, jnp.zeros_like(total))

    def plus(self, term: Array) -> "RunningSum":
        owed = term + self.lost
        total = self.total + owed
        return RunningSum(total, owed - (total - self.total))

    def from_version_1(self, stored: Iterator[Array]) -> "RunningSum":
        """That had the total alone."""
        total = next(stored)
        return RunningSum(total, 0 * total)
