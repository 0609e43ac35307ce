"""Which settings to tune, and a map from the real line into the range of each.

A range is found by asking the filter's own ``check``, so a user's filter needs no table.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxasp._core.checks import check_choice
from jaxasp._core.pytree import cast
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import hyperparameters, with_values

_FAR = 1e15  # a setting that may be this large has no limit
_INSET = 0.01  # how far inside its range a setting starts, if it is given on the edge


class Range(NamedTuple):
    """An open interval. Its coordinate is a logit, a logarithm, or the value itself."""

    low: float
    high: float

    def coordinate(self, value: float) -> float:
        if not self.low < value < self.high:
            inset = _INSET * min(self.high - self.low, 1)
            value = self.low + inset if value <= self.low else self.high - inset
        if np.isinf(self).all():
            return value
        gaps = np.array([value - self.low, self.high - value])
        return float(np.log(np.where(np.isinf(gaps), 1, gaps)) @ [1, -1])

    def value(self, coordinate: float) -> tuple[float, float]:
        """The value at a coordinate, and its derivative."""
        if np.isinf(self).all():
            return coordinate, 1.0
        if np.isinf(self.high):
            return self.low + np.exp(coordinate), np.exp(coordinate)
        if np.isinf(self.low):
            return self.high - np.exp(-coordinate), np.exp(-coordinate)
        (share, rest), width = scipy.special.expit([coordinate, -coordinate]), self.high - self.low
        return self.low + width * share, width * share * rest


def accepts(algorithm: Filter, values: dict[str, float]) -> bool:
    try:
        with_values(algorithm, values)
    except (TypeError, ValueError):
        return False
    return True


def stated(algorithm: Filter, name: str, value: float) -> Range:
    """What the filter's ``check`` allows for a setting that has this value now."""
    return Range(*(_limit(algorithm, name, value, sign) for sign in (-1, 1)))


def _keeping_its_sign(span: Range, value: float) -> Range:
    """With no stated limit, a setting that is tuned at least keeps its sign."""
    low, high = span
    return Range(
        0.0 if low == -np.inf and value > 0 else low, 0.0 if high == np.inf and value < 0 else high
    )


def _limit(algorithm: Filter, name: str, inside: float, sign: int) -> float:
    """The last value that the filter accepts in this direction, by bisection."""
    outside = sign * _FAR
    if accepts(algorithm, {name: outside}):
        return sign * np.inf
    for _ in range(120):
        middle = (inside + outside) / 2
        inside, outside = (
            (middle, outside) if accepts(algorithm, {name: middle}) else (inside, middle)
        )
    return float(f"{round(inside, 18):.14g}") + 0.0


def real_settings(algorithm: Filter) -> dict[str, float]:
    values = {
        name: float(value)
        for name, value in hyperparameters(cast(algorithm, np.float64))  # a count stays whole
        if np.asarray(value).dtype.kind == "f" and np.isfinite(value)
    }
    if not values:
        kind = type(algorithm).__name__
        raise ValueError(f"{kind} has no setting that is a real number, so nothing can be tuned.")
    return values


def choose(
    algorithm: Filter, settings: str | Sequence[str] | Mapping[str, Sequence[float] | None] | None
) -> dict[str, tuple[Range, float]]:
    """The range and the starting value of each setting to tune."""
    values = real_settings(algorithm)
    ranges = {name: _keeping_its_sign(stated(algorithm, name, x), x) for name, x in values.items()}
    kind = type(algorithm).__name__
    if settings is None:
        settings = [n for n, x in values.items() if x and ranges[n].low < x < ranges[n].high]
        if not settings:
            raise ValueError(
                f"Every setting of {kind} is zero or at the edge of its range, where it is left "
                f"alone. Name those to tune, as in settings={next(iter(values))!r}."
            )
    if not isinstance(settings, str | list | tuple | Mapping) or not settings:
        raise TypeError(f"settings must name one or more of {', '.join(values)}, got {settings!r}.")
    if not isinstance(settings, Mapping):
        settings = dict.fromkeys([settings] if isinstance(settings, str) else settings)
    for name in settings:
        if isinstance(name, str) and getattr(algorithm, name, 0) is None:
            raise ValueError(f"{name} is None. Give {kind} a value of it to start from.")
        check_choice("settings", name, values)
    return {n: (_narrowed(n, ranges[n], asked), values[n]) for n, asked in settings.items()}


def _narrowed(name: str, allowed: Range, asked: Sequence[float] | None) -> Range:
    if asked is None:
        return allowed
    if np.shape(asked) != (2,) or not all(isinstance(x, int | float | np.number) for x in asked):
        raise TypeError(f"settings[{name!r}] must be a pair (low, high) or None, got {asked!r}.")
    low, high = max(float(asked[0]), allowed.low), min(float(asked[1]), allowed.high)
    if not low < high:
        raise ValueError(
            f"settings[{name!r}] is {tuple(asked)}. Give a low below a high, between "
            f"{allowed.low:g} and {allowed.high:g}."
        )
    return Range(low, high)
