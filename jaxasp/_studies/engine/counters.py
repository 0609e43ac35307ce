"""Keep one copy, for all lanes, of the parts of a state that only count steps.

A branch on such a count then stays a branch, and a slice at it a slice.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxasp._core import jaxprs
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import zeros_for_a_step
from jaxasp._filters.drivers import loops
from jaxasp._studies.problems.base import Trial


def find(algorithm: Filter, state: FilterState, setup: Setup, gaps: bool) -> set[int]:
    """The places of the integers and flags in a state that no trial's data reaches."""
    leaves = jax.tree.leaves(state)
    found = {i for i, x in enumerate(leaves) if not x.shape and x.dtype in (np.int32, np.bool_)}
    if found:
        step = jax.make_jaxpr(loops.one_step(algorithm, gaps or bool(block_length(algorithm))))
        traced = step(state, *zeros_for_a_step(algorithm, setup))
    while found:
        reached = jaxprs.reached(traced, [i not in found for i in range(len(traced.in_avals))])
        if not any(reached[i] for i in found):
            break
        found = {i for i in found if not reached[i]}
    return found


def sharing(
    together: Callable[..., Any], one: Any, counters: set[int], state: FilterState, trial: Trial
) -> Any:
    """``together(one, state, trial)``, with the ``counters`` of the first lane in all."""
    leaves, structure = jax.tree.flatten(state)
    shared = {i: leaves[i][0] for i in counters}

    def counting(own: FilterState, trial: Trial) -> Any:
        merged = dict(enumerate(jax.tree.leaves(own))) | shared
        return one(jax.tree.unflatten(structure, merged.values()), trial)

    return together(counting, state, trial)
