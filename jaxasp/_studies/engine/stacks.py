"""Stack filters of one kind, so that on an accelerator a grid's points share their launches."""

import collections
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxasp._filters.contract.base import Filter


class Stack(NamedTuple):
    algorithm: Filter  # if it stands for several, each of its arrays leads with an axis of them
    places: Sequence[int]  # of those, among the study's filters

    @property
    def points(self) -> int | None:
        return len(self.places) if len(self.places) > 1 else None


def alike(filters: Sequence[Filter], together: bool) -> list[list[int]]:
    """The places of the filters that differ only in their numbers; or else of each by itself."""
    if not together:
        return [[place] for place in range(len(filters))]
    found: dict[Hashable, list[int]] = collections.defaultdict(list)
    for place, algorithm in enumerate(filters):
        leaves, structure = jax.tree.flatten(algorithm)
        found[structure, *map(jax.typeof, leaves)].append(place)
    return list(found.values())


def stacked(filters: Sequence[Filter], places: Sequence[int]) -> Stack:
    def joined(*leaves: ArrayLike) -> ArrayLike:  # JAX keeps keys, and a Python number's weak type
        return (np if isinstance(leaves[0], np.ndarray | np.generic) else jnp).stack(leaves)

    first, *others = (filters[place] for place in places)
    return Stack(jax.tree.map(joined, first, *others) if others else first, places)
