"""An equaliser that goes on learning from its own decisions."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray, as_array, pushed
from jaxasp._core.checks import check_finite, check_number, check_size
from jaxasp._core.pytree import static, vector
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.block import Block
from jaxasp._filters.contract.guards import checked_update
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.numerics.symbols import constellation, nearest
from jaxasp._filters.projection.nlms import NLMS
from jaxasp._filters.structures.feedback import Fed, FedBack, joined, parts

_Memory = Fed[Array]  # its own part counts the steps


class DecisionDirected(FedBack):
    """An equaliser whose ``inner`` filter learns, after training, from its own decisions.

    It trains on the desired signal, which holds the symbols, delayed by the channel's delay and
    about half the equaliser's length. Mark each symbol that you do not know with NaN: there it
    learns from its decision, the symbol nearest its output. It needs enough training for most
    decisions to be right, or it may settle on a wrong delay or phase. With no known symbols at all,
    start from the weights of ``CMA``.

    A step costs the inner filter's on ``n + feedback`` taps, and a search of the symbols.

    Args:
        inner: Any filter. With feedback it must take single rows and work in ``run``.
        symbols: ``"bpsk"``, ``"4-pam"``, ``"qpsk"``, ``"8-psk"``, ``"16-qam"`` or ``"64-qam"``, at
            unit power, or an array of two or more points.
        training: After so many steps it learns from its decisions alone, so that in a study the
            true symbols only score it. By default it trains on every symbol that it is given.
        feedback: So many of the last symbols join each row, and their weights come last. That makes
            a decision-feedback equaliser, for a channel with deep nulls. The ``optimum`` of
            ``ChannelEqualization`` is linear, so judge this by the MSE and the error rate, and not
            by ``msd``, ``excess_mse`` or the misadjustment.

    >>> equaliser = asp.DecisionDirected(asp.NLMS(step_size=1), "bpsk")
    >>> fit = asp.adapt(equaliser, [2, -2.5, 4], [1, np.nan, np.nan], taps=1)
    >>> print(equaliser.decide(fit.output[1:]), fit.weights.round(4))
    [-1.  1.] [0.25]
    """

    symbols: str | EitherArray = vector()
    training: int | None = None
    feedback: int = static(default=0)

    def check(self) -> None:
        check_size("feedback", self.feedback, at_least=0)
        super().check()
        if self.training is not None:
            check_number("training", self.training, at_least=0, below=2**31 - 1)
        given = self.symbols
        points = constellation(given) if isinstance(given, str) else as_array("symbols", given)
        check_finite("symbols", points)
        if points.ndim != 1 or len(points) < 2:
            raise ValueError(f"symbols must list two or more points, got shape {points.shape}.")
        self._set(symbols=1.0 * points)

    @classmethod
    def suited_to(cls, scale: Scale, inner: type[Filter] = NLMS) -> Self:
        return cls(inner.suited_to(scale), constellation("bpsk") * scale.desired_rms)

    def decide(self, output: ArrayLike) -> Array:
        """The nearest symbol to each output, such as those of ``fit.output``."""
        points = jnp.asarray(self.symbols)
        return jnp.vectorize(lambda value: nearest(points, value))(jnp.asarray(output))

    def fed_back(self) -> int:
        return self.feedback

    def init_for(self, setup: Setup) -> FilterState[_Memory]:
        if jnp.iscomplexobj(self.symbols) and not jnp.issubdtype(setup.dtype, jnp.complexfloating):
            raise TypeError("The symbols are complex, but the data is real. Make the data complex.")
        return super().init_for(setup)

    def init_memory(self, weights: Array) -> Array:
        return jnp.int32(0)

    def _symbol(self, output: Array, desired: Array, step: Array) -> Array:
        """What to learn from."""
        is_over = False if self.training is None else step >= self.training
        decision = nearest(jnp.asarray(self.symbols), output)
        return jnp.where(jnp.isnan(desired) | is_over, decision, desired)

    def update(
        self, state: FilterState[_Memory], row: Array, desired: Array
    ) -> tuple[FilterState[_Memory], Array]:
        inner, line, step = parts(state)
        row = jnp.concatenate([row, line])
        # An output comes before the learning, so the compiler drops the rest of this first call.
        output = checked_update(self.inner, inner, row, jnp.zeros_like(desired))[1]
        symbol = self._symbol(output, desired, step)
        inner = checked_update(self.inner, inner, row, symbol)[0]
        return joined(inner, pushed(line, symbol), _later(step, 1)), output

    def skip(self, state: FilterState[_Memory], row: Array) -> FilterState[_Memory]:
        return self.update(state, row, jnp.full((), jnp.nan, row.dtype))[0]

    def update_block(
        self, state: FilterState[_Memory], block: Block
    ) -> tuple[FilterState[_Memory], Array]:
        (inner, line, step), length = parts(state), len(block.desired)
        unknown = block._replace(desired=jnp.full_like(block.desired, jnp.nan))
        outputs, steps = unknown.feed(self.inner, inner)[1], _later(step, jnp.arange(length))
        symbols = jax.vmap(self._symbol)(outputs, block.desired, steps)
        inner = block._replace(desired=symbols).feed(self.inner, inner)[0]
        return joined(inner, line, _later(step, length)), outputs


def _later(step: Array, count: ArrayLike) -> Array:
    return (step + jnp.minimum(count, jnp.iinfo(jnp.int32).max - step)).astype(jnp.int32)
