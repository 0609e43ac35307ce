"""What a filter is told before its first row."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.checks import check_size

if TYPE_CHECKING:
    from jaxasp._filters.contract.base import Filter


@dataclasses.dataclass(frozen=True)
class Setup:
    """The input that a filter is about to get, and the weights that it is to start from.

    Drivers pass one to ``Filter.init_for``. A row is a ``(taps, channels)`` window of the input,
    newest sample first, flattened. The rows of ``run`` count as one tap on each of many channels.

    Attributes:
        taps: The samples of each channel in a row.
        channels: The number of input signals.
        dtype: That of the data and the weights.
        delay_line: Whether each row is the one before, moved on by a sample. False in ``run``.
        initial: The weights that the caller gave, if any. Read them with ``weights``.
        outputs: The number of desired signals. It is 1 unless the filter ``joins_outputs``.

    >>> setup = asp.Setup(taps=3, channels=2)
    >>> setup.columns, asp.NLMS().init_for(setup).weights.shape
    (6, (6,))
    """

    taps: int
    channels: int = 1
    _: dataclasses.KW_ONLY
    dtype: DTypeLike = float
    delay_line: bool = True
    initial: ArrayLike | None = None
    outputs: int = 1

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        check_size("channels", self.channels)
        check_size("outputs", self.outputs)
        vars(self)["dtype"] = jax.dtypes.canonicalize_dtype(jnp.result_type(self.dtype, 1.0))

    @property
    def columns(self) -> int:
        """The length of a row."""
        return self.taps * self.channels

    def weights(self, count: int | None = None, sets: int | None = None) -> Array:
        """The initial weights, as a vector of ``count``: by default, one for each column.

        With ``sets``, as for several outputs, their shape is ``(count, sets)``. The caller may
        then have given one set for all.
        """
        count, last = self.columns if count is None else count, () if sets is None else (sets,)
        if self.initial is None:
            return jnp.zeros((count, *last), self.dtype)
        given, window = jnp.asarray(self.initial), (self.taps, self.channels)
        by_channel = self.delay_line and count == self.columns
        one = [(count,), (count, 1), *[window] * by_channel]
        whole = [(count * (sets or 1),), *((*shape, *last) for shape in one)]
        if given.shape not in one + whole:
            wanted = window if by_channel and self.channels > 1 else (count,)
            raise ValueError(f"weights must have shape {(*wanted, *last)}, got {given.shape}.")
        if jnp.iscomplexobj(given) and not jnp.issubdtype(self.dtype, jnp.complexfloating):
            raise TypeError("The initial weights are complex, but the dtype is real.")
        table = jnp.broadcast_to(given.reshape(count, -1), (count, sets or 1))
        return table.reshape(count, *last).astype(self.dtype)

    def on_rows(self, columns: int) -> "Setup":
        """The setup of an inner filter that gets rows of this length, which are no delay line."""
        return self.replace(taps=1, channels=columns, delay_line=False)

    def replace(self, **changes: Any) -> "Setup":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def rows_like(weights: Array) -> Setup:
    """The setup for rows with a column for each of these initial weights."""
    return Setup(1, weights.size, dtype=weights.dtype, delay_line=False, initial=weights.ravel())


def check_delay_line(name: str, setup: Setup, otherwise: str) -> None:
    if not setup.delay_line:
        raise ValueError(
            f"{name} needs a signal in a delay line, not arbitrary rows. Give the signal to "
            f"adapt, or {otherwise}."
        )


def refusal(algorithm: "Filter", setup: Setup) -> str | None:
    """Why a filter does not take this input, in its own words; None if it does."""
    try:
        jax.eval_shape(lambda: algorithm.init_for(setup))
    except (TypeError, ValueError) as failure:
        return str(failure)
    return None


def needs_delay_line(algorithm: "Filter") -> bool:
    line = Setup(taps=2)
    return refusal(algorithm, line.on_rows(2)) is not None and refusal(algorithm, line) is None


def weight_count(algorithm: "Filter", setup: Setup) -> int:
    return jax.eval_shape(lambda: algorithm.init_for(setup.replace(initial=None))).weights.size
