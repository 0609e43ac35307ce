"""The loops that run a method, and the verdict on where it ended."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import divide, epsilon
from jaxasp._solvers.driver.audit import Audit, audit, rounding_sample
from jaxasp._solvers.driver.batches import anywhere, in_tiles, loop_while
from jaxasp._solvers.norms import safe_norm
from jaxasp._solvers.solution import RUNNING, Solution, SolverStatus
from jaxasp._solvers.solver import Best, Iterate, M, Solver
from jaxasp._solvers.system import System

# Both are empirical.
_PASSING_RISE = 10  # a healthy iteration may be cut off with its residual this far above its best
_NOISE_MARGIN = 4  # residuals that differ by this many rounding errors are as good as each other
_NO_PROGRESS = 4  # epsilons by which a restart must lower some measure of the residual


class _Goal(NamedTuple):
    """The tolerances, in the system's units."""

    gauge: Array
    norm: Array

    def met(self, by: Iterate | Audit) -> Array:
        return (by.gauge <= self.gauge) | (by.norm <= self.norm)


def _goal(system: System, rtol: Array, atol: Array) -> _Goal:
    return _Goal(rtol * system.rule.reference, system.scaled_atol(atol))


class _Progress(NamedTuple):
    """What outlives a restart. ``x`` is in the user's units, since it is returned as audited."""

    x: Array
    fallback: Array  # what the method offers in its place
    best: Best
    norm: Array  # at the last audit
    lowest: Array  # the least norm, gauge and ‖r‖ of any audit
    vouched: Array  # the method's own recurrence has met the goal
    steps: Array
    trouble: Array
    status: Array
    done: Array


def _verdict(
    x: Array, truth: Audit, goal: _Goal, trouble: Array, late: Array | bool, stuck: Array | bool
) -> Array:
    status = jnp.where(stuck, SolverStatus.STAGNATED.value, RUNNING)
    status = jnp.where(late, SolverStatus.STEP_LIMIT.value, status)
    status = jnp.where(trouble != RUNNING, trouble, status)
    status = jnp.where(goal.met(truth), SolverStatus.CONVERGED.value, status)
    finite = jnp.isfinite(truth.norm) & jnp.isfinite(x).all()
    return jnp.where(finite, status, SolverStatus.NON_FINITE.value).astype(jnp.int32)


def _gone_astray(truth: Audit, best: Best, status: Array) -> Array:
    """Whether a solve has failed at an iterate that is clearly worse than its best."""
    failed = (status != RUNNING) & (status != SolverStatus.CONVERGED.value)
    allowed = jnp.where(status == SolverStatus.STEP_LIMIT.value, _PASSING_RISE, 1) * best.score
    return failed & jnp.isfinite(best.score) & ~(truth.length + truth.noise <= allowed)


def _until(
    method: Solver[M], system: System, x0: Array, goal: _Goal, limit: int, batched: bool
) -> Solution:
    """Step until the method says that it is there; then check the truth, and restart or stop."""
    any_system = functools.partial(anywhere, batched=batched)

    def step(iterate: Iterate[M], history: Array) -> tuple[Iterate[M], Array]:
        iterate = method._advance(system, iterate).replace(steps=iterate.steps + 1)
        # A finished system in a batch writes just past its last step, which is overwritten.
        return iterate, history.at[iterate.steps].set(iterate.norm, mode="drop")

    def run(fresh: Iterate[M], aim: _Goal, history: Array) -> tuple[Iterate[M], Array]:
        def promising(iterate: Iterate[M]) -> Array:
            healthy = (iterate.trouble == RUNNING) & ~iterate.spent & jnp.isfinite(iterate.norm)
            return healthy & ~aim.met(iterate) & (iterate.steps < limit)

        return loop_while(promising, step, (fresh, history), batched)

    def attempt(last: _Progress, history: Array) -> tuple[_Progress, Array]:
        x = last.x / system.x_unit
        truth = audit(system, x, last.vouched, any_system)
        measures = jnp.stack([truth.norm, truth.gauge, truth.length])
        stuck = (measures >= last.lowest * (1 - _NO_PROGRESS * epsilon(x))).all()
        status = _verdict(x, truth, goal, last.trouble, last.steps >= limit, stuck)
        status = jnp.where(last.status == RUNNING, status, last.status)

        consider = functools.partial(_considered, system, last.fallback)
        unsolved = (status != SolverStatus.CONVERGED.value) & (last.steps > 0)
        best = lax.cond(any_system(unsolved), consider, lambda best: best, last.best)
        # Going back takes one more pass, which only audits the best iterate.
        going_back = (last.status == RUNNING) & _gone_astray(truth, best, status)
        kept = jnp.where(going_back, best.x * system.x_unit, last.x)
        best = best.updated(x, truth.length + _NOISE_MARGIN * truth.noise)

        # A recurrence that promised too much is asked for as much more as it fell short.
        margin = jnp.where(last.vouched, jnp.clip(divide(goal.gauge, truth.gauge), 0.5, 1), 1)
        aim = _Goal(margin * goal.gauge, margin * goal.norm)
        fresh = method._start(system, x, truth.r, truth.norm, truth.gauge, last.steps)
        end, history = run(
            fresh.replace(trouble=status), aim, history.at[last.steps].set(truth.norm)
        )
        running = status == RUNNING

        return _Progress(
            x=jnp.where(running, method._current(system, end) * system.x_unit, kept),
            fallback=method._fallback(system, end),
            best=best,
            norm=truth.norm,
            lowest=jnp.minimum(measures, last.lowest),
            vouched=last.vouched | goal.met(end),
            steps=end.steps,
            trouble=jnp.where(jnp.isfinite(end.norm), end.trouble, SolverStatus.NON_FINITE.value),
            status=status,
            done=~running & ~going_back,
        ), history

    running, unknown, no = jnp.int32(RUNNING), jnp.full_like(goal.norm, jnp.inf), jnp.bool_(False)
    start = _Progress(
        x0,
        x0 / system.x_unit,
        Best(x0, unknown),
        unknown,
        jnp.full(3, unknown),
        no,
        jnp.int32(0),
        running,
        running,
        no,
    )
    history = jnp.zeros(limit + 1, unknown.dtype)
    end, history = loop_while(lambda last: ~last.done, attempt, (start, history), batched)
    history = system.unscaled(jnp.where(jnp.arange(limit + 1) < end.steps, history, end.norm))
    return Solution(
        end.x, end.status == SolverStatus.CONVERGED.value, end.steps, end.status, history
    )


def _considered(system: System, x: Array, best: Best) -> Best:
    noise = safe_norm(rounding_sample(system, x))
    return best.updated(x, safe_norm(system.residual(x)) + _NOISE_MARGIN * noise)


def to_tolerance(
    method: Solver[M], system: System, x0: Array, rtol: Array, atol: Array, limit: int
) -> Solution:
    """Run until the true residual is small or there is a reason to stop. Not differentiable."""
    run = functools.partial(_until, limit=limit)
    alone = jax.custom_batching.custom_vmap(lambda *args: run(*args, batched=False))
    alone.def_vmap(functools.partial(in_tiles, run))
    return alone(method, system, x0, _goal(system, rtol, atol))


def for_steps(
    method: Solver[M], system: System, x0: Array, rtol: Array, atol: Array, steps: int
) -> Solution:
    """Take exactly ``steps`` steps, in a loop that can be differentiated."""
    goal = _goal(system, rtol, atol)

    def step(before: Iterate[M], _: None) -> tuple[Iterate[M], tuple[Array, Array]]:
        after = method._next(system, before)
        return after, (before.norm, goal.met(after))

    start = method._restart(system, x0 / system.x_unit, jnp.int32(0))
    end, (history, vouched) = lax.scan(step, start, length=steps)
    x = method._current(system, end) * system.x_unit
    truth = audit(system, x / system.x_unit, vouched.any())
    status = _verdict(x, truth, goal, end.trouble, late=True, stuck=False)
    history = system.unscaled(jnp.append(history, truth.norm))
    return Solution(x, status == SolverStatus.CONVERGED.value, end.steps, status, history)
