"""Recursive least squares on a sliding window.

Taking a row out of a fit keeps, and may amplify, the rounding errors of all earlier steps. So the
rows are stored, and the fit is made afresh from them now and then, and whenever the errors may
have grown: as when a loud passage leaves the window.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, larger, power
from jaxasp._core.batching import seldom
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import apply, correct, matmul, residual
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.ring import Ring
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.least_squares.inverse_root import RELATIVE_RIDGE
from jaxasp._filters.numerics.limits import faintest, resolution
from jaxasp._filters.numerics.linalg import ridge_fit

# These are empirical.
_WINDOWS_A_REFIT = 16
_DIGITS_RISKED = 0.3  # the share of its digits that the fit may lose as rows leave
_DIGITS_SHRUNK = 0.8  # and that one loud row may take from P
_DETERMINED, _PAST_A_REFIT = 0.1, 4  # times the worst conditioning that a refit leaves


class _Fit(NamedTuple):
    weights: Array
    root: Array  # S, of P = S Sᴴ
    gauges: Array  # the diagonals of AᴴA and of P, which show what the window has lost
    best: Array  # the most of the first since the last refit, and the least of the second
    wanted: Array  # how many more nonzero rows call for a refit; 0 if there are enough


class _Memory(NamedTuple):
    fit: _Fit  # with the last weights that the window determined
    initial: Array | None  # the weights to which a regularization pulls
    rows: Ring
    desired: Ring
    age: Array


class SlidingRLS(Filter, cost="quadratic"):
    """Least squares on the last ``window`` rows: an RLS step adds a row, and another removes one::

        K = P a* / (±1 + a·P a*),    x ← x + K (b − a·x),    P ← P − K aᵀP

    Older rows count for nothing. A row whose desired sample is missing does not enter the window.
    With a ``regularization`` it is ridge regression on the window. Without, it is steadied as RLS
    is until the window has ``2n + 2`` nonzero rows or is full, and then is plain least squares.
    What the window leaves undetermined, as in silence or on a tone, stays as it was.

    Rounding errors do not build up, because it refits the stored rows once in 16 windows, and
    sooner after a sharp change of level. It stores ``window · n`` numbers. A step costs O(n²).

    >>> fit = asp.adapt(asp.SlidingRLS(window=2), [1, 1, 1], [100, 2, 4], taps=1)
    >>> print(np.array(fit.weights).round(3))
    [3.]
    """

    window: int = static(default=256)
    regularization: ArrayLike | None = None

    def check(self) -> None:
        check_size("window", self.window)
        if self.regularization is not None:
            check_number("regularization", self.regularization, at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(window=max(256, 8 * scale.size))

    def init_memory(self, weights: Array) -> _Memory:
        size, dtype = weights.size, weights.dtype
        if self.window < size and self.regularization is None:
            raise ValueError(
                f"window={self.window} has too few rows to fix {size} weights. Lengthen it, or "
                "give a regularization."
            )
        gauges = jnp.zeros((2, size), weights.real.dtype)
        fit = _Fit(weights, jnp.zeros((size, size), dtype), gauges, gauges, jnp.int32(1))
        rows, desired = (
            Ring.of_zeros((self.window, width), dtype, with_oldest=True) for width in (size, 1)
        )
        initial = None if self.regularization is None else weights
        return _Memory(fit, initial, rows, desired, jnp.int32(0))

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        (fit, initial, rows, targets, age), x = state.memory, state.weights
        is_determined = jnp.all(fit.gauges[0] * fit.gauges[1] < _DETERMINED / resolution(row))
        output, centre = apply(row, x), jnp.where(is_determined, x, fit.weights)
        leaving = rows.oldest, targets.oldest[0]
        fit, is_worn = _slid(fit._replace(weights=x), row, desired - output, *leaving)
        rows, targets = rows.pushed(row), targets.pushed(desired[None])
        age = jnp.where(age + 1 == min(_WINDOWS_A_REFIT * self.window, 2**30), 0, age + 1)
        fit = seldom(is_worn | (age == 0), lambda: self._refit(centre, initial, rows, targets), fit)
        memory = _Memory(fit._replace(weights=centre), initial, rows, targets, age)
        return FilterState(fit.weights, memory), output

    def _refit(self, x: Array, initial: Array, rows: Ring, desired: Ring) -> _Fit:
        squares = power(rows.rows)
        energies, heard = squares.sum(axis=0), jnp.sum(squares.sum(axis=1) > faintest(x))
        wanted = jnp.where(heard == 0, 1, jnp.maximum(min(2 * x.size + 2, self.window) - heard, 0))
        # This ridge pulls toward ``x``, and keeps the root within the precision.
        ridge = resolution(x) * jnp.where(energies > faintest(x), energies, energies.mean())
        if self.regularization is None:
            steadying = RELATIVE_RIDGE * energies.sum() / jnp.maximum(heard, 1)
            ridge, pull = jnp.where(wanted > 0, steadying, ridge), 0 * x
        else:
            ridge += self.regularization
            pull = (initial - x) * divide(self.regularization, ridge)
        ridge = jnp.where(ridge > 0, larger(ridge, faintest(x)), 1)
        change, root = ridge_fit(rows.rows, residual(x, rows.rows, desired.rows[:, 0]), ridge, pull)
        gauges = jnp.stack([energies, power(root).sum(axis=1)])
        return _Fit(x + change, root * (heard > 0), gauges, gauges, wanted.astype(jnp.int32))


def _slid(
    fit: _Fit, row: Array, error: Array, old: Array, old_desired: Array
) -> tuple[_Fit, Array]:
    """Potter's update for the new row and then for the old, and whether it is in doubt."""
    epsilon = float(jnp.finfo(row.dtype).eps)
    limit = epsilon**-_DIGITS_RISKED
    f, g = matmul(row, fit.root), matmul(old, fit.root)
    added = 1 + energy(f)
    shrink = 1 / (added + jnp.sqrt(added))
    g -= f * (shrink * apply(g, f.conj()))
    left = larger(1 - energy(g), 1 / limit)
    inward, outward = matmul(fit.root, f.conj()), matmul(fit.root, g.conj())
    outward -= inward * (shrink * apply(f, g.conj()))
    root = fit.root - inward[:, None] * (shrink * f)
    root += outward[:, None] * (g / (left + jnp.sqrt(left)))

    weights = correct(fit.weights, inward, error / added)
    weights = correct(weights, outward, residual(weights, old, old_desired) / -left)
    energies = fit.gauges[0] + (power(row) - power(old))
    variances = fit.gauges[1] + (power(outward) * (1 / left) - power(inward) * (1 / added))
    most, least = larger(fit.best[0], energies), -larger(-fit.best[1], -variances)
    is_resolved = energies * variances < _PAST_A_REFIT / resolution(row)
    is_sound = jnp.all((limit * energies >= most) & (variances <= limit * least) & is_resolved)
    is_sound &= (left > 1 / limit) & (added < epsilon**-_DIGITS_SHRUNK)
    is_heard = energy(row) > faintest(row)
    gauges, best = jnp.stack([energies, variances]), jnp.stack([most, least])
    slid = _Fit(weights, root, gauges, best, fit.wanted - (is_heard & (fit.wanted > 0)))
    return slid, ~is_sound | (is_heard & (fit.wanted == 1))
