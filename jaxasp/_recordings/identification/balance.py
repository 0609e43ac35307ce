"""Bring inputs to one level for a fit, so that their units do not matter, and undo that after."""

import jax.numpy as jnp
import numpy as np

from jaxasp._filters.catalogue import parts_of
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.wrapper import Wrapper
from jaxasp._filters.kernel.dictionary import KernelFilter
from jaxasp._filters.structures.feedback import FedBack
from jaxasp._recordings import specs
from jaxasp._recordings.chosen_filter import ChosenFilter
from jaxasp._recordings.reporter import Reporter

_ALIKE = 2.0  # empirical: inputs within this ratio of levels learn at much the same speed


def balance(chosen: ChosenFilter, u: np.ndarray, reporter: Reporter) -> np.ndarray:
    """A factor for each input that brings it to the level of the loudest.

    Inputs that are alike stay as they are, and so do all if a setting may depend on their units.
    """
    levels = np.hypot.reduce(np.abs(u), axis=0)
    factors = levels.max(initial=0) / np.where(levels > 0, levels, np.inf)
    if factors.max() <= _ALIKE:
        return np.ones(len(levels))
    if not isinstance(chosen.algorithm, str):
        remedy = "Give the algorithm by name"
    elif specs.is_unit_free(chosen.algorithm, chosen.shortcuts):
        return np.where(levels > 0, factors, 1)
    else:
        remedy = "Leave those settings out"
    reporter.warn(
        f"the inputs differ in level by {factors.max():.3g} times, and your settings are in their "
        f"units, so the faint ones may be fitted badly. {remedy}."
    )
    return np.ones(len(levels))


def unbalanced(
    algorithm: Filter, weights: np.ndarray, factors: np.ndarray, taps: int
) -> np.ndarray:
    """The weights for the inputs as they were before ``balance``."""
    if (factors == 1).all():  # so a user's own filter may lay its weights out in any way
        return weights
    return weights * _by_weight(algorithm, np.tile(factors, taps)).reshape(weights.shape)


def _by_weight(algorithm: Filter, row: np.ndarray) -> np.ndarray:
    """The factor on what each weight multiplies, from those on the entries of a row."""
    if isinstance(algorithm, KernelFilter):
        return np.ones(algorithm.capacity)
    if isinstance(algorithm, FedBack):
        row = np.append(row, np.ones(algorithm.fed_back()))
    elif isinstance(algorithm, Wrapper):
        row = np.asarray(algorithm.expand(jnp.asarray(row)) / algorithm.expand(jnp.ones(len(row))))
    return max(
        (_by_weight(part, row) for part in parts_of(algorithm).values()), key=len, default=row
    )
