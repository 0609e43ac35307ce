"""The normalised subband adaptive filter."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, larger, power, smaller
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import apply, correct
from jaxasp._core.pytree import static
from jaxasp._filters.contract.base import ChannelFilter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.numerics import filter_bank
from jaxasp._filters.numerics.pauses import least_power

_MOST_OVERSHOOT = 1.5  # at 2 the weights would come no nearer
_MOST_BANDS = 64  # the work of a sample grows with their square
_SMOOTHING = 0.8  # of the bands' energies, from block to block


class _Input(NamedTuple):
    line: Array  # the samples that the bank still needs, newest first, as in a row
    bands: Array  # the samples of each, in a circle that is stored twice, so that a row is a slice


class _Levels(NamedTuple):
    energies: Array  # of the bands, smoothed
    peak: Array

    def from_version(self, version: int, stored: Iterator[Array]) -> "_Levels":
        """Earlier versions had no such part."""
        return self


class _Memory(NamedTuple):
    input: _Input
    place: Array  # of the bands' newest samples
    desired: Array  # newest first
    blocks: Array  # counted until the bank is full
    had_past: Array
    levels: _Levels


class NSAF(ChannelFilter):
    """The normalised subband filter: one NLMS step for each band, once in ``bands`` samples::

        x ← x + μ Σ aᵢ* (bᵢ − aᵢ·x) / (δ + ‖aᵢ‖²)

    ``aᵢ`` and ``bᵢ`` are the row and the desired sample through band ``i`` of a cosine-modulated
    bank, of ``8 · bands`` taps. Each band has its own step, so coloured input does not slow it. The
    output is the plain ``a·x``, with no delay. A missing sample counts as predicted exactly. If the
    delay line starts full, learning waits for the bank to fill.

    A step that would overshoot is shortened, which happens mostly with few taps. So it is stable
    for ``0 < μ < 2``. A sample costs O(n + bands²).

    Args:
        bands: The number of bands, from 1 to 64. One band is NLMS. It needs many more taps than
            bands.
        step_size: ``μ``, which has no unit.
        regularization: ``δ``, in units of a band's energy ``‖aᵢ‖²``.
        floor: A band's energy counts as at least this share of the strongest's, or an empty band
            would amplify the noise. In the pauses of coloured input, such as speech, the floor
            follows the recent peak instead. It is from 0 to 1, and 0 is the textbook's.

    >>> u = np.random.default_rng(0).normal(size=500).astype("float32")
    >>> print(f"{asp.adapt(asp.NSAF(bands=2), u, 3 * u, taps=8).weights[0]:.3f}")
    3.000
    """

    bands: int = static(default=4)
    step_size: ArrayLike = 0.5
    regularization: ArrayLike = 1e-6
    floor: ArrayLike = 1e-3

    def check(self) -> None:
        check_size("bands", self.bands)
        check_number("bands", self.bands, at_most=_MOST_BANDS)
        check_number("step_size", self.step_size, at_least=0)
        check_number("regularization", self.regularization, at_least=0)
        check_number("floor", self.floor, at_least=0, at_most=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(regularization=0.1 * scale.faint_energy)

    def init_memory(self, weights: Array) -> _Memory:
        (taps, channels), length = weights.shape, filter_bank.length(self.bands)
        shapes = (length - 1, channels), (self.bands, 2 * (taps + -taps % self.bands) * channels)
        input = _Input(*(jnp.zeros(shape, weights.dtype) for shape in shapes))
        zero, energies = jnp.int32(0), jnp.zeros(self.bands, weights.real.dtype)
        desired, levels = jnp.zeros(length, weights.dtype), _Levels(energies, energies[0])
        return _Memory(input, zero, desired, zero, jnp.bool_(False), levels)

    def rows_per_block(self) -> int:
        return self.bands

    def update_block(
        self, state: FilterState[_Memory], block: Block
    ) -> tuple[FilterState[_Memory], Array]:
        (input, place, desired, blocks, had_past, levels), x = state.memory, state.weights
        samples, latest, bands = block.samples[::-1], block.desired[::-1], self.bands
        outputs = jnp.stack([apply(samples[i:][: block.taps].ravel(), x) for i in range(bands)])
        desired = jnp.concatenate([jnp.where(jnp.isnan(latest), outputs, latest), desired[:-bands]])

        input, had_past = lax.cond(
            blocks == 0, lambda: self._primed(input, samples[bands:]), lambda: (input, had_past)
        )
        place = jnp.where(place == 0, input.bands.shape[1] // 2, place) - bands * samples.shape[1]
        input = self._taken(input, samples[:bands], place)
        rows = lax.dynamic_slice_in_dim(input.bands, place, x.size, 1, allow_negative_indices=False)

        blocks = jnp.minimum(blocks + 1, filter_bank.SPAN)
        is_ready = (blocks == filter_bank.SPAN) | ~had_past | (bands == 1)
        errors = filter_bank.split(desired[:, None], bands)[:, 0] - (rows * x).sum(axis=1)
        energies, levels = self._energies(rows, input.line, levels)
        weights = self._corrected(x, rows, energies, jnp.where(is_ready, errors, 0))
        memory = _Memory(input, place, desired, blocks, had_past, levels)
        return FilterState(weights, memory), outputs[::-1]

    def _taken(self, input: _Input, samples: Array, place: Array) -> _Input:
        """After one block of samples, newest first."""
        line, length = jnp.concatenate([samples, input.line]), len(input.line) + 1
        windows = jnp.concatenate([line[i:][:length] for i in range(self.bands)], axis=1)
        newest, bands = filter_bank.split(windows, self.bands), input.bands
        for start in (place, place + bands.shape[1] // 2):
            bands = lax.dynamic_update_slice_in_dim(
                bands, newest, start, 1, allow_negative_indices=False
            )
        return _Input(line[: length - 1], bands)

    def _primed(self, input: _Input, past: Array) -> tuple[_Input, Array]:
        """After the samples before the start, and whether there were any."""
        size = self.bands * past.shape[1]
        places = jnp.arange(0, input.bands.shape[1] // 2, size, jnp.int32)
        past = jnp.pad(past, ((0, len(places) * self.bands - len(past)), (0, 0)))
        items = past.reshape(len(places), self.bands, -1), places
        input, _ = lax.scan(
            lambda x, item: (self._taken(x, *item), None), input, items, reverse=True
        )
        return input, past.any()

    def _energies(self, rows: Array, line: Array, levels: _Levels) -> tuple[Array, _Levels]:
        """What each band's energy counts as."""
        energies = power(rows).sum(axis=1)
        smoothed = energies + _SMOOTHING * (levels.energies - energies)
        least, peak = least_power(smoothed, levels.peak, 2 * self.bands * self.floor, self.bands)
        # Beside a silence the rows hold only the bank's faint tails, so the level is taken nearby.
        nearby = smaller(larger(smoothed.max(), energy(line)), levels.peak)
        strongest = larger(energies.max(), nearby)
        least = larger(jnp.where(smoothed < least, least, 0), self.floor * strongest)
        return larger(energies, least), _Levels(smoothed, peak)

    def _corrected(self, x: Array, rows: Array, energies: Array, errors: Array) -> Array:
        inverses = divide(1, energies + self.regularization)
        direction: Any = sum(c * a.conj() for c, a in zip(errors * inverses, rows, strict=True))
        # Without noise, this multiple of the direction would bring the weights nearest the plant.
        best = divide(jnp.sum(power(errors) * inverses), energy(direction))
        step = jnp.asarray(self.step_size)
        return correct(x, direction, smaller(best * larger(step, _MOST_OVERSHOOT), step))
