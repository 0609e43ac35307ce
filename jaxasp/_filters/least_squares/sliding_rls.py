"""Recursive least squares on a sliding window.

Taking a row out of a fit keeps, and may amplify, the rounding errors of all earlier steps. So the
rows are stored, and the fit is made afresh from them now and then, and whenever the errors may
have grown: as when a loud passage or an outlier leaves the window.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import energy, epsilon, larger, power, smaller
from jaxasp._core.batching import anywhere
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import apply, correct, matmul, residual
from jaxasp._core.pytree import select, static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.ring import Ring
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.least_squares import floor
from jaxasp._filters.numerics.limits import faintest

# These are empirical.
_WINDOWS_A_REFIT = 16
_DIGITS_RISKED = 0.3  # the share of its digits that the fit may lose as rows leave
_DIGITS_SHRUNK = 0.8  # and that one loud row may take from P
_PAST_THE_FLOOR = 4  # how far the conditioning may pass what a refit leaves


class _Inverse(NamedTuple):
    """What follows from the rows alone."""

    root: Array  # S, of P = S Sᴴ
    gauges: Array  # the diagonals of AᴴA and of P, which show what the window has lost
    best: Array  # the most of the first since the last refit, and the least of the second
    wanted: Array  # how many more nonzero rows call for a refit; 0 if there are enough
    ridge: Array  # in each column, of what the user did not ask for

    def is_unresolved(self) -> Array:
        is_silent = ~self.root.any(axis=(-2, -1))
        return is_silent | floor.is_bent(self.ridge, floor.variances(self.root))


class _Memory(NamedTuple):
    inverse: _Inverse
    centre: Array  # the last weights that the window determined
    doubt: Array  # the diagonal of P at that time
    loudness: Array  # the energy of the desired samples, and the most since the last refit
    initial: Array
    rows: Ring
    desired: Ring
    age: Array

    def from_version(self, version: int, stored: Iterator[Array]) -> "_Memory":
        """Version 2 kept the initial weights only beside a regularization."""
        centre, root, gauges, best, wanted, following = (next(stored) for _ in range(6))
        has_initial = following.shape == self.initial.shape
        initial, rows = (following, next(stored)) if has_initial else (self.initial, following)
        rings = Ring(rows, next(stored), next(stored)), Ring(*(next(stored) for _ in range(3)))
        loudness = jnp.stack(2 * [power(rings[1].rows).sum(axis=(-2, -1))], axis=-1)
        inverse = _Inverse(root, gauges, best, wanted, self.inverse.ridge)
        return _Memory(inverse, centre, self.doubt, loudness, initial, *rings, next(stored))


class SlidingRLS(Filter, cost="quadratic"):
    """Least squares on the last ``window`` rows: an RLS step adds a row, and another removes one::

        K = P a* / (±1 + a·P a*),    x ← x + K (b − a·x),    P ← P − K aᵀP

    What the window leaves undecided, as in silence or on a tone, stays as it was. That follows the
    rule of ``RLS``, and sets ``fit.unresolved``.

    Rounding errors do not build up, because it refits the stored rows once in 16 windows: in each
    if they are ill-conditioned, and at once after a sharp change of level, as when an outlier
    leaves. A step costs O(n²). It stores ``window · n`` numbers. A gradient keeps those for every
    step, so take it over short signals.

    Args:
        window: How many rows count; older ones count for nothing. A row whose desired sample is
            missing does not enter. With no regularization it must be at least ``n``.
        regularization: ``δ``, in units of ``‖a‖²``, for ridge regression on the window, with the
            penalty ``δ ‖x‖²``. By default it is steadied as RLS is until the window has ``2n + 2``
            nonzero rows or is full, and then is plain least squares.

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
        gauges, root = jnp.zeros((2, size), weights.real.dtype), jnp.zeros((size, size), dtype)
        inverse = _Inverse(root, gauges, gauges, jnp.int32(1), gauges[0])
        rows, desired = (
            Ring.of_zeros((self.window, width), dtype, with_oldest=True) for width in (size, 1)
        )
        return _Memory(
            inverse, weights, gauges[0], gauges[:, 0], weights, rows, desired, jnp.int32(0)
        )

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        x, memory = state
        assert memory.rows.oldest is not None and memory.desired.oldest is not None
        output, leaving = apply(row, x), (memory.rows.oldest, memory.desired.oldest[0])
        memory = _with_centre(memory, x)
        x, inverse, is_worn = _slid(x, memory.inverse, row, desired - output, *leaving)
        loudness = memory.loudness[0] + (power(desired) - power(leaving[1]))
        loudness = jnp.stack([loudness, larger(memory.loudness[1], loudness)])
        age = memory.age + 1
        memory = memory._replace(
            rows=memory.rows.pushed(row),
            desired=memory.desired.pushed(desired[None]),
            age=jnp.where(age == min(_WINDOWS_A_REFIT * self.window, 2**30), 0, age),
        )
        # Kept apart, so that several desired signals can share the inverse.
        for_all = is_worn | (memory.age == 0) | _is_delicate(inverse, memory.rows.place == 0)
        for_weights = for_all | ~(loudness[0] >= epsilon(x) ** _DIGITS_RISKED * loudness[1])

        def refit() -> tuple[tuple[Array, Array], _Inverse]:
            weights, fresh = self._refit(memory)
            own = weights, jnp.stack(2 * [energy(memory.desired.rows)])
            return select(for_weights, own, (x, loudness)), select(for_all, fresh, inverse)

        slid = (x, loudness), inverse
        (x, loudness), inverse = lax.cond(
            anywhere(for_weights), jax.checkpoint(refit), lambda: slid
        )
        return FilterState(x, memory._replace(inverse=inverse, loudness=loudness)), output

    def _refit(self, memory: _Memory) -> tuple[Array, _Inverse]:
        A, b, initial = memory.rows.rows, memory.desired.rows[:, 0], memory.initial
        energies, heard = power(A).sum(axis=0), jnp.sum(power(A).sum(axis=1) > faintest(A))
        wanted = jnp.maximum(min(2 * len(initial) + 2, self.window) - heard, 0)
        # Weights that were learnt from a far fainter signal may be all noise at this level.
        is_stale = jnp.any(memory.doubt * energies * epsilon(A) > 1)
        centre = jnp.where(is_stale, initial, memory.centre)
        if self.regularization is None:
            usual = floor.RELATIVE_RIDGE * energies.sum() / jnp.maximum(heard, 1)
            steadying = jnp.where(wanted > 0, usual, 0)
            found = floor.solved(A, b, steadying, jnp.where(wanted > 0, centre, initial), centre)
            found = found._replace(ridge=found.ridge + steadying)
        else:
            found = floor.solved(A, b, self.regularization, initial, centre)
        gauges = jnp.stack([energies, floor.variances(found.root)])
        wanted = jnp.where(heard == 0, 1, wanted).astype(jnp.int32)
        return found.weights, _Inverse(
            found.root * (heard > 0), gauges, gauges, wanted, found.ridge
        )


def _is_delicate(inverse: _Inverse, at_window_end: Array) -> Array:
    """Ill-conditioned rows wear a fit out within a window, and need a floor if they get worse."""
    unit = epsilon(inverse.root)
    allowed = jnp.where(at_window_end, unit**-_DIGITS_RISKED, _PAST_THE_FLOOR / unit)
    return ~jnp.all(inverse.gauges[0] * inverse.gauges[1] < allowed.astype(inverse.gauges.dtype))


def _with_centre(memory: _Memory, weights: Array) -> _Memory:
    (energies, variances), ridge = memory.inverse.gauges, memory.inverse.ridge
    is_determined = (memory.inverse.wanted == 0) & ~floor.is_bent(ridge, variances)
    is_determined &= jnp.all(energies * variances * epsilon(weights) < 0.1)
    centre = jnp.where(is_determined & jnp.isfinite(weights), weights, memory.centre)
    return memory._replace(centre=centre, doubt=jnp.where(is_determined, variances, memory.doubt))


def _slid(
    weights: Array, inverse: _Inverse, row: Array, error: Array, old: Array, old_desired: Array
) -> tuple[Array, _Inverse, Array]:
    """Potter's update for the new row and then for the old, and whether it is in doubt."""
    limit = epsilon(row) ** -_DIGITS_RISKED
    f, g = matmul(row, inverse.root), matmul(old, inverse.root)
    added = 1 + energy(f)
    shrink = 1 / (added + jnp.sqrt(added))
    g -= f * (shrink * apply(g, f.conj()))
    left = larger(1 - energy(g), 1 / limit)
    inward, outward = matmul(inverse.root, f.conj()), matmul(inverse.root, g.conj())
    outward -= inward * (shrink * apply(f, g.conj()))
    root = inverse.root - inward[:, None] * (shrink * f)
    root += outward[:, None] * (g / (left + jnp.sqrt(left)))

    weights = correct(weights, inward, error / added)
    weights = correct(weights, outward, residual(weights, old, old_desired) / -left)
    energies = inverse.gauges[0] + (power(row) - power(old))
    variances = inverse.gauges[1] + (power(outward) * (1 / left) - power(inward) * (1 / added))
    most, least = larger(inverse.best[0], energies), smaller(inverse.best[1], variances)
    is_sound = jnp.all((limit * energies >= most) & (variances <= limit * least))
    is_sound &= (left > 1 / limit) & (added < epsilon(row) ** -_DIGITS_SHRUNK)
    is_heard = energy(row) > faintest(row)
    is_new = jnp.any((power(row) > faintest(row)) & (inverse.best[0] <= faintest(row)))
    gauges, best = jnp.stack([energies, variances]), jnp.stack([most, least])
    wanted = inverse.wanted - (is_heard & (inverse.wanted > 0))
    slid = _Inverse(root, gauges, best, wanted, inverse.ridge)
    return weights, slid, ~is_sound | (is_heard & (inverse.wanted == 1)) | (is_new & (wanted == 0))
