"""Find the parts of a filter's state that only count steps, and so are the same in every trial.

With one copy for all trials, a branch on such a count stays a branch, and a slice at it a slice.
"""

import jax
import numpy as np

from jaxasp._core import jaxprs
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import zeros_for_a_step
from jaxasp._filters.drivers import loops
from jaxasp._studies.engine.filtering import for_all_outputs


def find(algorithm: Filter, states: FilterState, setup: Setup, gaps: bool) -> set[int]:
    """The places of the integers and flags that no trial's data reaches, in a batch's states."""
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:-1], x.dtype), states)
    leaves = jax.tree.leaves(state)
    found = {i for i, x in enumerate(leaves) if not x.shape and x.dtype in (np.int32, np.bool_)}
    if found:
        algorithm = for_all_outputs(algorithm, setup, gaps)
        step = jax.make_jaxpr(loops.one_step(algorithm, gaps or bool(block_length(algorithm))))
        traced = step(state, *zeros_for_a_step(algorithm, setup))
    while found:
        reached = jaxprs.reached(traced, [i not in found for i in range(len(traced.in_avals))])
        if not any(reached[i] for i in found):
            break
        found = {i for i in found if not reached[i]}
    return found
