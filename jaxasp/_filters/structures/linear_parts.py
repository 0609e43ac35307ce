"""For structures that work out their own rows, and hand them to filters that learn from them."""

from jax import Array

from jaxasp._core.checks import check_instance
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.setup import needs_delay_line, rows_like, weight_count
from jaxasp._filters.contract.start import first_state


def check_row_filter(name: str, part: Filter) -> None:
    check_instance(name, part, Filter, "asp.NLMS()")
    if part.rows_per_block() or part.joins_outputs() or needs_delay_line(part):
        raise ValueError(
            f"{name} is {type(part).__name__}, which does not take single rows of any kind. "
            "Choose a filter such as NLMS, AffineProjection or RLS."
        )


def first_linear_state(name: str, part: Filter, weights: Array) -> FilterState:
    if weight_count(part, rows_like(weights)) != weights.size:
        raise ValueError(
            f"{name} is {type(part).__name__}, but it must have a weight for each tap."
        )
    return first_state(part, rows_like(weights))
