"""Undo a channel that smears each symbol over its neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax

from jaxasp._core import gaussian
from jaxasp._core.checks import check_size
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._filters.catalogue import with_parts
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.drivers.loops import scan_windows
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._filters.numerics.symbols import constellation
from jaxasp._filters.structures.decision_directed import DecisionDirected
from jaxasp._studies.problems import colour
from jaxasp._studies.problems.arguments import Numbers, check_scalar, check_snr, checked_response
from jaxasp._studies.problems.base import DataFacts, Trial
from jaxasp._studies.problems.drawing import drawn_by
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import option
from jaxasp._studies.problems.textbook import Stationary

_SAME_SYMBOL = 0.05  # a constellation may be scaled to a measured power
_DRIFT = 0  # a random stream


class ChannelEqualization(Stationary):
    """Recover random symbols of unit power from a channel's noisy output.

    The input is the received signal, and the desired signal is the symbols, delayed.
    ``optimum`` holds the Wiener equaliser, and ``minimum_mse`` its error. The misadjustment is
    measured against that.

    That equaliser is linear. So for one with decision feedback, read the MSE and the symbol error
    rate, and not the weight deviation, the excess MSE or the misadjustment.

    Args:
        taps: The equaliser's length.
        snr_db: White noise lies this far below the received power. ``math.inf`` means none.
        channel: The channel's impulse response, at the rate of the received samples.
        symbols: ``"bpsk"``, ``"4-pam"``, ``"qpsk"``, ``"8-psk"``, ``"16-qam"`` or ``"64-qam"``.
        delay: That of the desired signal, in symbols. By default it is the place of the channel's
            largest tap plus half of the equaliser's length.
        noise: A ``Noise``, or the name of its distribution. If it has no variance, ``optimum`` is
            that for Gaussian noise of its scale.
        oversampling: Received samples for each symbol, if more than one. The taps are then
            fractionally spaced, and a trial has ``rows`` in place of ``input``.
        drift: The variance that each of the channel's taps gains in a symbol. ``optimum`` is then
            only that of the start, and a study records only the MSE.
        initial_weights: The weights from which a study's filters start.

    >>> problem = asp.ChannelEqualization(taps=1, snr_db=0, channel=[2])
    >>> problem.optimum, problem.minimum_mse
    (array([0.25]), 0.5)
    """

    taps: int = static(default=11)
    snr_db: float = 30.0
    channel: Numbers = vector(default=(0.3, 1.0, 0.3), kw_only=True)
    symbols: str = static(default="bpsk", kw_only=True)
    delay: int | None = static(default=None, kw_only=True)
    noise: Noise | str | None = option()
    oversampling: int | None = option("static")
    drift: float | None = option(None)

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_options()
        check_snr(self.snr_db)
        if self._given("drift") is not None:
            check_scalar("drift", self._given("drift"), at_least=0)
            self._set(drift=self.drift or None)
        if self._given("oversampling") is not None:
            check_size("oversampling", self.oversampling)
        points, rate = constellation(self.symbols), self._rate
        channel = checked_response("channel", self.channel)
        if (latest := (self.taps + len(channel) - 1) // rate - 1) < 0:
            raise ValueError(f"With oversampling={rate}, the taps reach no symbol. Take more.")
        delay = min((int(np.abs(channel).argmax()) + (self.taps - 1) // 2) // rate, latest)
        if self.delay is not None:
            check_size("delay", delay := self.delay, at_least=0)
        if delay > latest:
            raise ValueError(f"delay must be at most {latest} to reach the taps, got {delay}.")

        memory.check_taps(self.taps, 32 * self.taps**2)  # for the Wiener solution
        noise = self._noise
        noise_std = noise._deviation(np.sum(np.abs(channel) ** 2) / rate, self.snr_db)
        lags = noise_std**2 * noise._autocorrelation(self.taps)
        points = points.astype(np.result_type(points, channel, lags))
        overall = scipy.linalg.convolution_matrix(channel, self.taps).astype(points.dtype)
        overall = overall[rate - 1 :: rate]  # an output follows the last sample of a symbol
        R = overall.conj().T @ overall + colour.toeplitz(lags)
        optimum = np.linalg.solve(R, overall[delay].conj())
        derived = {
            "optimum": optimum,
            "minimum_mse": max(1 - (overall[delay] @ optimum).real, 0),
            "points": points,
            "noise_std": noise_std,
            "first": -(-(self.taps + len(channel) - 2) // rate) - delay,  # desired symbol's place
        }
        self._set(channel=channel, _derived=derived)

    @property
    def _rate(self) -> int:
        return self._given("oversampling") or 1

    def draw(self, key: Array, steps: int) -> Trial:
        derived, rate, length = self._derived, self._rate, len(self.channel)
        count, earlier = rate * steps + self.taps - 1, -(-(self.taps + length - 2) // rate)
        symbol_key, noise_key = jax.random.split(key)
        points = jnp.asarray(derived["points"], self._dtype)
        sent = points[jax.random.choice(symbol_key, len(points), (earlier + steps,))]
        noise = self._unit_noise(noise_key, count) * derived["noise_std"]
        first = jnp.asarray(derived["first"]).astype(jnp.int32)
        desired = lax.dynamic_slice_in_dim(sent, first, steps)
        sent = lax.pad(sent, 0 * sent[0], [(0, rate - 1, rate - 1)])[-(count + length - 1) :]
        received = convolve(self.channel, sent) + noise
        if self._given("drift") is None:
            return self._received(received, desired)
        moved = received + self._drifted(jax.random.key_data(key), sent, count)
        return self._received(moved, desired).replace(plant=None, noise=None)

    def _received(self, signal: Array, desired: Array) -> Trial:
        if (rate := self._rate) == 1:
            return self._trial(signal, desired)
        newest, optimum = self.taps + rate - 2, jnp.asarray(self.optimum, self._dtype)
        columns = [signal[newest - lag :: rate][: len(desired)] for lag in range(self.taps)]
        rows = jnp.stack(columns, axis=1)
        return Trial(desired, rows=rows, plant=optimum, noise=desired - matmul(rows, optimum))

    def _drifted(self, key: Array, sent: Array, count: int) -> Array:
        """What the channel's random walk adds to the received signal."""
        own = gaussian.subkey(key, 1)
        walk = gaussian.table(own, _DRIFT, 0, (count, len(self.channel)), self._dtype)

        def step(change: Array, row: Array, move: Array) -> tuple[Array, Array]:
            return change + move, apply(row, change)

        added = scan_windows(step, jnp.zeros_like(walk[0]), sent[:, None], walk)[1]
        return added * jnp.sqrt(self._given("drift") / self._rate)

    def _unit_noise(self, key: Array, count: int) -> Array:
        if self._noise._is_plain:
            return jax.random.normal(key, (count,), self._dtype)
        return self._noise._whole(key, self._dtype, count)

    def check_algorithm(self, algorithm: Filter) -> None:
        if drawn_by(self) is not ChannelEqualization:  # which may send other symbols
            return
        for part in with_parts(algorithm):
            if isinstance(part, DecisionDirected):
                gaps = np.abs(np.subtract.outer(self._derived["points"], np.asarray(part.symbols)))
                if gaps.min(axis=1).max() > _SAME_SYMBOL:
                    raise ValueError(
                        f"The problem sends {self.symbols} symbols, but the equaliser decides "
                        f"among others. Give it the setting symbols={self.symbols!r}."
                    )

    def data_facts(self) -> DataFacts:
        return super().data_facts() if self._given("drift") is None else DataFacts(has_gaps=False)
