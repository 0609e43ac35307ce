"""Filters with leakage or a nonlinear error, whose moments have no closed form.

In each mode the weights' error ``v`` obeys, for a plant ``w`` that gains ``q`` in a step::

    K ← (1 − l) (1 − l − 2α) K + 2l (1 − l − α) C + l² W + N + q,      K = E|v|²
    C ← (1 − l − α) C + l W + q,    W ← W + q,                        C = E[v w*], W = E|w|²

``l`` is the leak, ``α`` the share of ``v`` that a step removes on average, and ``N`` the power of
that step. For a nonlinear error both depend on the excess MSE.
"""

from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxasp.theory import _error_function, _modes
from jaxasp.theory._modes import powers
from jaxasp.theory._results import NoTheory, Prediction, SteadyState
from jaxasp.theory._setting import Setting

_SMALL_STEPS = "The step is small, so that a trial's excess MSE changes slowly."
_PLANTS = 256  # random ones, over which a nonlinear curve is averaged
_QUANTILES = np.array([*map(NormalDist().inv_cdf, (np.arange(24) + 0.5) / 24)])
_SETTLED, _MOST_ROUNDS = 1e-9, 10_000
_CAUTION = 0.1  # the share of a correction that a round of the search for the steady state makes
_FURTHEST = 1e4  # times the plant: a larger error is no steady state
_RUNAWAY_STEPS, _FEWEST_STRIDES = 100, 8
_STRIDE_CHANGE, _STRIDE_RATE = 0.01, 0.1  # the most that a stride changes K, and removes of v


class _Rule(NamedTuple):
    leak: float
    step: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # α and N, from K
    scatter: Callable[[np.ndarray], np.ndarray] | None  # of a step in the excess MSE, if nonlinear
    standing: tuple[bool, tuple[str, ...]]


def _rule(algorithm: Any, setting: Setting) -> _Rule:
    if len(setting.in_plant) > setting.taps:
        raise NoTheory(
            "There is no theory of leakage or of a nonlinear error for a plant that is longer "
            "than the filter."
        )
    if _modes.has_modes(algorithm):
        modes, size = (
            _modes.in_setting(algorithm.replace(leakage=None), setting),
            float(algorithm.step_size),
        )
        alpha, B, forcing = (
            size * modes.alpha,
            size**2 * modes.B,
            modes.forcing(size, setting.mode_noise),
        )
        standing = _modes.standing(algorithm, setting)
        return _Rule(
            size * float(algorithm.leakage), lambda K: (alpha, K @ B + forcing), None, standing
        )
    if not setting.knows_the_noise:
        raise NoTheory(
            "A nonlinear error needs the noise's distribution: use SystemIdentification."
        )
    function: Any = _error_function.of(algorithm, setting)
    table, eigenvalues = _error_function.moments(function, setting), setting.eigenvalues
    squares, drift = (1 if setting.complex else 2) * eigenvalues**2, setting.mode_drift

    def step(K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = K @ eigenvalues[:, None]
        slope, power, growth = (np.interp(excess, table.excess, x, right=np.inf) for x in table[1:])
        return slope * eigenvalues, power * eigenvalues + growth * squares * K

    def scatter(K: np.ndarray) -> np.ndarray:
        excess, second, third = (K @ eigenvalues**n for n in (1, 2, 3))
        slope, power, growth = (np.interp(excess, table.excess, x) for x in table[1:])
        pushed = third * power + K @ (eigenvalues**2 * drift)
        if setting.complex:
            return 2 * (pushed + second**2 * growth)
        return 4 * np.maximum(pushed + second**2 * (2 * growth - slope**2), 0)

    return _Rule(function.leak, step, scatter, (False, (*setting.assumptions, _SMALL_STEPS)))


def _plants(setting: Setting, rule: _Rule, stage: int) -> tuple[np.ndarray, np.ndarray]:
    """``E w`` and ``E|w|²``, with a row for each plant that takes a path of its own."""
    target = setting.targets[stage]
    is_alike = setting.is_white and len(setting.plants) == 1  # so every plant is as far from zero
    if rule.scatter is None or is_alike or target.mean.any():
        return target.mean[None], target.square[None]
    rng, size = np.random.default_rng(stage), setting.in_plant.sum()
    plants = rng.normal(size=(_PLANTS, size)) + 1j * setting.complex * rng.normal(
        size=(_PLANTS, size)
    )
    plants *= rng.random(plants.shape).argsort(axis=1) < (setting.problem.nonzero or size)
    plants = plants / np.linalg.norm(plants, axis=1, keepdims=True) @ setting.basis[:size].conj()
    plants *= np.sqrt(target.square / np.mean(np.abs(plants) ** 2, axis=0))  # less sampling error
    return plants, np.abs(plants) ** 2


def _without_runaways(plant: np.ndarray, W: np.ndarray, rule: _Rule) -> tuple[np.ndarray, ...]:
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


def _total(rates: np.ndarray, count: int) -> Any:
    """``Σ (1 − rate)ˢ`` over ``count`` steps."""
    return 1 if count == 1 else powers(rates.ravel(), np.array([count]))[1].reshape(rates.shape)


def _stride(K: np.ndarray, change: np.ndarray, rates: np.ndarray, most: float) -> int:
    """How many steps may be taken as one, with ``α`` and ``N`` held as they are."""
    is_far = abs(change) > _STRIDE_CHANGE * K * rates  # from where it would come to rest
    return int(max(1, np.min(_STRIDE_CHANGE * K / abs(change), where=is_far, initial=most)))


def _course(rule: _Rule, setting: Setting, last: int) -> Iterator[tuple[int, Any, Any]]:
    """Some steps up to ``last``, each with ``K`` and the mean weights. A line joins the others."""
    leak, kept, drift = rule.leak, 1 - rule.leak, setting.mode_drift
    weights, square, ends = np.zeros(1), np.zeros(1), [*setting.plants, np.inf][1:]
    for stage, (start, end) in enumerate(zip(setting.plants, ends, strict=True)):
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
            is_settled = (is_last or not setting.drift) and not (
                abs(K - before) > _SETTLED * K
            ).any()
        square = W - 2 * C + K


def transient(algorithm: Any, setting: Setting, step: np.ndarray) -> Prediction:
    rule, knots, place, previous = _rule(algorithm, setting), {}, 0, None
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
        is_random = not any(x.mean.any() for x in setting.targets)
        found = np.apply_along_axis(at_each_step, 0, means) @ setting.basis.T * (not is_random)
        return found if setting.complex else found.real

    return setting.curves(step, excess, msd, mean_weights, *rule.standing)


def steady(algorithm: Any, setting: Setting) -> SteadyState:
    rule, eigenvalues = _rule(algorithm, setting), setting.eigenvalues
    if rule.leak and setting.drift:  # the plant wanders ever further from the zero that it pulls to
        return setting.summarize(np.inf, np.inf, np.inf, *rule.standing)
    W = _plants(setting, rule, len(setting.plants) - 1)[1]
    K = _fixed_point(rule, W, setting.mode_drift, eigenvalues)
    tracking = eigenvalues @ (K - _fixed_point(rule, W, 0, eigenvalues)) if setting.drift else 0.0
    tracking = np.inf if np.isnan(tracking) else tracking
    return setting.summarize(eigenvalues @ K, K.sum(), tracking, *rule.standing)


def _fixed_point(rule: _Rule, W: np.ndarray, drift: Any, eigenvalues: np.ndarray) -> np.ndarray:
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
