"""Filters with leakage or a nonlinear error, whose moments have no closed form.

In each mode the weights' error ``v`` obeys, for a plant ``w`` that gains ``q`` in a step::

    K ← (1 − l) (1 − l − 2α) K + 2l (1 − l − α) C + l² W + N + q,      K = E|v|²
    C ← (1 − l − α) C + l W + q,    W ← W + q,                        C = E[v w*], W = E|w|²

``l`` is the leak, ``α`` the share of ``v`` that a step removes on average, and ``N`` the power of
that step. For a nonlinear error both depend on the excess MSE.
"""

import abc
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp.theory._answers import Curves, Steady
from jaxasp.theory._modes import powers
from jaxasp.theory._results import NoTheory
from jaxasp.theory._setting import CASES, Setting
from jaxasp.theory._theory import F, Theory

_PLANTS = 256  # random ones, over which a nonlinear curve is averaged
_QUANTILES = np.array([*map(NormalDist().inv_cdf, (np.arange(24) + 0.5) / 24)])
_SETTLED, _MOST_ROUNDS = 1e-9, 10_000
_CAUTION = 0.1  # the share of a correction that a round of the search for the steady state makes
_FURTHEST = 1e4  # times the plant: a larger error is no steady state
_RUNAWAY_STEPS, _FEWEST_STRIDES = 100, 8
_STRIDE_CHANGE, _STRIDE_RATE = 0.01, 0.1  # the most that a stride changes K, and removes of v


class Rule(NamedTuple):
    leak: float
    step: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # α and N, from K
    scatter: Callable[[np.ndarray], np.ndarray] | None  # of a step in the excess MSE, if nonlinear


class Stepwise(Theory[F], abc.ABC):
    covers = tuple(CASES)  # a long plant is refused below, with no advice to cover it

    @abc.abstractmethod
    def _rule(self) -> Rule: ...

    def _check_form(self) -> None:
        """Raise if the filter does not obey this recursion at all."""

    def curves(self, step: np.ndarray) -> Curves:
        self._check_form()
        self._check_length()
        return _curves(self._rule(), self.setting, step)

    def steady_state(self) -> Steady:
        self._check_form()
        self._check_adapts()
        self._check_length()
        return _steady(self._rule(), self.setting)

    def best_tracking(self) -> Filter:
        self._check_form()
        raise NoTheory("There is no best step for leakage or a nonlinear error here. Use asp.tune.")

    def _check_length(self) -> None:
        if len(self.setting._in_plant) > self.setting.taps:
            raise NoTheory(
                "There is no theory of leakage or of a nonlinear error for a plant that is longer "
                "than the filter."
            )


def _plants(setting: Setting, rule: Rule, stage: int) -> tuple[np.ndarray, np.ndarray]:
    """``E w`` and ``E|w|²``, with a row for each plant that takes a path of its own."""
    target = setting._targets[stage]
    is_alike = setting._is_white and len(setting._plants) == 1  # so every plant is as far from zero
    if rule.scatter is None or is_alike or target.mean.any():
        return target.mean[None], target.square[None]
    rng, size = np.random.default_rng(stage), setting._statistics.plant_taps
    plants = rng.normal(size=(_PLANTS, size)) + 1j * setting.complex * rng.normal(
        size=(_PLANTS, size)
    )
    plants *= rng.random((_PLANTS, size)).argsort(axis=1) < (setting._statistics.nonzero or size)
    plants = plants / np.linalg.norm(plants, axis=1, keepdims=True) @ setting._basis[:size].conj()
    plants *= np.sqrt(target.square / np.mean(np.abs(plants) ** 2, axis=0))  # less sampling error
    return plants, np.abs(plants) ** 2


def _without_runaways(plant: np.ndarray, W: np.ndarray, rule: Rule) -> tuple[np.ndarray, ...]:
    """With a steep error function a few plants diverge. They would hide all the others."""
    K = W
    for _ in range(_RUNAWAY_STEPS if len(W) > 1 else 0):
        alpha, power = rule.step(K)
        K = (1 - 2 * alpha) * K + power
    kept = np.flatnonzero(np.isfinite(K).all(axis=1))
    rows = np.resize(kept, len(W)) if 2 * len(kept) > len(W) else slice(None)
    return plant[rows], W[rows]


def _spread(K: np.ndarray, scatter: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """Rows that stand for quantiles of the trials, moved apart by a variance of the excess MSE.

    Each mode takes the part of it that its own steps cause, and keeps its mean over the rows.
    """
    excess = K @ eigenvalues
    widths = np.gradient(np.log(excess), _QUANTILES)
    added = np.minimum(scatter / excess**2, 1)
    moves = _QUANTILES * (np.sqrt(widths**2 + added) - np.abs(widths))
    logs = np.outer(moves * excess / (K @ eigenvalues**3), eigenvalues**2)
    moved = K * np.exp(np.clip(logs, _QUANTILES[0], _QUANTILES[-1]))
    return moved * K.sum(axis=0) / np.maximum(moved.sum(axis=0), np.finfo(float).tiny)


def _total(rates: np.ndarray, count: int) -> np.ndarray | int:
    """``Σ (1 − rate)ˢ`` over ``count`` steps."""
    return 1 if count == 1 else powers(rates.ravel(), np.array([count]))[1].reshape(rates.shape)


def _stride(K: np.ndarray, change: np.ndarray, rates: np.ndarray, most: float) -> int:
    """How many steps may be taken as one, with ``α`` and ``N`` held as they are."""
    is_far = abs(change) > _STRIDE_CHANGE * K * rates  # from where it would come to rest
    return int(max(1, np.min(_STRIDE_CHANGE * K / abs(change), where=is_far, initial=most)))


def _course(
    rule: Rule, setting: Setting, last: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Some steps up to ``last``, each with ``K`` and the mean weights. A line joins the others."""
    leak, kept, drift = rule.leak, 1 - rule.leak, setting.mode_drift
    weights, square, ends = np.zeros(1), np.zeros(1), [*setting._plants, np.inf][1:]
    for stage, (start, end) in enumerate(zip(setting._plants, ends, strict=True)):
        plant, W = _without_runaways(*_plants(setting, rule, stage), rule)
        C, weights = W - (plant.conj() * weights).real, weights + 0 * plant
        K, is_last = 2 * C - W + square, end == np.inf and not leak
        scatter = rule.scatter if len(K) == 1 and is_last else None
        K = K if scatter is None else np.repeat(K, len(_QUANTILES), axis=0)
        now, final, is_settled = start, int(min(end - 1, last)), False
        while now <= final:
            yield now, K, weights
            alpha, power = rule.step(K)
            rates, before = leak * (2 - leak) + 2 * kept * alpha, K
            change = power + drift - rates * K
            if leak:
                change += leak * (2 * (kept - alpha) * C + leak * W)
            most: float = min(final - now, now - start) // _FEWEST_STRIDES
            if scatter is not None:  # the spread balances the pull within a step
                most = min(most, _STRIDE_RATE / rates.max())
            count = 1 if rule.scatter is None else _stride(K, change, rates, most)
            if is_settled and now < final:
                now = final
                continue
            K, now = K + _total(rates, count) * change, now + count
            if scatter is not None:
                K = _spread(K, count * scatter(K), setting.eigenvalues)
            total = _total(alpha + leak, count)
            C, W = C + total * (leak * W + drift - (alpha + leak) * C), W + count * drift
            weights = weights + total * (alpha * plant - (alpha + leak) * weights)
            is_settled = (is_last or not setting._drift) and not (
                abs(K - before) > _SETTLED * K
            ).any()
        square = W - 2 * C + K


def _curves(rule: Rule, setting: Setting, step: np.ndarray) -> Curves:
    knots, place, previous = {}, 0, None
    with np.errstate(all="ignore"):  # an unstable filter overflows
        for latest in _course(rule, setting, step[-1]):
            if latest[0] >= step[place]:  # keep only the neighbours of the steps that are asked for
                for now, K, weights in (x for x in (previous, latest) if x and x[0] not in knots):
                    knots[now] = K.mean(axis=0), weights.mean(axis=0)
                place = min(int(np.searchsorted(step, latest[0], "right")), len(step) - 1)
            previous = latest
        K, means = map(np.array, zip(*knots.values(), strict=True))

        def at_each_step(values: np.ndarray) -> np.ndarray:
            return np.interp(step, [*knots], values)

        errors = np.array(
            [at_each_step(K @ x) for x in (setting.eigenvalues, np.ones(setting.taps))]
        )
    excess, msd = np.where(np.isfinite(errors), errors, np.inf)

    def mean_weights() -> np.ndarray:
        found = np.apply_along_axis(at_each_step, 0, means) @ setting._basis.T
        found = found * (not setting._is_random)
        return found if setting.complex else found.real

    return excess, msd, mean_weights


def _steady(rule: Rule, setting: Setting) -> Steady:
    eigenvalues = setting.eigenvalues
    if rule.leak and setting._drift:  # the plant wanders ever further from zero, where it pulls
        return np.inf, np.inf, np.inf
    W = _plants(setting, rule, len(setting._plants) - 1)[1]
    K = _fixed_point(rule, W, setting.mode_drift, eigenvalues)
    tracking = eigenvalues @ (K - _fixed_point(rule, W, 0, eigenvalues)) if setting._drift else 0.0
    tracking = np.inf if np.isnan(tracking) else tracking
    return eigenvalues @ K, K.sum(), tracking


def _fixed_point(
    rule: Rule, W: np.ndarray, drift: np.ndarray | float, eigenvalues: np.ndarray
) -> np.ndarray:
    """The least one, to which a filter that converges comes down."""
    leak = rule.leak

    def balance(K: np.ndarray) -> np.ndarray:
        """Where the error would settle, if a step were as it is at ``K``."""
        alpha, power = rule.step(K)
        bias = leak**2 * W * (2 - leak - alpha) / (leak + alpha) if leak else 0
        found = (bias + power + drift) / (leak * (2 - leak) + 2 * (1 - leak) * alpha)
        is_still = (alpha == 0) & (power + drift + leak == 0)  # as in a dead zone
        return np.where(is_still, K, np.where(found >= 0, found, np.inf))

    with np.errstate(all="ignore"):
        K, share = 0 * W, 1.0
        if rule.scatter is not None:  # f may have no slope at small errors: start where it pulls
            levels = (W * scale for scale in np.geomspace(1e-16, _FURTHEST, 81))
            falling = (K for K in levels if np.sum((balance(K) - K) @ eigenvalues) < 0)
            K, share = next(falling, K), _CAUTION
        for _ in range(_MOST_ROUNDS):
            before, found = K, balance(K)
            if share < 1:
                found = K * np.clip(found / K, 0.5, 2) ** share
            if not np.isfinite(K := found).all():
                break
            if np.allclose(K, before, rtol=1e-10, atol=_SETTLED**4 * W.max()):
                return K.mean(axis=0)
    is_circling = share < 1 and K.sum() < _FURTHEST * W.sum()  # round a jump in f
    return K.mean(axis=0) if is_circling else np.full(W.shape[1], np.inf)
