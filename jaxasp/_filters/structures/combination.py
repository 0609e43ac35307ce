"""A convex combination of two filters."""

import bisect
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, power
from jaxasp._core.checks import check_instance, check_number
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block, error_or_zero
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, weight_count
from jaxasp._filters.projection.nlms import NLMS

_EDGE = 4.0  # the logit stops here, where the sigmoid still has a slope
_LOWEST = 1 / (1 + math.exp(_EDGE))


class _Mixer(NamedTuple):
    logit: Array
    spread: Array  # the power of the difference between the outputs

    def mix(self, first: Array, second: Array) -> Array:
        share = (jax.nn.sigmoid(self.logit) - _LOWEST) / (1 - 2 * _LOWEST)
        return share * first + (1 - share) * second

    def mix_weights(self, *both: Array) -> Array:
        """A linear filter's weights are the leading ones of a Volterra filter."""
        size = max(map(len, both))
        return self.mix(*(jnp.concatenate([x, jnp.zeros(size - len(x), x.dtype)]) for x in both))


_Memory = tuple[FilterState, FilterState, _Mixer]


class Combination(Filter):
    """Run any two filters side by side, and mix them to follow whichever is doing better::

        y = λ y₁ + (1 − λ) y₂,    p ← β p + (1 − β) |y₁ − y₂|²
        c ← clip(c + mixing_rate · s (1 − s) Re((b − y)* (y₁ − y₂)) / p, −4, 4)

    ``s`` is the sigmoid of ``c``, and ``λ`` is ``s`` stretched to reach 0 and 1 (Arenas-García et
    al., IEEE Signal Processing Magazine, January 2016, Eq. 19). Each filter learns from its own
    error. It is stable if both filters are, and costs what they cost.

    The weights are mixed as the outputs are. If one filter is a kernel or an IIR filter and the
    other is not, only the output means anything.

    Args:
        first: The filter whose output is ``y₁``, such as a fast one.
        second: The filter whose output is ``y₂``, such as a slow and accurate one.
        mixing_rate: The step size of ``c``, which has no unit. At 0 the mix stays even.
        smoothing: ``β``, from 0 to below 1.

    >>> both = asp.Combination(asp.NLMS(step_size=1), asp.NLMS(step_size=0), mixing_rate=100)
    >>> asp.adapt(both, [1, 1], [3, 3], taps=1).weights.round()
    Array([3.], dtype=float32)
    """

    first: Filter
    second: Filter
    mixing_rate: ArrayLike = 0.5
    smoothing: ArrayLike = 0.9

    def check(self) -> None:
        check_instance("first", self.first, Filter, "asp.NLMS(step_size=1)")
        check_instance("second", self.second, Filter, "asp.NLMS(step_size=0.1)")
        check_number("mixing_rate", self.mixing_rate, at_least=0)
        check_number("smoothing", self.smoothing, at_least=0, below=1)

    @classmethod
    def suited_to(
        cls, scale: Scale, first: type[Filter] | None = None, second: type[Filter] | None = None
    ) -> Self:
        """By default, a fast and a slow NLMS."""
        nlms = NLMS.suited_to(scale)
        return cls(
            first.suited_to(scale) if first else nlms.replace(step_size=1.0),
            second.suited_to(scale) if second else nlms.replace(step_size=0.1),
        )

    def init(self, weights: Array) -> FilterState[_Memory]:
        weights = as_channels(jnp.asarray(weights))
        setup = Setup(*weights.shape, dtype=jnp.result_type(weights, 1.0), initial=weights.ravel())

        def count(taps: int) -> int:
            return weight_count(self, setup.replace(taps=taps))

        if count(setup.taps) > weights.size:  # a part has more weights than a row has entries
            fewer = bisect.bisect_left(range(1, setup.taps), weights.size, key=count) + 1
            setup = setup.replace(taps=fewer)
        return self.init_for(setup)

    def init_for(self, setup: Setup) -> FilterState[_Memory]:
        parts, setups = (self.first, self.second), [setup, setup]
        if setup.initial is not None:
            counts = [weight_count(part, setup) for part in parts]
            setups = [setup.replace(initial=setup.weights(max(counts))[:n]) for n in counts]
        first, second = (part.init_for(own) for part, own in zip(parts, setups, strict=True))
        zero = jnp.zeros((), first.weights.real.dtype)
        return _join(first, second, _Mixer(zero, zero))

    def _learn(self, mixer: _Mixer, sample: tuple[Array, Array, Array]) -> tuple[_Mixer, Array]:
        first, second, desired = sample
        output, gap = mixer.mix(first, second), first - second
        spread = mixer.spread + (power(gap) - mixer.spread) * (1 - self.smoothing)
        sigmoid = jax.nn.sigmoid(mixer.logit)
        slope = (error_or_zero(desired, output).conj() * gap).real * sigmoid * (1 - sigmoid)
        logit = jnp.clip(mixer.logit + divide(slope * self.mixing_rate, spread), -_EDGE, _EDGE)
        return _Mixer(logit, jnp.where(jnp.isnan(desired), mixer.spread, spread)), output

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        first, first_output = self.first.update(state.memory[0], row, desired)
        second, second_output = self.second.update(state.memory[1], row, desired)
        mixer, output = self._learn(state.memory[2], (first_output, second_output, desired))
        return _join(first, second, mixer), output

    def skip(self, state: FilterState[_Memory], row: Array) -> FilterState[_Memory]:
        first, second, mixer = state.memory
        return _join(self.first.skip(first, row), self.second.skip(second, row), mixer)

    def rows_per_block(self) -> int | None:
        first, second = self.first.rows_per_block(), self.second.rows_per_block()
        return math.lcm(first, second) if first and second else first or second

    def update_block(
        self, state: FilterState[_Memory], block: Block
    ) -> tuple[FilterState[_Memory], Array]:
        first, first_outputs = block.feed(self.first, state.memory[0])
        second, second_outputs = block.feed(self.second, state.memory[1])
        samples = first_outputs, second_outputs, block.desired
        mixer, outputs = lax.scan(self._learn, state.memory[2], samples)
        return _join(first, second, mixer), outputs

    def read_weights(self, state: FilterState[_Memory]) -> Array:
        first, second, mixer = state.memory
        return mixer.mix_weights(self.first.read_weights(first), self.second.read_weights(second))


def _join(first: FilterState, second: FilterState, mixer: _Mixer) -> FilterState[_Memory]:
    return FilterState(mixer.mix_weights(first.weights, second.weights), (first, second, mixer))
