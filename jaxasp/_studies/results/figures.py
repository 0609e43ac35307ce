"""The figures that sum up one filter's learning curves. ``Curves`` defines each."""

from typing import Any, NamedTuple

import numpy as np

from jaxasp._studies.problems.base import DataFacts
from jaxasp._studies.results import bands
from jaxasp._studies.sums.moments import Moments, infinite_for_nan
from jaxasp._studies.sums.tile import TAIL

Series = dict[str, Moments]

# These are empirical.
_SIGNIFICANT = 4  # standard errors
# A curve is still moving if its last two fifths differ by 1 dB, or by 5% of its whole fall.
_MOST_CHANGE, _MOST_SHARE = 10**0.1, 0.05
_MOST_SLOPE = 10**0.03  # or if it surely goes on by 0.3 dB a fifth, right to its end
_VISIBLE = 3  # the MSE shows a fall of this many times its steady state, which is 6 dB


def _fifth(curve: np.ndarray, back: int = 0) -> np.ndarray:
    length = curve.shape[-1]
    size = max(1, length // TAIL)
    end = max(size, length - back * size)
    return curve[..., end - size : end]


def _average(values: np.ndarray) -> Any:
    """Of the last axis, less the NaN that stands where every trial's sample was missing."""
    with np.errstate(all="ignore"):
        return np.nansum(values, axis=-1) / np.sum(~np.isnan(values), axis=-1)


def _stderr(values: np.ndarray) -> float:
    """Of ``_average``, if the values are independent. One value gives 0."""
    with np.errstate(all="ignore"):
        spread = _average((values - _average(values)) ** 2)
        return np.sqrt(spread / max(np.sum(~np.isnan(values)) - 1, 1))


def steady(curve: np.ndarray) -> Any:
    return _average(_fifth(curve))


class Floor(NamedTuple):
    """The least MSE that a problem allows: the power of ``Trial.noise``. A grid has arrays."""

    power: Any
    independent: Any  # of all that the filter has seen, so that the MSE is it plus the excess

    @classmethod
    def of(cls, facts: DataFacts) -> "Floor | None":
        if facts.noise_power is None:
            return None
        return cls(float(facts.noise_power), bool(facts.noise_is_independent))


def misadjustment(series: Series, floor: Floor | None) -> float:
    """``J / Jmin − 1``; NaN if ``Jmin`` cannot be told.

    ``J − Jmin`` is the excess MSE plus a cross term between the filter's error and the noise.
    That term is zero if the noise is independent, and its estimate then only adds scatter, which
    can dwarf a small misadjustment. So it is left out unless the data shows it.
    """
    mse, excess = (_fifth(series[name].curve) for name in ("mse", "excess_mse"))
    if not np.isfinite(_average(excess)):
        return np.inf
    if floor is not None and np.isinf(floor.power):
        return np.nan
    with np.errstate(all="ignore"):
        if floor is None and "noise" not in series:  # an older file of a user's own problem
            noise = mse - excess
            known = _average(noise) > 2 * _SIGNIFICANT * _stderr(noise)
            return _average(excess) / _average(noise) if known else np.nan
        noise = _fifth(series["noise"].curve) if floor is None else np.full(1, floor.power)
        cross = mse - excess - noise
        shown = abs(_average(cross)) > _SIGNIFICANT * _stderr(cross)
        counts = shown and not (floor and floor.independent)
        above = _average(mse - noise if counts else excess)
        return float(infinite_for_nan(above / _average(noise)))


def is_hidden_by_noise(series: Series) -> bool:
    """Whether the noise is too loud or too impulsive for the MSE to show the filter learn."""
    mse, quiet = series["mse"], series.get("excess_mse", series["mse"])
    with np.errstate(all="ignore"):
        fall = np.fmax.reduce(quiet.curve) - steady(quiet.curve)
        from_noise = quiet is mse or steady(mse.scatter) > 4 * steady(quiet.scatter)
    return not fall >= _VISIBLE * steady(mse.curve) or (from_noise and _is_impulsive(mse))


def _is_impulsive(mse: Moments) -> bool:
    return bands.is_heavy_tailed(Moments(*(_fifth(part) for part in mse)))


class Arrival(NamedTuple):
    """Where a learning curve comes near its steady state."""

    first: int  # the index of that point
    curve: str  # the name of the curve that shows it
    shallow: bool

    def typical(self, curve: np.ndarray) -> int:
        """A like index, for a curve of fewer trials. Noise makes the first arrival early, so this
        counts the points that are still far, before it and after."""
        far = _nearness(curve, self.shallow)[0][: 2 * self.first + 16]
        return int(np.argmax(far) + far.sum())


def convergence(series: Series) -> Arrival | None:
    """None if the filter has not converged."""
    name = "excess_mse" if "excess_mse" in series and is_hidden_by_noise(series) else "mse"
    curve = series[name].curve
    with np.errstate(all="ignore"):
        level = steady(curve)
        # A shallow curve starts within 3 dB, so it must come half of its way instead. That is
        # close enough for a noisy point to dip there by chance, so it must also stay there.
        shallow = not np.fmax.reduce(_smoothed(curve)) - level >= _VISIBLE * level
        far, distance = _nearness(curve, shallow)
        fall = np.fmax.reduce(distance)
        if not (_has_moved(curve, level, fall, shallow) and _has_settled(curve, level, fall)):
            return None
    near = _lasting(~far) if shallow else ~far & ~np.isnan(distance)
    # With an empty delay line, a curve may start low and rise before it falls.
    arrived = near & np.logical_or.accumulate(far)
    return Arrival(int(np.argmax(arrived)), name, shallow) if arrived.any() else None


def _nearness(curve: np.ndarray, shallow: bool) -> tuple[np.ndarray, np.ndarray]:
    """Whether each point is far from the steady state, and how far."""
    with np.errstate(all="ignore"):
        distance = np.abs((_smoothed(curve) if shallow else curve) - (level := steady(curve)))
    return distance > min(level, np.fmax.reduce(distance) / 2), distance


def change_at_the_end(curve: np.ndarray) -> float:
    """The ratio of the last fifth to the one before it."""
    with np.errstate(all="ignore"):
        return float(steady(curve) / _average(_fifth(curve, back=1)))


def _lasting(flags: np.ndarray) -> np.ndarray:
    """Whether each flag stays set for as long again as it took to get there, and a little more."""
    index, misses = np.arange(len(flags)), np.cumsum(np.pad(~flags, (1, 0)))
    return misses[np.minimum(2 * index + 16, len(flags))] == misses[index]


def _smoothed(curve: np.ndarray) -> np.ndarray:
    """The mean over a window round each point, which widens as the curve slows down."""
    index, known = np.arange(len(curve)), ~np.isnan(curve)
    reach = np.minimum(index, 2 + index // 4)
    first, end = index - reach, np.minimum(index + reach + 1, len(curve))
    sums, counts = (np.cumsum(np.pad(x, (1, 0))) for x in (np.where(known, curve, 0), known))
    return (sums[end] - sums[first]) / (counts[end] - counts[first])


def _has_moved(curve: np.ndarray, level: float, fall: float, smoothed: bool) -> bool:
    """Whether the fall is more than noise. If not, it learns too slowly to tell, or not at all."""
    late = np.concatenate([_fifth(curve), _fifth(curve, back=1)])
    return fall > (1 if smoothed else 2) * np.fmax.reduce(np.abs(late - level))


def _has_settled(curve: np.ndarray, level: float, fall: float) -> bool:
    before = _average(_fifth(curve, back=1))
    flat = before == level or 1 / _MOST_CHANGE < before / level < _MOST_CHANGE
    return flat and abs(before - level) < _MOST_SHARE * fall and not _drifts(curve)


def _drifts(curve: np.ndarray) -> bool:
    """Whether a slow mode is still at work, after a fast one has made most of the fall."""
    early, late = np.array_split(_fifth(curve), 2)
    before, first, second = map(_average, (_fifth(curve, back=1), early, late))
    sure = abs(first - second) > _SIGNIFICANT * np.hypot(_stderr(early), _stderr(late))
    # The three means lie three quarters of a fifth, and then half of one, apart.
    slopes = np.array([(before / first) ** (4 / 3), (first / second) ** 2])
    return bool(sure and ((slopes > _MOST_SLOPE).all() or (slopes < 1 / _MOST_SLOPE).all()))
