"""Recursive least squares on a lattice."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import energy, epsilon, power, pushed
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, check_delay_line
from jaxasp._filters.least_squares import floor
from jaxasp._filters.least_squares.rls import check_forgetting_and_ridge
from jaxasp._filters.numerics.limits import faintest

# These are empirical.
_MOST_GROWTH = 20  # nepers of λ⁻ᵐ in the first energies, which would overflow on a long lattice
_UNHEARD = 1 / 8  # the regularization for samples before the start, over their energy


_Predictors = tuple[Array, Array, Array, Array]  # the weights, forward, backward, and Kalman's gain


class _Lattice(NamedTuple):
    """One entry for each stage. The filter's ``weights`` are the ladder coefficients."""

    forward_reflection: Array
    backward_reflection: Array
    forward_energy: Array
    backward_energy: Array
    backward: Array  # the a priori backward prediction errors
    conversion: Array  # γ, an a posteriori error over its a priori one
    level: Array  # one number: the recent peak of the input's energy, or 0 before any sound

    def is_unresolved(self) -> Array:
        variances = 1 / self.backward_energy
        return (self.level == 0) | floor.is_past_the_floor(self.level[..., None], variances)


class LatticeRLS(Filter):
    """RLS in O(n) a step: the a priori lattice with error feedback, of Ling, Manolakis and Proakis.

    Stage ``m`` extends the forward and backward prediction errors ``f`` and ``β``, and the output,
    by one order. A prime marks the step before::

        f[m+1] = f[m] − κf[m] β′[m],    β[m+1] = β′[m] − κb[m] f[m],    y[m+1] = y[m] + h[m] β[m]

    Each of ``κf``, ``κb`` and ``h`` is a one-tap RLS on the error that it leaves, so rounding
    errors die out. It is stable for ``0 < λ ≤ 1``. A floor under the energies, near rounding level,
    carries it through silence and tones, and sets ``fit.unresolved``. A missing sample counts as
    one that the filter predicted exactly. In float32 with ``λ = 1`` it weighs old and new samples a
    little unevenly after ten million of them, as ``RLS`` does.

    It takes one channel in a delay line. So it does not work in ``run``, with ``oversampling``, or
    inside a filter that lengthens the rows, such as ``Volterra``. It assumes silence before the
    start. If the delay line starts full, as in a study, it lags RLS until the first ``n`` samples
    are outweighed or forgotten.

    Reading the weights costs O(n²), and by default a study reads them at every step. To stay at
    O(n), leave out ``history``, and give a study ``record=["mse"]``.

    Args:
        forgetting: ``λ``, above 0 and at most 1. A sample counts for ``λᵏ`` after ``k`` more steps.
        regularization: ``δ``, in units of the input's power, above 0. The results are those of RLS
            with ``P`` starting at ``diag(λᵐ) / δ``. The default is 1e-4 times the power of the
            first nonzero sample.

    >>> fit = asp.adapt(asp.LatticeRLS(), [1, 2, 3, 4], [1, 2.5, 4, 5.5], taps=2)
    >>> fit.weights.round(2)
    Array([1. , 0.5], dtype=float32)
    """

    forgetting: ArrayLike = 1.0
    regularization: ArrayLike | None = None

    def check(self) -> None:
        check_forgetting_and_ridge(self.forgetting, self.regularization)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(regularization=1e-3 * scale.input_power)

    def init_for(self, setup: Setup) -> FilterState[_Lattice]:
        check_delay_line("LatticeRLS", setup, "use RLS")
        if setup.channels != 1:
            raise ValueError(f"LatticeRLS takes one input channel, got {setup.channels}. Use RLS.")
        return super().init_for(setup)

    def init_memory(self, weights: Array) -> _Lattice:
        # With no reflections the ladder is the impulse response, so any initial weights serve.
        zeros, ones = jnp.zeros_like(weights), jnp.ones_like(weights.real)
        nepers = -jnp.log(self.forgetting) * (jnp.cumsum(ones) - 1)
        growth = jnp.exp(jnp.minimum(nepers, _MOST_GROWTH))
        return _Lattice(zeros, zeros, ones, growth, zeros, ones, 0 * ones[0])

    def update(
        self, state: FilterState[_Lattice], row: Array, desired: Array
    ) -> tuple[FilterState[_Lattice], Array]:
        lattice, gains, outputs = self._absorb(state, row)
        return FilterState(state.weights + gains * (desired - outputs), lattice), outputs[-1]

    def skip(self, state: FilterState[_Lattice], row: Array) -> FilterState[_Lattice]:
        lattice, gains, outputs = self._absorb(state, row)
        return FilterState(state.weights + gains * (outputs[-1] - outputs), lattice)

    def _absorb(self, state: FilterState[_Lattice], row: Array) -> tuple[_Lattice, Array, Array]:
        """The new lattice, the ladder's gains, and the output of every order."""
        old: _Lattice = state.memory
        sample, (fading, least, level) = row[0], self._fading(old, row)
        forward_energy = jnp.maximum(fading * old.forward_energy, least)
        backward_energy = jnp.maximum(fading * old.backward_energy, least)

        explained = old.forward_reflection * old.backward
        forward = sample - _sum_before(explained)
        next_forward = forward - explained
        next_backward = old.backward - old.backward_reflection * forward
        backward = pushed(next_backward, sample)
        conversion = 1 / (1 + _sum_before(power(backward) / backward_energy))

        forward_energy += old.conversion * power(forward)
        backward_energy += conversion * power(backward)
        old_gains = _gain(old.backward, old.conversion, old.backward_energy)
        forward_gains = _gain(forward, old.conversion, forward_energy)
        new = _Lattice(
            old.forward_reflection + old_gains * next_forward,
            old.backward_reflection + forward_gains * next_backward,
            forward_energy,
            backward_energy,
            backward,
            conversion,
            level,
        )
        gains = _gain(backward, conversion, backward_energy)
        terms = state.weights * backward
        return new, gains, _sum_before(terms) + terms

    def _fading(self, old: _Lattice, row: Array) -> tuple[Array, Array, Array]:
        """The factor on the old energies, the floor under them, and the new level."""
        loudness = power(row[0])
        heard = loudness > faintest(row)
        # The energies wait at 1 until the first sound.
        waiting = jnp.where(heard, self._first_energy(row), 1)
        fading = jnp.where(old.level > 0, self.forgetting, waiting)
        # The level falls more slowly than the energies do, and rests in silence.
        peak = jnp.maximum(fading * old.backward_energy[0], loudness)
        level = jnp.where(heard, jnp.maximum(peak, old.level * self.forgetting**0.5), old.level)
        # A tone leaves nothing for the later stages, whose energies would fade to a zero divisor.
        return fading, jnp.maximum(level * epsilon(row), faintest(row)), level

    def _first_energy(self, row: Array) -> Array:
        """Older samples in the first row are unknown to the lattice, and act as loud noise.

        They would cause a burst of error, which more regularization keeps in check.
        """
        given = self.regularization
        usual = floor.RELATIVE_RIDGE * power(row[0]) if given is None else given
        return (usual + energy(row[1:]) * _UNHEARD) * self.forgetting

    def read_weights(self, state: FilterState[_Lattice]) -> Array:
        """Levinson's recursion, made exact by stepping each backward predictor back in time."""
        lattice = state.memory
        gains = _gain(lattice.backward, lattice.conversion, lattice.backward_energy)

        def extend(carry: _Predictors, stage: tuple[Array, ...]) -> tuple[_Predictors, None]:
            weights, forward, backward, kalman_gain = carry
            ladder, forward_reflection, backward_reflection, error, gain = stage
            earlier = pushed(backward + kalman_gain * error, 0)
            return (
                weights + ladder * backward,
                forward - forward_reflection * earlier,
                earlier - backward_reflection * forward,
                kalman_gain + gain * backward,
            ), None

        zeros = jnp.zeros_like(state.weights)
        unit = pushed(zeros, 1)
        stages = state.weights, *lattice[:2], lattice.backward, gains
        return lax.scan(extend, (zeros, unit, unit, zeros), stages)[0][0]


def _gain(error: Array, conversion: Array, total: Array) -> Array:
    """The gain of a one-tap RLS whose input is this prediction error."""
    return error.conj() * (conversion / total)


def _sum_before(values: Array) -> Array:
    """The sum of all earlier entries."""
    return lax.scan(lambda total, x: (total + x, total), jnp.zeros_like(values[0]), values)[1]
