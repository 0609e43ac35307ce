"""RLS and the Kalman filter, as regressions on all the rows so far.

Each fits a path of weights to the rows. With independent rows, such a fit acts in each mode like
a scalar smoother, whose observation ``j`` has more noise than its row: the fit's own error at that
time, as in message passing. So with ``P`` the smoother's variance and ``E`` its true error::

    the precision that it gives to row j is λᵢ uⱼ / (1 + uⱼ mⱼ),    mⱼ = Σ λᵢ Pᵢⱼ
    that row's true noise is (σ² + εⱼ) / λᵢ,                         εⱼ = Σ λᵢ Eᵢⱼ

The filter's own weight ``uⱼ`` is ``forgetting`` to the row's age, or one over ``observation_var``.
Real rows count as if they had one more tap, which makes plain least squares exact.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxasp.theory._answers import Curves, Steady
from jaxasp.theory._setting import Setting

_GROWTH = 1.12  # of the groups of rows with their age, and of the steps that are worked out
_ALIKE = 0.05  # nepers, within which eigenvalues count as one
_SETTLED, _MOST_ROUNDS = 1e-5, 300
_FOR_EVER = 1e3  # memories


class Model(NamedTuple):
    """What the filter believes."""

    weight: float
    rate: float  # of forgetting, in nepers a step
    initial_var: float
    process_var: float


def curves(model: Model, setting: Setting, step: np.ndarray) -> Curves:
    found = []
    for start, end in zip(setting._plants, [*setting._plants, np.inf][1:], strict=True):
        if len(own := step[(step >= start) & (step < end)] - start):
            knots = np.union1d(_spaced(own[-1], _GROWTH**0.5), own[-1])
            fits = _fits(model, setting, start + knots)
            found.append([_between(knots, x, own) for x in (np.log(fits.errors), fits.shares)])
    errors, shares = (np.concatenate(parts) for parts in zip(*found, strict=True))
    excess, msd = np.exp(errors[:, :2].T)

    def mean_weights() -> np.ndarray:
        means = np.array([target.mean for target in setting._targets])
        return np.sum(shares[..., _groups(setting)] * means, axis=1) @ setting._basis.T

    return excess, msd, mean_weights


def steady(model: Model, setting: Setting) -> Steady:
    if not (model.rate or model.process_var):
        target, lag = setting._targets[-1], np.inf if setting.mode_drift.any() else 0
        return target.unmodelled + lag, target.distance + lag, lag
    rate = model.rate or (model.process_var * model.weight * setting.eigenvalues[0]) ** 0.5
    end = max(setting._plants) + np.ceil(_FOR_EVER * (1 / rate + setting.taps))
    [(excess, msd, tracking)] = _fits(model, setting, np.array([end])).errors
    return excess, msd, tracking * bool(setting._drift)


def _spaced(end: float, growth: float) -> np.ndarray:
    """Whole numbers from 0 to below ``end``, at first each and then ever further apart."""
    values = np.unique(np.floor(growth ** np.arange(-1, np.log(end + 1) / np.log(growth) + 1)))
    return values[values < end]


def _between(knots: np.ndarray, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if len(knots) == 1:
        return values
    return scipy.interpolate.PchipInterpolator(np.log1p(knots), values)(np.log1p(counts))


def _groups(setting: Setting) -> np.ndarray:
    return np.unique(np.round(np.log(setting.eigenvalues) / _ALIKE), return_inverse=True)[1]


class _Fits(NamedTuple):
    errors: np.ndarray  # at each step: the excess MSE, the MSD, and the drift's part of the first
    shares: np.ndarray  # of each plant in the weights: (steps, plants, groups)


def _fits(model: Model, setting: Setting, steps: np.ndarray) -> _Fits:
    """The axes of the arrays here are the step, the group of modes and the group of rows."""
    members = _groups(setting) == np.unique(_groups(setting))[:, None]
    sizes = members.sum(axis=1)[:, None]
    eigenvalues = members @ setting.eigenvalues[:, None] / sizes

    counts, times = _groups_of_rows(steps, [*setting._plants])
    weights = model.weight * np.exp(-model.rate * np.maximum(steps[:, None] - 1 - times, 0))
    moves = model.process_var * np.diff(times, prepend=0)
    first = model.initial_var * np.exp(np.minimum(model.rate * steps, 60))[:, None]

    own = np.full(counts.shape, np.inf)
    variances = np.broadcast_to(
        first[..., None] + np.cumsum(moves, 1)[:, None], (len(steps), len(sizes), counts.shape[1])
    )
    for _ in range(_MOST_ROUNDS):
        extra_tap = 0 if setting.complex else _share(eigenvalues * variances, sizes)
        shares = np.broadcast_to(sizes * eigenvalues * (1 + extra_tap), variances.shape)
        before, own = own, np.sum(shares * variances, axis=1)
        precisions = eigenvalues * (counts * weights / (1 + weights * own))[:, None]
        variances, gains = _smoothed(first, moves, precisions)
        if np.allclose(own, before, rtol=_SETTLED, atol=0):
            break
    parts = zip(times, counts, precisions, variances, gains, shares, strict=True)
    errors, plants = zip(*(_errors(setting, members, *part) for part in parts), strict=True)
    return _Fits(np.maximum(errors, np.finfo(float).tiny), np.array(plants))


def _groups_of_rows(steps: np.ndarray, switches: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Their sizes and mean times, oldest first. The last is empty, and stands for the present."""
    ages = np.tile(_spaced(steps.max(), _GROWTH), (len(steps), 1))
    ages = np.hstack([ages, steps[:, None] - switches, 0 * steps[:, None]])
    edges = np.sort(np.clip(ages, 0, steps[:, None]))[:, ::-1]
    counts = -np.diff(edges, append=0)
    return counts, steps[:, None] - edges + np.maximum(counts - 1, 0) / 2


def _share(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.sum(sizes * values, axis=1, keepdims=True), np.finfo(float).tiny)


def _smoothed(
    first: np.ndarray, moves: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variances and the gains of Rauch, Tung and Striebel's smoother for a random walk."""
    if not moves.any():
        variance = first / (1 + first * precisions.sum(axis=2))
        return np.broadcast_to(variance[..., None], precisions.shape), np.ones_like(precisions)
    variances, variance = np.empty_like(precisions), first
    for j in range(moves.shape[1]):
        variance = variance + moves[:, j, None]
        variances[..., j] = variance = variance / (1 + variance * precisions[..., j])
    later = np.roll(moves, -1, axis=1)[:, None]
    rests = later / np.maximum(variances + later, np.finfo(float).tiny)
    for j in reversed(range(moves.shape[1] - 1)):
        variances[..., j] *= rests[..., j]
        variances[..., j] += (1 - rests[..., j]) ** 2 * variances[..., j + 1]
    return variances, 1 - rests


def _errors(
    setting: Setting, members: np.ndarray, *fit: np.ndarray
) -> tuple[tuple[float, float, float], np.ndarray]:
    """One step's row of ``_Fits``."""
    times, counts, precisions, variances, gains, shares = fit
    sizes, order = members.sum(axis=1), np.arange(len(times))
    mean = members / sizes[:, None]  # over each group of modes
    eigenvalues, targets = mean @ setting.eigenvalues, setting._targets

    # How the fit at each time takes in the rows of each other time.
    logs = np.cumsum(np.log(np.maximum(np.roll(gains, 1, axis=1), 1e-100)), axis=1)
    apart = np.exp(-np.abs(logs[:, :, None] - logs[:, None]))
    taken = variances[:, np.maximum.outer(order, order)] * apart * precisions[:, None]
    missed = np.eye(len(times)) - taken

    starts = np.array([*setting._plants])
    stages = np.searchsorted(starts, times, "right") - 1
    within = stages == np.arange(len(starts))[:, None]
    left = np.moveaxis(missed @ within.T, 2, 0)  # of each plant
    means = np.array([target.mean for target in targets])
    moments = (means[:, None].conj() * means).real
    moments[np.diag_indices(len(starts))] = [target.square for target in targets]
    bias = np.einsum("sgj,tgj,stg->gj", left, left, moments @ mean.T)
    spans = times - np.maximum(np.append(0, times[:-1]), starts[stages])
    lag = ((missed @ ((order[:, None] >= order) & (stages[:, None] == stages))) ** 2) @ spans
    lag *= (mean @ setting.mode_drift)[:, None]

    heard = taken**2 / (eigenvalues[:, None, None] * np.maximum(counts, 1))
    unmodelled = np.array([target.unmodelled for target in targets])[stages]
    noise = np.einsum("gjl,gl->gj", heard, (mean @ setting.mode_noise)[:, None] + unmodelled)
    sources = np.array([bias + lag + noise, lag])
    loop = np.eye(len(times)) - np.einsum("gj,gjl->jl", shares, heard)
    extra = np.linalg.solve(loop, np.einsum("gj,kgj->jk", shares, sources))
    total, tracking = sources[..., -1] + (heard[:, -1] @ np.abs(extra)).T

    now = targets[stages[-1]]
    overlaps = (now.bias.conj() * means).real
    overlaps[stages[-1]] = now.overlap.real
    msd = sizes @ total + now.distance - 2 * np.sum(left[..., -1] * (overlaps @ members.T))
    errors = (sizes * eigenvalues) @ total + now.unmodelled, msd, (sizes * eigenvalues) @ tracking
    return errors, within @ taken[:, -1].T
