"""The linear filter and smoother in O(log T) sequential steps.

The series is cut into windows of about log T steps. All are summed up at once as `spans`, and an
associative scan finds what the other windows say of each. Then the ordinary recursion runs in all
of them at once. A window begins on the last step of the one before, and skips its observation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.pytree import is_concrete
from jaxasp._statespace.covariances.differentiable import Covariance
from jaxasp._statespace.covariances.exact import may_be_exact
from jaxasp._statespace.covariances.roots import (
    adjoint,
    diagonal,
    product,
    rounding,
)
from jaxasp._statespace.gaussian.recursion import Record, forward, summarize
from jaxasp._statespace.gaussian.results import (
    Estimate,
    KalmanState,
    Posterior,
)
from jaxasp._statespace.gaussian.smoothing import Later, Smoothed, rotate_back, smooth
from jaxasp._statespace.gaussian.spans import accumulate, join, span_of, weigh
from jaxasp._statespace.models import data
from jaxasp._statespace.models.additive import LinearGaussian

_STEPS_PER_DOUBLING = 2  # empirical: in a window, so that the scan is the lesser part of the work


def check_parallel(model: LinearGaussian) -> None:
    if model.residual is not None:
        raise ValueError("A residual makes the filter nonlinear, so it rules out parallel=True.")
    H, Q, R = matrices = model.observation, model.process_cov, model.observation_cov
    if not is_concrete(matrices) or not may_be_exact(R):
        return
    H, R = (x[1:] if x.ndim == 3 else x for x in (H * np.float64(1), R))
    Q = Q[:-1] if Q.ndim == 3 else Q
    error = np.eye(R.shape[-1]) * rounding(abs(H) @ abs(Q) @ abs(H).mT)
    if may_be_exact(H @ Q @ H.conj().mT + R - error):
        raise ValueError(
            "parallel=True needs new noise in every output at every step, but H Q Hᴴ + R is "
            "singular. Give the outputs some noise, or use parallel=False."
        )


def in_windows(
    model: LinearGaussian,
    state: KalmanState,
    y: Array,
    observed: Array,
    inputs: Array | None,
    *,
    smooths: bool,
    exact: bool,
    cross: bool = False,
) -> tuple[Posterior, Record]:
    steps, size = len(y), len(state.mean)
    if state.slope is None:  # the windows always have slopes, which the compiler may drop
        state = state._replace(slope=jnp.zeros((size, size), y.dtype))
    length = _STEPS_PER_DOUBLING * steps.bit_length()
    times = jnp.arange(0, max(steps - 1, 1), length)[:, None] + jnp.arange(length + 1)[None]
    is_first = times[:, 0] == 0
    matrices, (y, observed, inputs) = jax.tree.map(
        lambda field: jnp.take(field, times, axis=0, mode="clip"),
        (data.varying(model), (y, observed, inputs)),
    )
    observed &= ((times < steps) & ((times > times[:, :1]) | is_first[:, None]))[..., None]

    def filter_from(starts: KalmanState, tracked: int) -> Record:
        def one(matrices: dict[str, Array], start: KalmanState, *series: Array | None) -> Record:
            own = data.unchecked(model, **matrices)
            return forward(
                own, start, *series, derivatives=True, order=1, exact=exact, tracked=tracked
            )[1]

        starts = jax.tree.map(lambda own, rest: jnp.concatenate([own[None], rest]), state, starts)
        return jax.vmap(one)(matrices, starts, y, observed, inputs)

    def whole(field: Array) -> Array:
        return jnp.concatenate([field[0, :1], lax.collapse(field[:, 1:], 0, 2)])[:steps]

    zeros = jax.tree.map(lambda x: jnp.zeros((len(times) - 1, *x.shape), x.dtype), state)
    alone = filter_from(zeros, 0)
    spans = jax.vmap(span_of)(alone, is_first)
    # An output that x fixes exactly would be evidence of infinite weight.
    is_fixed = (observed & (jax.vmap(jax.vmap(diagonal))(alone.update.whitener) == 0))[1:].any()
    spans = spans._replace(mean=jnp.where(is_fixed, jnp.nan, spans.mean))

    earlier = accumulate(join, jax.tree.map(lambda field: field[:-1], spans))
    root, slope = earlier.cov
    starts = KalmanState(earlier.mean[..., -1], jnp.concatenate([root, 0 * root], axis=2), slope)
    records = filter_from(starts, size * smooths)
    estimates = jax.tree.map(whole, records.estimate)
    last = jax.tree.map(lambda x: x[-1, steps - 1 - (len(x) - 1) * length], records.following)
    filtered = summarize(estimates, estimates.log_likelihood.sum(), last)
    unresolved = filtered.unresolved | _windows_disagree(records.estimate)
    filtered = filtered.replace(unresolved=unresolved)
    if not smooths:
        return filtered, jax.tree.map(whole, records)

    later = accumulate(join, jax.tree.map(lambda field: field[1:], spans), reverse=True).evidence
    later = jax.tree.map(lambda field: jnp.pad(field, ((0, 1), (0, 0), (0, 0))), later)
    found = jax.vmap(functools.partial(_smooth, cross=cross))(records, later)
    if (cross_cov := found["cross_cov"]) is not None:
        cross_cov = lax.collapse(cross_cov, 0, 2)[: steps - 1]
    mean, cov = whole(found["mean"]), whole(found["cov"])
    diverged = filtered.diverged | ~jnp.isfinite(mean).all()
    smoothed = filtered.replace(mean=mean, cov=cov, cross_cov=cross_cov, diverged=diverged)
    return smoothed, jax.tree.map(whole, records)


def _windows_disagree(estimates: Estimate) -> Array:
    """On the steps that they share. A mode that grows unseen by the noise costs the scan digits."""
    ends, starts = estimates.mean[:-1, -1], estimates.mean[1:, 0]
    deviations = jnp.sqrt(jax.vmap(diagonal)(lax.stop_gradient(estimates.cov[:-1, -1])))
    sizes = jnp.max(abs(ends), axis=0, keepdims=True, initial=0)
    return jnp.any(abs(ends - starts) > jnp.finfo(ends.dtype).eps ** 0.25 * (deviations + sizes))


def _smooth(records: Record, later: Covariance, cross: bool) -> Smoothed:
    last = jax.tree.map(lambda field: field[-1], records)
    point, size = jnp.append(last.estimate.mean, 1), len(last.F)
    update, keep = weigh(last.update.cov, later, tracked=size)
    whitened = -product(update.whitener, product(adjoint(later.root), point))
    white = Later(jnp.zeros_like(whitened), jnp.eye(size, dtype=point.dtype))
    weighed = product(adjoint(keep), later.matrix[:-1])
    scores = -product(weighed, point), weighed[:, :-1]
    return smooth(records, True, cross, (rotate_back(white, update.rotation, whitened)[0], scores))
