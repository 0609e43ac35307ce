"""The loops that run a method, and the verdict on where it ended."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.pytree import select
from jaxasp._execution.devices import on_cpu
from jaxasp._solvers.solution import RUNNING, Solution, SolverStatus
from jaxasp._solvers.solver import Iterate, Solver
from jaxasp._solvers.system import System, epsilon

_BATCH = "jaxasp_systems"
_TILE_BYTES = 2**19  # of systems solved together on a CPU, so that they stay in its cache


class _Progress(NamedTuple):
    """What outlives a restart."""

    x: Array
    norm: Array
    steps: Array
    trouble: Array
    status: Array


def _verdict(fresh: Iterate, trouble: Array, threshold: Array, limit: int, stuck: Any) -> Array:
    """The status of an iterate whose true residual has just been computed."""
    status = jnp.where(stuck, SolverStatus.STAGNATED.value, RUNNING)
    status = jnp.where(fresh.steps >= limit, SolverStatus.STEP_LIMIT.value, status)
    status = jnp.where(trouble != RUNNING, trouble, status)
    status = jnp.where(fresh.norm <= threshold, SolverStatus.CONVERGED.value, status)
    finite = jnp.isfinite(fresh.norm) & jnp.isfinite(fresh.x).all()
    return jnp.where(finite, status, SolverStatus.NON_FINITE.value).astype(jnp.int32)


def _while(going: Callable[..., Array], body: Callable[..., Any], start: Any, batched: bool) -> Any:
    """A loop over (state, history). In a batch, only the state of finished systems is frozen.

    JAX's own batching would copy the whole history at every step to freeze it too.
    """
    if not batched:
        return lax.while_loop(lambda carry: going(carry[0]), lambda carry: body(*carry), start)

    def masked(carry: Any) -> Any:
        state, history = body(*carry)
        return select(going(carry[0]), state, carry[0]), history

    return lax.while_loop(
        lambda carry: lax.psum(going(carry[0]).astype(jnp.int32), _BATCH) > 0, masked, start
    )


def _until(
    method: Solver, system: System, x0: Array, threshold: Array, limit: int, batched: bool
) -> Solution:
    """Step while the method's own norm is large; then check the truth, and restart or stop."""

    def promising(iterate: Iterate) -> Array:
        healthy = (iterate.trouble == RUNNING) & ~iterate.spent & jnp.isfinite(iterate.norm)
        return healthy & (iterate.norm > threshold) & (iterate.steps < limit)

    def step(iterate: Iterate, history: Array) -> tuple[Iterate, Array]:
        iterate = method._advance(system, iterate).replace(steps=iterate.steps + 1)
        # A finished system in a batch writes just past its last step, which is overwritten.
        return iterate, history.at[iterate.steps].set(iterate.norm, mode="drop")

    def attempt(last: _Progress, history: Array) -> tuple[_Progress, Array]:
        fresh = method._restart(system, last.x / system.x_unit, last.steps)
        stuck = fresh.norm >= last.norm * (1 - 4 * epsilon(fresh.norm))
        status = _verdict(fresh, last.trouble, threshold, limit, stuck)
        status = jnp.where(last.status == RUNNING, status, last.status)
        history = history.at[fresh.steps].set(fresh.norm)
        end, history = _while(promising, step, (fresh.replace(trouble=status), history), batched)
        x = jnp.where(status == RUNNING, method._current(system, end) * system.x_unit, last.x)
        trouble = jnp.where(jnp.isfinite(end.norm), end.trouble, SolverStatus.NON_FINITE.value)
        return _Progress(x, fresh.norm, end.steps, trouble, status), history

    running, unknown = jnp.int32(RUNNING), jnp.full_like(threshold, jnp.inf)
    start = _Progress(x0, unknown, jnp.int32(0), running, running)
    history = jnp.zeros(limit + 1, threshold.dtype)
    end, history = _while(lambda last: last.status == RUNNING, attempt, (start, history), batched)
    history = system.unscaled(jnp.where(jnp.arange(limit + 1) < end.steps, history, end.norm))
    return Solution(
        end.x, end.status == SolverStatus.CONVERGED.value, end.steps, end.status, history
    )


def _in_tiles(run: Callable[..., Solution], size: int, batched: Any, *args: Any) -> Any:
    """Solve a batch a few systems at a time. Each tile stops when its own systems have."""
    axes = tuple(jax.tree.map(lambda mapped: 0 if mapped else None, batched))
    together = jax.vmap(functools.partial(run, batched=True), axes, axis_name=_BATCH)
    pairs = zip(jax.tree.leaves(args), jax.tree.leaves(batched), strict=True)
    total = sum(leaf.size * leaf.dtype.itemsize for leaf, mapped in pairs if mapped)
    tiles = min(size, -(-total // _TILE_BYTES)) if on_cpu() else 1
    if tiles <= 1:
        solution = together(*args)
    else:
        width = -(-size // tiles)
        members = jnp.minimum(jnp.arange(-(-size // width) * width), size - 1).reshape(-1, width)

        def tile(index: Array) -> Solution:
            return together(*jax.tree.map(lambda a, m: a[index] if m else a, args, tuple(batched)))

        solution = jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], lax.map(tile, members))
    return solution, jax.tree.map(lambda _: True, solution)


def to_tolerance(
    method: Solver, system: System, x0: Array, rtol: Array, atol: Array, limit: int
) -> Solution:
    """Run until the true residual is small or there is a reason to stop. Not differentiable."""
    run = functools.partial(_until, limit=limit)
    alone = jax.custom_batching.custom_vmap(lambda *args: run(*args, batched=False))
    alone.def_vmap(functools.partial(_in_tiles, run))
    return alone(method, system, x0, system.threshold(rtol, atol))


def for_steps(
    method: Solver, system: System, x0: Array, rtol: Array, atol: Array, steps: int
) -> Solution:
    """Take exactly ``steps`` steps, in a loop that can be differentiated."""
    start = method._restart(system, x0 / system.x_unit, jnp.int32(0))
    end, history = lax.scan(lambda at, _: (method._next(system, at), at.norm), start, length=steps)
    x = method._current(system, end) * system.x_unit
    fresh = method._restart(system, x / system.x_unit, end.steps)
    status = _verdict(fresh, end.trouble, system.threshold(rtol, atol), steps, stuck=False)
    history = system.unscaled(jnp.append(history, fresh.norm))
    return Solution(x, status == SolverStatus.CONVERGED.value, end.steps, status, history)
