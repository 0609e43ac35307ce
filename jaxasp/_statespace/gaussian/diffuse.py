"""A diffuse prior: the first state has a part ``δ`` of which nothing is known.

Given ``δ`` the model is an ordinary one, whose means are linear in ``δ``. So the recursion runs
once on the data and once for each column of ``δ``, sharing its covariances, and ``δ`` is then a
least-squares fit to the innovations, as in the paper's stacked system. That fit never feeds back.
The first few rows of a slow season fix ``δ`` so poorly that a recursion which took it in would lose
every digit.

The diffuse states get a finite variance too. Beside an infinite one that changes nothing, but it
keeps the recursion stable, and gives an exact output a weight.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import energy
from jaxasp._core.pytree import PyTree
from jaxasp._statespace.covariances.differentiable import Covariance, add, log_normal
from jaxasp._statespace.covariances.evidence import Fit, fit, unbounded, unknown_part, with_rows
from jaxasp._statespace.covariances.roots import adjoint, product
from jaxasp._statespace.covariances.slope import slope_of
from jaxasp._statespace.gaussian.recursion import Record, init
from jaxasp._statespace.gaussian.results import DiffuseKalmanState, KalmanState, Posterior, State
from jaxasp._statespace.gaussian.spans import accumulate
from jaxasp._statespace.models import data, prior
from jaxasp._statespace.models.additive import GaussianModel
from jaxasp._statespace.models.observability import Sight, natural_units, watch

Result = TypeVar("Result")
Pass = Callable[..., tuple[Posterior, Record]]  # as `recursion.forward` is

_WANTED = "predicted", "whitened", "update"
_BLOCK = 256  # terms that are summed apart, since one long sum drifts in float32


def first_state(model: GaussianModel, derivatives: bool = True) -> State:
    state, flags = init(model, derivatives), prior.diffuse_states(model)
    if not flags.any():
        return state
    size, dtype = len(flags), state.mean.dtype
    unseen, nothing = jnp.asarray(np.diag(flags), dtype), jnp.zeros((size + 1, size + 1), dtype)
    root = add(Covariance(state.root, None), unseen * natural_units(model)[None]).root
    root = jnp.hstack([root, 0 * root])
    given = state._replace(root=root, slope=0 * unseen if state.slope is None else state.slope)
    sight = Sight(0 * unseen, unseen, unseen)
    cov = unbounded(given.cov, unseen, unseen)
    return DiffuseKalmanState(state.mean, cov, *given, unseen, nothing, nothing, *sight)


def from_any_prior(
    run: Pass, model: GaussianModel, state: State | None, *series: Any, **options: Any
) -> tuple[Posterior, Record]:
    """What ``run`` gives, from the model's prior if there is no state."""
    state = first_state(model, options["derivatives"]) if state is None else state
    if isinstance(state, KalmanState):
        return run(model, state, *series, **options)
    options["wanted"] = _WANTED
    return _with_regressors(run, model, state, *series, **options)


def _runs(
    run: Pass,
    model: GaussianModel,
    state: DiffuseKalmanState,
    y: Array,
    observed: Array,
    inputs: Array | None,
    **options: Any,
) -> tuple[Posterior, Record]:
    """Along a last axis: a run with no data from each column of ``δ``, then that on the data."""

    def one(mean: Array, weight: Array) -> tuple[Posterior, Record]:
        residual = model.residual and functools.partial(_residual, model.residual, weight)
        own_y, own_inputs = jax.tree.map(lambda x: weight * x, (y, inputs))
        own, start = data.unchecked(model, residual=residual), KalmanState(mean, *state[3:5])
        return run(own, start, own_y, observed, own_inputs, **options)

    starts = jnp.vstack([state.reach.T, state.given_mean[None]])
    return jax.vmap(one, out_axes=-1)(starts, np.eye(len(starts), dtype=y.dtype)[-1])


def _with_regressors(
    run: Pass, model: GaussianModel, state: DiffuseKalmanState, *series: Any, **options: Any
) -> tuple[Posterior, Record]:
    columns, found = both = _runs(run, model, state, *series, **options)
    given, records = jax.tree.map(lambda field: field[..., -1], both)
    steps, parallel = len(given.mean), options.get("parallel", False)

    slope = state.evidence_slope if options["derivatives"] else None
    first = Covariance(lax.stop_gradient(state.evidence), slope)
    evidence, residuals = _gathered(first, found.whitened, parallel)
    last = jax.tree.map(lambda field: field[-1], evidence)
    sight, times = watch(model, Sight(*state[-3:]), series[1])
    at = functools.partial(_fit_at, sight=sight, times=times)
    fits = _each(at, parallel, evidence, jnp.arange(-1, steps))
    before, after = jax.tree.map(lambda x: x[:-1], fits), jax.tree.map(lambda x: x[1:], fits)
    final = at(last, steps - 1)  # apart, so that the likelihood and its slope cost only this one

    if options.get("smooths"):
        mean, cov = _each(lambda x, P: _resolved(x, P, *final), parallel, columns.mean, given.cov)
    else:
        mean, cov = _each(_resolved, parallel, columns.mean, given.cov, *after)
    predicted, spread = _each(_resolved, parallel, found.predicted, given.innovation_cov, *before)
    if (cross_cov := given.cross_cov) is not None:
        pairs = columns.mean[1:], columns.mean[:-1], cross_cov
        cross_cov = _each(lambda x, y, P: _joint(x, y, P, *final), parallel, *pairs)

    half = 1.0 if jnp.iscomplexobj(mean) else 0.5
    terms = jax.vmap(log_normal)(0 * records.whitened, records.update.whitener) - half * residuals
    total = jnp.pad(terms, (0, -steps % _BLOCK)).reshape(-1, _BLOCK).sum(axis=1).sum()
    total += _score(_with_a_careful_slope(final[0], first, found.whitened), half)
    total -= _score(at(first, -1)[0], half)

    ahead = columns.state.mean
    gathered = last.root, state.evidence_slope if slope is None else last.slope
    parts = *_resolved(ahead, given.state.cov, *final), *given.state, ahead[:, :-1], *gathered
    posterior = given.replace(
        mean=mean,
        cov=cov,
        cross_cov=cross_cov,
        log_likelihood=total,
        step_log_likelihood=terms + jnp.diff(_score(fits[0], half)),
        innovation=given.innovation + (records.predicted - predicted),
        innovation_cov=spread,
        diverged=given.diverged | ~jnp.isfinite(total),
        state=DiffuseKalmanState._make([*parts, *sight]),
        unresolved=given.unresolved | final[0].lost.any(),
    )
    return posterior, records._replace(predicted=predicted)


def _each(function: Callable[..., Result], parallel: bool, *series: PyTree) -> Result:
    """Map over the steps. In turn, each step's arrays stay in the cache."""
    return jax.vmap(function)(*series) if parallel else lax.map(lambda x: function(*x), series)


def _residual(
    wrapped: Callable[[Array, Array], Array], weight: Array, y: Array, predicted: Array
) -> Array:
    return jnp.where(weight == 0, y - predicted, wrapped(y, predicted))


def _gathered(first: Covariance, rows: Array, parallel: bool) -> tuple[Covariance, Array]:
    """The evidence before each step and after the last, and each step's squared residual."""

    def with_the_first(rest: Covariance) -> Covariance:
        return jax.tree.map(lambda one, many: jnp.concatenate([one[None], many]), first, rest)

    def take_in(evidence: Covariance, rows: Array) -> tuple[Covariance, tuple[Covariance, Array]]:
        found = with_rows(evidence, rows)
        return found[0], found

    if not parallel or not len(rows):
        evidence, residuals = lax.scan(take_in, first, rows)[1]
        return with_the_first(evidence), residuals
    nothing = jax.tree.map(jnp.zeros_like, first)
    each = with_the_first(jax.vmap(lambda rows: with_rows(nothing, rows)[0])(rows[:-1]))
    earlier = accumulate(lambda a, b: add(a, b.root, b.matrix), each)
    earlier = earlier._replace(root=earlier.root.at[..., -1].set(0))
    evidence, residuals = jax.vmap(with_rows)(earlier, rows)
    return with_the_first(evidence), residuals


def _fit_at(
    evidence: Covariance, now: int | Array, sight: Sight, times: Array
) -> tuple[Fit, Array]:
    """The fit after a step, and the columns that it leaves unknown."""
    is_seen = (times <= now)[None]
    seen, later = jnp.where(is_seen, sight.seen, 0), jnp.where(is_seen, 0, sight.seen)
    # Once all is seen, the states' own axes serve, and do not mix their units.
    axes = jnp.eye(len(seen), dtype=seen.dtype) * seen.any(axis=1)[None]
    found = fit(evidence, jnp.where(later.any() | sight.unseen.any(), seen, axes))
    return found, jnp.hstack([later + found.lost, sight.unseen])


def last_fit(state: DiffuseKalmanState) -> Fit:
    times = jnp.where(state.seen.any(axis=0), -1, 1)
    evidence = Covariance(lax.stop_gradient(state.evidence), state.evidence_slope)
    return _fit_at(evidence, 0, Sight(*state[-3:]), times)[0]


def _resolved(columns: Array, cov: Array, found: Fit, unseen: Array) -> tuple[Array, Array]:
    """The moments of a vector whose mean is ``columns @ (δ, 1)``."""
    return product(columns, jnp.append(found.mean, 1)), _joint(columns, columns, cov, found, unseen)


def _joint(left: Array, right: Array, cov: Array, found: Fit, unseen: Array) -> Array:
    left, right = left[:, :-1], right[:, :-1]
    cov += product(product(left, found.root), adjoint(product(right, found.root)))
    return unbounded(cov, unknown_part(left, unseen), unknown_part(right, unseen))


def _score(found: Fit, half: float) -> Array:
    """What integrating over ``δ`` adds to the log-likelihood."""
    return half * (2 * found.log_volume - found.misfit)


def _with_a_careful_slope(found: Fit, first: Covariance, rows: Array) -> Fit:
    """The misfit's slope from each row's residual, which a large ``δ`` does not round away."""
    if first.slope is None:
        return found
    point = jnp.append(found.mean, 1)
    misfit = energy(jnp.sum(rows * point[None, None], axis=-1))
    misfit += jnp.sum(point.conj() * product(first.matrix, point)).real
    return found._replace(misfit=lax.stop_gradient(found.misfit) + slope_of(misfit))
