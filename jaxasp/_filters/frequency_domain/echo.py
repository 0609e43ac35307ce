"""An acoustic echo canceller: a steady and an agile estimate of the echo path, side by side."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import clip, divide, larger, smaller
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.pytree import select, static
from jaxasp._filters.contract.base import ChannelFilter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup, check_delay_line
from jaxasp._filters.frequency_domain import echo_path, echo_trim
from jaxasp._filters.frequency_domain.echo_path import Heard, Level, Path, Prior
from jaxasp._filters.frequency_domain.echo_trim import Trim

# These are empirical, from speech in blocks of 16 ms.
_SMOOTHING = 0.15  # of the energies that the two estimates are judged by
_TRUST = 0.15  # the agile one counts once it removes this share of the error, and fully at twice it
# The latest block's share in the error's recent power. The steady estimate must stop at once for a
# near voice. The agile one must not take a gated microphone's silence for a very exact measurement.
_NOISE_RATES = 0.5, 0.02
_TAKE_OVER = 0.6  # the steady one follows the agile one when that has this share of its error
_CATCH_UP = 0.5  # the share of the gap between them that it then closes in a block
_HARMFUL = 4.0  # an estimate retreats while its error is this many times the microphone's energy
_RETREAT = 0.5  # the factor on its weights in each such block
_LOCKED = 0.8  # an estimate is working once its error is this share of the microphone
_DRIFT_NOW, _DRIFT_LEARNT = 0.5, 0.02  # the share of a lag that is undone, and added to the drift
_DRIFT_DOUBT = 3e-6  # a slower drift may be noise, which a long pause would pile up


class Energies(NamedTuple):
    """Recent energies, by which the two estimates are judged."""

    microphone: Array
    steady: Array  # of the steady estimate's error
    agile: Array
    apart: Array  # of the difference between the two errors

    @property
    def error(self) -> Array:
        return smaller(self.steady, self.agile)


class Memory(NamedTuple):
    paths: Path  # steady, then agile
    level: Level
    energies: Array  # the four of `Energies`
    drift: Array  # samples by which the echo comes later each block
    profile: Array
    trim: Trim

    def from_version(self, version: int, stored: Iterator[Array]) -> "Memory":
        """Version 1 ended with the drift."""
        if version > 1:
            return jax.tree.map(lambda _: next(stored), self)
        paths, level, energies, drift = jax.tree.map(lambda _: next(stored), self[:4])
        recent = Energies(*energies)
        trim = self.trim._replace(depth=echo_trim.depth_of(recent.microphone, recent.error))
        return Memory(paths, level, energies, drift, self.profile, trim)


class EchoCanceller(ChannelFilter, name="echo", cost="block"):
    """Removes a reference's echo from a microphone, through double talk and changes of room.

    Two partitioned frequency-domain Kalman filters model the path as a random walk. In each bin and
    partition, with the reference's spectrum ``X`` and the recent power ``N`` of the error::

        K = P X* / (0.7 (Σ P |X|² + N)),    W ← W + K E,
        P ← (1 − 0.3 K X) P + q (|W|² + floor)

    A second speaker raises ``N``, which slows learning. One filter has a small ``q`` and is
    accurate; the other has a large one and is quick. The weights are the mix of the two with the
    least recent error, and the steady filter copies the agile one when that is far better. Both
    slide in time to follow the clock drift, which is the small difference between the sample rates
    of loudspeaker and microphone.

    ``fit.error`` is the cleaned signal: the microphone less a filtered reference. The weights come
    from earlier blocks. A device may compress or gate its sound faster than they can follow, so the
    gain and the timing of their output are also fitted to the last few milliseconds. That fit slows
    down while a near voice is heard. The output is dropped while it would add more than it removes,
    as with a headset. No later sample is seen, so a few milliseconds of it get through when a
    microphone is cut off at once.

    No setting depends on the level of either signal. A sample costs O((1 + n / B) log B). Remove
    any offset first, as ``cancel`` does: one in both signals harms a near voice, and so does a leak
    of that voice into the reference. A click in the reference that is 45 dB above the rest, and is
    not played, slows the learning for many seconds.

    Data must be real. It needs a delay line, so it does not work in ``run``, or inside a filter
    that lengthens the rows, such as ``Volterra``.

    Args:
        block_size: ``B``, the samples between updates, at least 2. About 16 ms suits speech.
        steady: ``q`` of the accurate filter: the path's relative variance gained in a block, from 0
            to below 1.
        agile: ``q`` of the quick filter, in the same range.
        max_drift: The largest clock drift to follow, in samples a sample. The drift is followed
            even through a mute. A long hum or offset can be taken for drift, which loses the echo's
            path. So if both signals share a clock, set 0, which follows none.
        weights_only: Leave the output exactly as the weights give it. The error can then be far
            louder than the microphone.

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
    weights_only: bool = static(default=False)

    def check(self) -> None:
        check_size("block_size", self.block_size, at_least=2)
        for name in ("steady", "agile", "max_drift"):
            check_number(name, getattr(self, name), at_least=0, below=1)
        if self.weights_only not in (False, True):
            raise ValueError(f"weights_only must be True or False, got {self.weights_only!r}.")

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        return cls(block_size=scale.block)

    def init_for(self, setup: Setup) -> FilterState[Memory]:
        check_delay_line("EchoCanceller", setup, "use FDKalman")
        return super().init_for(setup)

    def init_memory(self, weights: Array) -> Memory:
        if jnp.iscomplexobj(weights):
            raise TypeError("EchoCanceller takes real signals only. Use FDKalman for complex.")
        path = echo_path.init(weights, self.block_size)
        paths = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), path)
        nothing, energies, drift = (
            jnp.zeros(shape, weights.dtype) for shape in [(weights.shape[1], 1, 1), 4, ()]
        )
        profile, trim = echo_path.first_profile(path.variance), echo_trim.init(weights.dtype)
        return Memory(paths, Level(nothing, nothing), energies, drift, jnp.asarray(profile), trim)

    def rows_per_block(self) -> int:
        return self.block_size

    def update_block(
        self, state: FilterState[Memory], block: Block
    ) -> tuple[FilterState[Memory], Array]:
        paths, before, energies, drift, profile, trim = state.memory
        heard = echo_path.transform(*block)
        level = echo_path.loudness(before, heard)
        prior, rates = (
            Prior(before.scale, level.scale, profile),
            jnp.array(_NOISE_RATES, drift.dtype),
        )
        observe = jax.vmap(echo_path.observe, (0, 0, None, None))
        outputs, corrected, lags, paths = observe(paths, rates, heard, prior)
        output = _mix(outputs, Energies(*energies))
        if not self.weights_only:
            gap = outputs[1] - outputs[0]
            output, trim = echo_trim.apply(trim, heard.desired, output, gap, heard.present)

        energies += _SMOOTHING * (_latest_energies(heard, outputs) - energies)
        recent = Energies(*energies)
        trim = echo_trim.deepened(trim, recent.microphone, recent.error, self.block_size)
        # A drift that was learnt from noise is as wrong as the path that was.
        drift = jnp.where(echo_path.collapsed(prior).all(), 0, drift)
        drift, slide = self._follow_clock(drift, lags[0], recent)

        profile = echo_path.learnt_profile(paths.variance[0], corrected[0], prior)
        paths, corrected = echo_path.reweighed(paths, corrected, prior.profile, profile)
        volatility = jnp.stack([self.steady, self.agile])  # type: ignore[list-item]
        advance = jax.vmap(echo_path.advance, (0, 0, 0, None, None))
        paths = advance(paths, corrected, volatility, slide, prior._replace(profile=profile))
        paths = _catch_up(_shrink_if_harmful(paths, recent), recent, level.scale)

        weights = _mix(paths.weights, recent).ravel()
        learnt = FilterState(weights, Memory(paths, level, energies, drift, profile, trim))
        return select(heard.present.any(), learnt, state), output

    def _follow_clock(self, drift: Array, lag: Array, recent: Energies) -> tuple[Array, Array]:
        """Two clocks that differ move the echo faster than a long filter can learn it again.

        Returns the new drift, and the samples by which to delay both estimates now.
        """
        # A lag means nothing while no echo is being removed.
        locked = recent.error < _LOCKED * recent.microphone
        lag, most = jnp.where(locked, lag, 0), self.max_drift * self.block_size
        drift = clip(drift + _DRIFT_LEARNT * lag, -most, most)
        believed = drift**3 / (drift**2 + (_DRIFT_DOUBT * self.block_size) ** 2)
        return drift, clip(believed + _DRIFT_NOW * lag, -most, most)


def _latest_energies(heard: Heard, outputs: Array) -> Array:
    steady, agile = heard.present * (heard.desired - outputs)
    return jax.vmap(echo_path.audible)(jnp.stack([heard.desired, steady, agile, steady - agile]))


def _mix(both: Array, recent: Energies) -> Array:
    """The mix of the steady and the agile value that has had the least error.

    The agile estimate fits a near voice a little, and would distort it. A slight lead is ignored.
    """
    lead = recent.steady - recent.agile + recent.apart
    best = clip(divide(lead, 2 * recent.apart), 0, 1)
    removed = divide(best * (lead - best * recent.apart), recent.steady)
    share = best * clip(removed / _TRUST - 1, 0, 1)
    return both[0] + share * (both[1] - both[0])


def _shrink_if_harmful(paths: Path, recent: Energies) -> Path:
    """After a change of room, or in double talk, an estimate may add more echo than it removes."""
    harmful = jnp.stack([recent.steady, recent.agile]) > _HARMFUL * recent.microphone
    weights = jnp.where(harmful[:, None, None], paths.weights * _RETREAT, paths.weights)
    return paths._replace(weights=weights)


def _catch_up(paths: Path, recent: Energies, scale: Array) -> Path:
    """The steady estimate is too sure of itself to follow a change, so the agile one leads it."""
    steady, agile = paths.weights
    gap = jnp.where(recent.agile < _TAKE_OVER * recent.steady, agile - steady, 0)
    doubt = echo_path.spread(gap, paths.noise.shape[1] - 1, scale)
    variance = paths.variance.at[0].set(larger(paths.variance[0], doubt))
    return paths._replace(weights=paths.weights.at[0].add(gap * _CATCH_UP), variance=variance)
