"""A user's own recordings as a problem: each trial is an excerpt."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_floats
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.pytree import assemble, static, vector
from jaxasp._filters.contract.inputs import check_signal, checked_desired
from jaxasp._studies.problems.base import DataFacts, Problem, Trial


class _Joined(NamedTuple):
    """The recordings end to end. Each follows the zeros of an empty delay line."""

    input: Any
    desired: Any
    noise: Any
    starts: Any  # of the part of each that may be used
    ends: Any


class Recordings(Problem):
    """Recorded signals. A trial is an excerpt, and every place of one is as likely.

    Args:
        u: The input, as for ``adapt``; or a list of several, which may differ in length.
        d: The desired signal of each. NaN marks a missing sample.
        taps: The length of the filter, for each channel.
        noise: The part of each ``d`` that no filter can explain, if you know it.
        holdout: The share at the end of each recording that ``train`` and ``tune`` keep for their
            score. ``monte_carlo`` draws from all of it.
        span: Where the part of each recording that may be used begins and ends, as shares of it.

    >>> u = np.random.default_rng(0).normal(size=999).astype("float32")
    >>> problem = asp.Recordings([u, u[:500]], [2 * u, -u[:500]], taps=1)
    >>> bool(asp.monte_carlo(asp.NLMS(1), problem, trials=8, steps=99)["NLMS"].mse[-1] < 1e-9)
    True
    """

    u: ArrayLike | Sequence[ArrayLike] = vector()
    d: ArrayLike | Sequence[ArrayLike] = vector()
    taps: int = static()
    noise: ArrayLike | Sequence[ArrayLike] | None = vector(default=None, kw_only=True)
    holdout: float = static(default=0.25, kw_only=True)
    span: tuple[float, float] = static(default=(0, 1), kw_only=True)
    _joined: _Joined = dataclasses.field(init=False, repr=False, metadata={"vector": True})

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        check_number("holdout", self.holdout, above=0, below=1)
        check_number("span", self.span, at_least=0, at_most=1)
        if np.shape(self.span) != (2,) or self.span[0] >= self.span[1]:
            raise ValueError(f"span must be a start and a later end, got {self.span}.")
        given = {name: _listed(getattr(self, name)) for name in ("u", "d", "noise")}
        if len({len(x) for x in given.values() if x is not None}) > 1:
            raise ValueError("u, d and any noise must each have the same number of recordings.")
        noises = given["noise"] or [None] * len(given["u"])
        parts = [*map(_checked, given["u"], given["d"], noises)]
        if len({(u.shape[1:], d.shape[1:]) for u, d, _ in parts}) > 1:
            raise ValueError("The recordings must all have the same channels and outputs.")
        lengths, dtype = (
            np.array([len(x[0]) for x in parts]),
            np.result_type(*(x[0] for x in parts)),
        )

        def joined(series: Sequence[np.ndarray]) -> np.ndarray:
            gap = np.zeros((self.taps - 1, *series[0].shape[1:]), dtype)
            return np.concatenate([piece for x in series for piece in (gap, x)], dtype=dtype)

        series = [None if x[0] is None else joined(x) for x in zip(*parts, strict=True)]
        ends = np.cumsum(lengths + self.taps - 1, dtype=np.int32)
        edges = (np.int32(ends - np.ceil(np.round((1 - x) * lengths, 6))) for x in self.span)
        self._set(span=tuple(map(float, self.span)), _joined=_Joined(*series, *edges))

    @property
    def longest(self) -> int:
        """The most steps that a trial can have."""
        return int(np.max(self._joined.ends - self._joined.starts))

    def split(self) -> tuple[Self, Self]:
        """The part to train on, and the ``holdout``, as problems of their own."""
        start, end = self.span
        cut = end - self.holdout * (end - start)
        return self.replace(span=(start, cut)), self.replace(span=(cut, end))

    def prepared_for(self, steps: int) -> Self:
        if isinstance(self._joined.ends, np.ndarray) and steps > self.longest:
            raise ValueError(
                f"A trial of {steps} steps does not fit: the longest recording has {self.longest} "
                "samples that may be used. Take fewer steps."
            )
        return assemble(type(self), vars(self) | dict.fromkeys(["u", "d", "noise"]))

    def data_facts(self) -> DataFacts:
        desired = self._joined.desired
        return DataFacts(
            has_gaps=not isinstance(desired, np.ndarray) or bool(np.isnan(desired).any())
        )

    def begin_trial(self, key: Array, steps: Array | int) -> Array:
        """Where the excerpt starts."""
        starts, ends = map(jnp.asarray, self._joined[3:])
        places = jnp.maximum(ends - starts - jnp.int32(steps) + 1, 0)
        chosen = jax.random.randint(key, (), 0, places.sum(dtype=jnp.int32), jnp.int32)
        before = jnp.cumsum(places, dtype=jnp.int32) - places
        number = jnp.sum(before <= chosen) - 1
        return starts[number] + chosen - before[number]

    def draw_chunk(self, state: Array, start: Array, count: int) -> tuple[Array, Trial]:
        def cut(series: Array | None, first: Array, length: int) -> Any:
            places = first + lax.iota(jnp.int32, length)
            return None if series is None else jnp.asarray(series).at[places].get(mode="clip")

        u, d, noise = (cut(series, state + start, count) for series in self._joined[:3])
        past = cut(self._joined.input, state + start - (self.taps - 1), self.taps - 1)
        return state, Trial(d, u, past, noise=noise)


def _listed(value: Any) -> Any:
    is_several = isinstance(value, list | tuple) and len(value) > 0 and np.ndim(value[0]) > 0
    return None if value is None else list(value) if is_several else [value]


def _checked(u: ArrayLike, d: ArrayLike, noise: ArrayLike | None) -> tuple[Any, Any, Any]:
    signal, desired, own = as_floats(u=u, d=d, noise=noise)
    check_signal("u", signal)
    desired = checked_desired("d", desired, "u", signal)
    own = None if own is None else np.asarray(checked_desired("noise", own, "u", signal))
    return np.asarray(signal), np.asarray(desired), own
