"""``cost``: the arithmetic and the memory that a filter needs for one sample."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxasp._core import operations
from jaxasp._core.checks import check_instance
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import cast
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.outputs import for_outputs
from jaxasp._filters.contract.settings import check_single
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import first_state, zeros_for_a_step
from jaxasp._filters.drivers import loops


@dataclasses.dataclass(frozen=True)
class Cost:
    """Operations on real numbers for each sample. A block's work is spread over its samples.

    Attributes:
        multiplications: A complex product is four, and two additions.
        additions: With subtractions.
        divisions: Many by one number are one, and as many multiplications.
        memory: The real numbers that pass from one step to the next, with the delay line.
        functions: The calls of each other function, such as ``sqrt``.
        uncounted: In words, the work that is in none of these figures.
    """

    multiplications: float
    additions: float
    divisions: float
    memory: int
    functions: Mapping[str, float]
    uncounted: tuple[str, ...]


@lenient
def cost(
    algorithm: Filter, taps: int, *, channels: int = 1, outputs: int = 1, dtype: DTypeLike = float
) -> Cost:
    """Count the arithmetic of one sample, from the trace of any filter's code.

    Scalar factors are collected before they meet a vector. What follows from the settings alone is
    free, and so are comparisons and copies. An FFT of ``N`` real points takes ``N log₂ N``
    multiplications and 1.5 times as many additions, and a complex one twice that. Of a ``cond``,
    the dearer branch counts. This is the cost of the code, with its safeguards, which may exceed a
    textbook's.

    Args:
        algorithm: The filter.
        taps: Its length, for each channel.
        channels: The number of input signals.
        outputs: The number of desired signals.
        dtype: That of the signals: ``float`` or ``complex``. A complex product counts as four
            multiplications and two additions.

    >>> [asp.cost(asp.LMS(), taps).multiplications for taps in (100, 1000)]
    [201, 2001]
    """
    check_instance("algorithm", algorithm, Filter, "asp.NLMS()")
    check_single(algorithm)
    return of_a_sample(algorithm, Setup(taps, channels, dtype=dtype, outputs=outputs))


def of_a_sample(algorithm: Filter, setup: Setup) -> Cost:
    whole = for_outputs(cast(algorithm, setup.dtype), setup, "none")
    state, block = jax.eval_shape(lambda: first_state(whole, setup)), block_length(whole)

    def step(state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        return loops.one_step(whole, gaps=bool(block))(state, row, desired)

    tally = operations.count(jax.make_jaxpr(step)(state, *zeros_for_a_step(whole, setup)))
    each = {name: _tidy(count / (block or 1)) for name, count in tally.counts.items() if count}
    line = (setup.taps + (block or 1) - 1) * setup.channels + (block or 0) * setup.outputs
    kept = [*jax.tree.leaves(state), jax.ShapeDtypeStruct((line,), setup.dtype)]
    memory = sum(x.size * (1 + jnp.issubdtype(x.dtype, jnp.complexfloating)) for x in kept)
    products, sums, quotients = (each.pop(name, 0) for name in operations.ARITHMETIC)
    return Cost(products, sums, quotients, memory, each, tuple(tally.uncounted))


def _tidy(count: float) -> float:
    return int(count) if count == int(count) else count
