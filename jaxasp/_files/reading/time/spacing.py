"""Whether times are evenly spaced, allowing for their rounding, and by what step."""

from typing import NamedTuple

import numpy as np

_JITTER = 0.1  # steps within this share of their mean are even, as months are
_REGULAR = 0.05  # longer steps that are commoner than this may be rounding, rather than lost rows
_FEW = 2  # more repeats of a time than this may be rounding too


class Spacing(NamedTuple):
    step: float  # the usual one if rows were dropped, and otherwise the mean
    doubt: float  # in the step, as a share of it
    fault: int | None = None  # the first row that follows a step out of line
    places: np.ndarray | None = None  # of the rows in an even grid, if only dropped or repeated

    @property
    def is_uneven(self) -> bool:
        return self.fault is not None and self.places is None


def of(times: np.ndarray, is_exact: bool = False) -> Spacing:
    """``times`` are finite, and not all the same. A count ``is_exact``: it was not rounded."""
    steps, rows = np.diff(times), np.arange(len(times))
    usual, grain = float(np.median(steps)), 0 if is_exact else _grain(times)
    even = _fitted(rows, times)
    if np.all(np.abs(steps - even.step) <= _JITTER * even.step):
        return even
    if usual == 0 and steps.min() == 0:
        return _coarse(times)
    is_on_a_line = 2 * even.doubt * np.ptp(times) <= 1.2 * grain and steps.min() >= 0
    differs, repeats = np.abs(steps - usual) > grain / 2, np.sum(steps == 0)
    if is_on_a_line and (usual > 1.5 * grain or differs.mean() > _REGULAR or repeats > _FEW):
        return even
    if usual > 0:
        counts = np.round(steps / usual)
        slack = max(2 * _JITTER * usual, 1.1 * grain * (usual > 2.5 * grain))
        near = steps[counts == 1].mean() if (counts == 1).mean() > 0.5 else 0
        counts = np.round(steps / (near or usual))
        are_whole = near and np.all(abs(steps - counts * near) <= slack) and np.any(counts != 1)
        if are_whole and np.sum(counts < 1) == repeats <= _FEW:
            places = np.concatenate([[0], np.cumsum(counts)])
            fault = int(np.argmax(counts != 1)) + 1
            return _fitted(places, times)._replace(fault=fault, places=places)
    out = steps < 0 if steps.min() < 0 else np.abs(steps - usual) > _JITTER * usual
    return Spacing(float(steps.mean()), even.doubt, int(out.argmax()) + 1)


def _fitted(places: np.ndarray, times: np.ndarray) -> Spacing:
    """The least-squares line. Its doubt is half the width of the band that holds the times."""
    places, times = places - places.mean(), times - times[0]
    step = places @ times / (places @ places)
    return Spacing(float(step), float(np.ptp(times - step * places) / np.ptp(times) / 2))


def _coarse(times: np.ndarray) -> Spacing:
    """Many rows share a stamp, so only those at which it changes tell the time."""
    changes = np.flatnonzero(np.diff(times)) + 1
    if len(changes) < 2:
        return Spacing(np.nan, np.inf)
    even, jumps = _fitted(changes, times[changes]), np.diff(times)[changes - 1]
    off = np.abs(np.diff(changes) * even.step - jumps[1:]) > np.median(jumps) + even.step
    out = off | (jumps[1:] > 3 * np.median(jumps))
    # A logger's own clock gives each stamp the same count of rows, give or take one.
    odd = np.abs(np.diff(changes) - np.median(np.diff(changes))) > 1
    if np.ptp(jumps) < _JITTER * jumps[0] and odd.mean() < _REGULAR:
        out |= odd
    return even._replace(fault=int(changes[1:][out.argmax()])) if out.any() else even


def _grain(times: np.ndarray) -> float:
    """The last decimal place that is written, at the end where the times are largest."""
    largest = times[-100:] if abs(times[-1]) >= abs(times[0]) else times[:100]
    size = float(np.abs(largest).max()) or 1.0
    for digits in range(15):
        grain = 10.0 ** (np.floor(np.log10(size)) - digits)
        if np.all(np.abs(largest / grain - np.round(largest / grain)) < 1e-3):
            return grain
    return 2 * float(np.spacing(size))


def simplest(value: float, doubt: float) -> tuple[float, int]:
    """The number within this share of ``value`` that has, or whose inverse has, fewest digits."""
    for digits in range(1, 13):
        for guess in float(f"{value:.{digits}g}"), 1 / float(f"{1 / value:.{digits}g}"):
            if abs(guess - value) <= max(doubt, 1e-9) * value:
                return float(f"{guess:.15g}"), digits
    return value, 13
