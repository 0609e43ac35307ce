"""An acoustic echo canceller: a steady and an agile estimate of the echo path, side by side."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.pytree import select, static
from jaxasp._filters.contract.base import ChannelFilter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.frequency_domain import echo_path
from jaxasp._filters.frequency_domain.echo_path import Level, Path

# These are empirical, from speech in blocks of 16 ms.
_SMOOTHING = 0.15  # of the energies that the two estimates are judged by
_TRUST = 0.1  # the agile one counts once it removes this share of the error, and fully at twice it
_TAKE_OVER = 0.6  # the steady one follows the agile one when that has this share of its error
_HARMFUL = 2.0  # an estimate is halved while its error is this many times the microphone's energy
_LOCKED = 0.8  # an estimate is working once its error is this share of the microphone
_DRIFT_NOW, _DRIFT_LEARNT = 0.5, 0.02  # the share of a lag that is undone, and added to the drift
_DRIFT_DOUBT = 3e-6  # a slower drift may be noise, which a long pause would pile up


class Memory(NamedTuple):
    paths: Path  # steady, then agile
    level: Level
    energies: Array  # of the microphone, both errors, and the difference between those
    drift: Array  # samples by which the echo comes later each block


class EchoCanceller(ChannelFilter, name="echo", cost="block"):
    """Removes a reference's echo from a microphone, through double talk and changes of room.

    Two partitioned frequency-domain Kalman filters model the path as a random walk. In each bin
    and partition, with the reference's spectrum ``X`` and the recent power ``N`` of the error::

        K = P X* / (0.7 (Σ P |X|² + N)),    W ← W + K E,
        P ← (1 − 0.3 K X) P + q (|W|² + floor)

    A second speaker raises ``N``, which slows learning. One filter has a small ``q`` and is
    accurate; the other has a large one and is quick. The weights are the mix of the two with the
    least recent error, and the steady filter copies the agile one when that is far better. Both
    slide in time to follow a drift between the clocks of loudspeaker and microphone.

    ``fit.error`` is the cleaned signal. It is the microphone less a linear filter of the
    reference, whose weights come from earlier blocks alone. No setting depends on the level of
    either signal. Data must be real. A sample costs O((1 + n / B) log B)
    in blocks of ``B``.

    Attributes:
        block_size: Samples between updates. About 16 ms suits speech.
        steady: ``q`` of the accurate filter: the path's relative variance gained in a block.
        agile: ``q`` of the quick filter.
        max_drift: The largest clock drift to follow, in samples a sample. 0 follows none.

    >>> far = np.random.default_rng(0).normal(size=16000).astype("float32")
    >>> microphone = 0.5 * np.pad(far, (300, 0))[:16000]
    >>> fit = asp.adapt(asp.EchoCanceller(), far, microphone, taps=512)
    >>> print(fit.weights.argmax(), f"{fit.weights.max():.2f}", fit.error[-1000:].std() < 0.005)
    300 0.50 True
    """

    block_size: int = static(default=256)
    steady: ArrayLike = 1e-6
    agile: ArrayLike = 0.03
    max_drift: ArrayLike = 5e-4

    def check(self) -> None:
        check_size("block_size", self.block_size, at_least=2)
        for name in ("steady", "agile", "max_drift"):
            check_number(name, getattr(self, name), at_least=0, below=1)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(block_size=scale.block)

    def init_for(self, setup: Setup) -> FilterState:
        if not setup.delay_line:
            raise ValueError("EchoCanceller needs a signal rather than rows. Use adapt.")
        return super().init_for(setup)

    def init_memory(self, weights: Array) -> Memory:
        if jnp.iscomplexobj(weights):
            raise TypeError("EchoCanceller takes real signals only. Use FDKalman for complex.")
        path = echo_path.init(weights, self.block_size)
        paths = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), path)
        nothing, energies, drift = (
            jnp.zeros(shape, weights.dtype) for shape in [(weights.shape[1], 1, 1), 4, ()]
        )
        return Memory(paths, Level(nothing, nothing), energies, drift)

    def rows_per_block(self) -> int:
        return self.block_size

    def update_block(self, state: FilterState, block: Block) -> tuple[FilterState, Array]:
        paths, before, energies, drift = state.memory
        heard = echo_path.transform(*block)
        level = echo_path.loudness(before, heard)
        scale = level.scale
        outputs, steps, lags, paths = jax.vmap(echo_path.observe, (0, None, None, None))(
            paths, heard, before.scale, scale
        )
        output = outputs[0] + _mix(energies) * (outputs[1] - outputs[0])

        errors = heard.present * (heard.desired - outputs)
        latest = jnp.stack([*map(energy, (heard.desired, *errors, errors[0] - errors[1]))])
        energies += _SMOOTHING * (latest - energies)

        # A lag means nothing while no echo is being removed.
        lag = jnp.where(energies[1:3].min() < _LOCKED * energies[0], lags[0], 0)
        drift = jnp.where(echo_path.collapsed(before.scale, scale).all(), 0, drift)
        most = self.max_drift * self.block_size
        drift = jnp.clip(drift + _DRIFT_LEARNT * lag, -most, most)
        believed = drift**3 / (drift**2 + (_DRIFT_DOUBT * self.block_size) ** 2)
        slide = jnp.clip(believed + _DRIFT_NOW * lag, -most, most)
        volatility = jnp.stack([self.steady, self.agile])  # type: ignore[list-item]
        paths = jax.vmap(echo_path.advance, (0, 0, 0, None, None))(
            paths, steps, volatility, slide, scale
        )
        paths = _supervise(paths, energies, scale)
        steady, agile = paths.weights
        weights = (steady + _mix(energies) * (agile - steady)).ravel()
        learnt = FilterState(weights, Memory(paths, level, energies, drift))
        return select(heard.present.any(), learnt, state), output


def _mix(energies: Array) -> Array:
    """The agile estimate's share. A slight lead is ignored: it comes from fitting a near voice."""
    _, steady, agile, apart = energies
    lead = steady - agile + apart
    best = jnp.clip(divide(lead, 2 * apart), 0, 1)
    removed = divide(best * (lead - best * apart), steady)
    return best * jnp.clip(removed / _TRUST - 1, 0, 1)


def _supervise(paths: Path, energies: Array, scale: Array) -> Path:
    """Shrink an estimate that adds echo, and bring the steady one along after a change."""
    harmful = energies[1:3] > _HARMFUL * energies[0]
    weights = jnp.where(harmful[:, None, None], paths.weights / 2, paths.weights)
    behind = energies[2] < _TAKE_OVER * energies[1]
    gap = jnp.where(behind, weights[1] - weights[0], 0)
    doubt = echo_path.spread(gap, paths.noise.shape[1] - 1, scale)
    return paths._replace(
        weights=weights.at[0].add(gap / 2), variance=paths.variance.at[0].max(doubt)
    )
