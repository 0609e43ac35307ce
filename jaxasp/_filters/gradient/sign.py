"""The three sign algorithms, which spare hardware its multiplications."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


def _sign(x: Array) -> Array:
    return lax.complex(jnp.sign(x.real), jnp.sign(x.imag)) if jnp.iscomplexobj(x) else jnp.sign(x)


class _SignFilter(Filter):
    step_size: ArrayLike = 0.001

    def check(self) -> None:
        check_number("step_size", self.step_size, at_least=0)

    def _factors(self, row: Array, error: Array) -> tuple[Array, Array]:
        """What stands for the row and for the error in the LMS update."""
        raise NotImplementedError

    def update(
        self, state: FilterState, row: Array, desired: Array
    ) -> tuple[FilterState[tuple[()]], Array]:
        output = apply(row, state.weights)
        row, error = self._factors(row, desired - output)
        return FilterState(correct(state.weights, row.conj() * self.step_size, error), ()), output


class SignError(_SignFilter):
    """Sign-error LMS: ``x ← x + μ a* sign(b − a·x)``, which descends the absolute error.

    A complex ``z`` has the sign ``sign(Re z) + j sign(Im z)``. It is stable for any ``μ``, and an
    outlier moves it no more than any other sample. Even without noise it leaves an error of about
    ``μ ‖a‖²``. A step costs O(n).

    Args:
        step_size: ``μ``, in the weights' units over the input's. Choose it for the loudest input.

    >>> asp.run(asp.SignError(step_size=0.5), [[1, -2]], [1000]).weights
    Array([ 0.5, -1. ], dtype=float32)
    """

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        # The step fixes the speed: this arrives in about 70 steps a tap, and 35 dB down.
        return cls(step_size=0.02 * scale.gain / (scale.size * scale.input_rms))

    def _factors(self, row: Array, error: Array) -> tuple[Array, Array]:
        return row, _sign(error)


class SignData(_SignFilter):
    """Sign-data LMS: ``x ← x + μ sign(a)* (b − a·x)``, with the complex sign of ``SignError``.

    On real white Gaussian rows of deviation ``σ`` it is stable for ``μ`` below about
    ``1.6 / (n σ)``. It follows no gradient, so some inputs make it diverge at any step size. A step
    costs O(n).

    Args:
        step_size: ``μ``, in units of one over the input's amplitude. Choose it for the loudest
            input.

    >>> asp.run(asp.SignData(step_size=0.5), [[1, -2]], [3]).weights
    Array([ 1.5, -1.5], dtype=float32)
    """

    step_size: ArrayLike = 0.01

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(step_size=scale.lms_step * scale.input_rms)

    def _factors(self, row: Array, error: Array) -> tuple[Array, Array]:
        return _sign(row), error


class SignSign(_SignFilter):
    """Sign-sign LMS: ``x ← x + μ sign(a)* sign(b − a·x)``, with the complex sign of ``SignError``.

    On Gaussian input it is stable for any ``μ``. A step costs O(n).

    Args:
        step_size: ``μ``, in the weights' units. Every real weight moves by this much at each step,
            so it sets both speed and accuracy.

    >>> asp.run(asp.SignSign(step_size=0.5), [[1, -2]], [1000]).weights
    Array([ 0.5, -0.5], dtype=float32)
    """

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(step_size=0.02 * scale.gain / scale.size)  # as fast as SignError's

    def _factors(self, row: Array, error: Array) -> tuple[Array, Array]:
        return _sign(row), _sign(error)
