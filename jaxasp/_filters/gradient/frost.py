"""Linearly constrained LMS, for beamforming."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_array, divide, energy
from jaxasp._core.checks import check_finite, check_number
from jaxasp._core.equation import apply, correct, residual
from jaxasp._core.pytree import cast, is_concrete, vector
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.numerics.pseudoinverse import pseudoinverse_of_rows


class Frost(Filter):
    """Frost's LMS, whose weights keep to the ``constraints`` ``C x = f``::

        z = x + μ a* (b − a·x),    x ← z + C⁺ (f − C z)

    With a desired signal of zeros it minimises the output's power, which is the linearly
    constrained minimum-variance (LCMV) beamformer. A steering vector with a response of 1 passes
    that direction unchanged, and the rest is rejected. By default it starts from the least weights
    that keep to the constraints, ``C⁺ f``.

    Every step meets the constraints afresh, so rounding errors do not build up. It is stable
    wherever LMS is. With ``k`` constraints a step costs O(kn).

    Args:
        constraints: ``C``: one row, or ``(count, weights)``, with independent rows. The output has
            no conjugate, so the rows are the steering vectors themselves. For a broadband array,
            give ``(count, taps, sensors)`` here, and give ``adapt`` an input of ``(T, sensors)``.
        response: ``f``, one value for each constraint.
        step_size: ``μ``. With no regularization it is in units of one over the input's power, so
            choose it for the loudest input.
        regularization: ``δ``, in units of ``‖a‖²``. If given, the step is divided by ``δ + ‖a‖²``,
            as in NLMS.

    >>> frost = asp.Frost([1, 1], response=1, step_size=0.1)  # the weights sum to 1
    >>> print(np.array(asp.run(frost, [[1, 3]] * 50, [0] * 50).weights).round(3))
    [ 1.5 -0.5]
    """

    constraints: ArrayLike = vector()
    response: ArrayLike = vector(default=1.0)
    step_size: ArrayLike = 0.01
    regularization: ArrayLike | None = None
    _inverse: Any = dataclasses.field(
        default=None, init=False, repr=False, compare=False, metadata={"vector": True}
    )

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)
        if self.regularization is not None:
            check_number("regularization", self.regularization, at_least=0)
        C, f = (1.0 * as_array(name, getattr(self, name)) for name in ("constraints", "response"))
        check_finite("constraints", C)
        check_finite("response", f)
        if C.ndim not in (1, 2, 3) or not C.size:
            raise ValueError(f"constraints must have a row for each, got shape {C.shape}.")
        given, C = C, C.reshape(len(C) if C.ndim > 1 else 1, -1)
        if is_concrete(C) and np.linalg.matrix_rank(_in_units(np.asarray(C))) < len(C):
            raise ValueError(
                f"Of the {len(C)} constraints on {C.shape[1]} weights, some follow from the others "
                "or contradict them. Give (count, weights) or (count, taps, channels), so perhaps "
                "transpose them."
            )
        if f.size != len(C):
            raise ValueError(f"response needs a value for each of {len(C)} constraints: {f.shape}.")
        inverse = np.linalg.pinv(np.asarray(C)) if is_concrete(C) else pseudoinverse_of_rows(C)
        self._set(constraints=given if given.ndim == 3 else C, response=f.ravel(), _inverse=inverse)

    def init_for(self, setup: Setup) -> FilterState[tuple[()]]:
        shape, window = np.shape(self.constraints)[1:], (setup.taps, setup.channels)
        if len(shape) == 2 and setup.delay_line and shape != window:
            raise ValueError(f"Each row of constraints is {shape}, but the weights have {window}.")
        if (count := math.prod(shape)) != setup.columns:
            raise ValueError(
                f"A row of constraints has {count} entries, but there are {setup.columns} weights."
            )
        weights, ready = setup.weights(), cast(self, setup.dtype)
        if jnp.result_type(weights, ready.constraints, ready.response) != weights.dtype:
            raise TypeError("The constraints are complex, but the data is real. Make it complex.")
        return FilterState(ready._constrained(weights) if setup.initial is None else weights, ())

    def _constrained(self, x: Array) -> Array:
        C = jnp.reshape(self.constraints, (np.shape(self.constraints)[0], -1))
        return correct(x, self._inverse, residual(x, C, jnp.asarray(self.response)))

    def update(
        self, state: FilterState, row: Array, desired: Array
    ) -> tuple[FilterState[tuple[()]], Array]:
        output, step = apply(row, state.weights), self.step_size
        if self.regularization is not None:
            step = divide(step, energy(row) + self.regularization)
        moved = correct(state.weights, row.conj(), (desired - output) * step)
        return FilterState(self._constrained(moved), ()), output


def _in_units(rows: np.ndarray) -> np.ndarray:
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.where(sizes > 0, sizes, 1)
