"""Filters with poles, for plants whose response is long or resonant."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power, pushed
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import select, static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.guards import checked_skip, checked_update
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, weight_count
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._filters.structures.feedback import Fed, FedBack, joined, lengthened, parts

_Lines = Fed[tuple[()]]
_Gradients = Fed[Array]  # its own part is the gradient of each output that is fed back


class _Recursive(FedBack):
    poles: int = static(default=2)

    def check(self) -> None:
        check_size("poles", self.poles)
        super().check()

    @classmethod
    def suited_to(cls, scale: Scale, inner: type[Filter] | None = None) -> Self:
        """By default round an RLS, for which the input and the output need share no unit."""
        return cls(inner.suited_to(lengthened(scale, 2)) if inner else RLS(forgetting=0.999))

    def fed_back(self) -> int:
        return self.poles

    def transfer_function(self, weights: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The numerator and the denominator of ``fit.weights``, as ``lfilter`` takes them."""
        weights = np.asarray(weights)
        one = np.ones_like(weights[:1])
        return weights[: -self.poles], np.concatenate([one, -weights[-self.poles :]])


class EquationError(_Recursive):
    """An IIR model, fitted by the ``inner`` filter on rows that end in the last desired samples::

        y[k] = a·h + c[0] b[k−1] + … + c[poles−1] b[k−poles]

    The weights are the numerator ``h``, one for each tap, and then ``c``. The fit is linear, so it
    has one minimum, and its stability and cost are those of the inner filter on ``n + poles`` taps.
    But noise in the desired signal biases it, and nothing keeps the model's own poles stable.

    The output is a prediction one step ahead, and stands in for a missing sample. So compare it
    with ``OutputError`` by the weight deviation, and not by the MSE.

    Args:
        inner: A filter that takes single rows and works in ``run``, such as ``RLS`` or ``NLMS``.
        poles: The number of weights ``c``, at least 1.

    >>> iir = asp.EquationError(asp.QRRLS(), poles=1)
    >>> fit = asp.adapt(iir, [1, 0, 0], [2, 1, 0.5], taps=1)
    >>> print(*(x.round(4) for x in iir.transfer_function(fit.weights)))
    [2.] [ 1.  -0.5]
    """

    def update(
        self, state: FilterState[_Lines], row: Array, desired: Array
    ) -> tuple[FilterState[_Lines], Array]:
        inner, line, _ = parts(state)
        inner, output = checked_update(self.inner, inner, jnp.concatenate([row, line]), desired)
        return joined(inner, pushed(line, desired), ()), output

    def skip(self, state: FilterState[_Lines], row: Array) -> FilterState[_Lines]:
        (inner, line, _), output = parts(state), self.update(state, row, jnp.zeros_like(row[0]))[1]
        inner = checked_skip(self.inner, inner, jnp.concatenate([row, line]))
        return joined(inner, pushed(line, output), ())


class OutputError(_Recursive):
    """An IIR filter that feeds back its own outputs, so that noise does not bias it::

        y[k] = a·h + c[0] y[k−1] + … + c[poles−1] y[k−poles]

    The weights are the numerator ``h``, one for each tap, and then ``c``. The inner filter learns
    from the error, with the output's gradient as its row: the row and the last outputs, through the
    poles. Unlike the textbook's, the outputs that are fed back move along their gradients after
    each step, or they would lag the weights and upset slow poles.

    The error may have local minima, at which it stalls, above all if the model is too small. Two
    poles near 1 may be found only from close by: give initial weights, and an RLS with a large
    regularization. A step costs the inner filter's, and O(poles · (n + poles)).

    Args:
        inner: A linear filter that takes single rows and works in ``run``. ``LMS`` gives gradient
            descent. ``RLS`` gives the Gauss-Newton method, which is far quicker; let it forget, as
            with 0.999, since its first gradients are poor.
        poles: The number of weights ``c``, at least 1.
        max_radius: Above 0 and at most 1. A step that would take a pole to this radius is not
            taken, so initial weights must have their poles within it.

    >>> u = np.random.default_rng(0).normal(size=2000).astype("float32")
    >>> d = np.convolve(u, 2 * 0.5 ** np.arange(30))[:2000].astype("float32")
    >>> fit = asp.adapt(asp.OutputError(asp.RLS(0.99), poles=1), u, d, taps=1)
    >>> print(np.array(fit.weights).round(3))
    [2.  0.5]
    """

    max_radius: ArrayLike = 0.999

    def check(self) -> None:
        super().check()
        check_number("max_radius", self.max_radius, above=0, at_most=1)

    def init_for(self, setup: Setup) -> FilterState[_Gradients]:
        rows = setup.on_rows(setup.columns + self.poles)
        if weight_count(self.inner, rows) != rows.columns:
            name = type(self.inner).__name__
            raise ValueError(f"inner is {name}, but OutputError needs a linear one, such as RLS.")
        return super().init_for(setup)

    def init_memory(self, weights: Array) -> Array:
        return jnp.zeros((self.poles, weights.size), weights.dtype)

    def _filtered(
        self, state: FilterState[_Gradients], row: Array
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """The output, its gradient, and the lines of both after them."""
        (_, line, gradients), x = parts(state), self.read_weights(state)
        row = jnp.concatenate([row, line])
        output, gradient = apply(row, x), row + matmul(x[-self.poles :], gradients)
        return output, gradient, (pushed(line, output), pushed(gradients, gradient))

    def update(
        self, state: FilterState[_Gradients], row: Array, desired: Array
    ) -> tuple[FilterState[_Gradients], Array]:
        output, gradient, lines = self._filtered(state, row)
        target = apply(gradient, self.read_weights(state)) + (desired - output)
        moved = checked_update(self.inner, parts(state)[0], gradient, target)[0]
        return self._if_stable(moved, state, *lines), output

    def skip(self, state: FilterState[_Gradients], row: Array) -> FilterState[_Gradients]:
        _, gradient, lines = self._filtered(state, row)
        moved = checked_skip(self.inner, parts(state)[0], gradient)
        return self._if_stable(moved, state, *lines)

    def _if_stable(
        self, moved: FilterState, state: FilterState[_Gradients], line: Array, gradients: Array
    ) -> FilterState[_Gradients]:
        feedback = self.inner.read_weights(moved)[-self.poles :]
        inner = select(_has_poles_within(feedback, self.max_radius), moved, parts(state)[0])
        change = self.inner.read_weights(inner) - self.read_weights(state)
        return joined(inner, line + matmul(gradients, change), gradients)


def _has_poles_within(feedback: Array, radius: ArrayLike) -> Array:
    """The Schur-Cohn test: every reflection coefficient is below 1."""
    rest, inside = [-c / radius ** (i + 1) for i, c in enumerate(feedback)], jnp.bool_(True)
    while rest:
        last = rest.pop()
        inside &= (room := 1 - power(last)) > 0
        rest = [(c - last * m.conj()) / room for c, m in zip(rest, rest[::-1], strict=True)]
    return inside
