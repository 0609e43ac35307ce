"""A sum that goes on growing when its terms fall below its rounding."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array


class RunningSum(NamedTuple):
    """Kahan's sum. In float32 a plain one is biased after a million terms, and then stalls."""

    total: Array
    lost: Array  # what rounding has kept out of the total

    @classmethod
    def of(cls, total: Array) -> Self:
        return cls(total, jnp.zeros_like(total))

    def plus(self, term: Array) -> Self:
        owed = term + self.lost
        total = self.total + owed
        return self._replace(total=total, lost=owed - (total - self.total))

    def from_version(self, version: int, stored: Iterator[Array]) -> Self:
        """Version 1 had the total alone."""
        total = next(stored)
        return self._replace(total=total, lost=0 * total if version == 1 else next(stored))
