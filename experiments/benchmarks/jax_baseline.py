"""The settings of the filters that are timed, and a study in plain JAX to time them against."""

import functools

import jax
import jax.numpy as jnp

SETTINGS = {"NLMS": (0.5, 1e-6), "RLS": (0.999, 1e-2), "AffineProjection": (0.5, 1e-3)}
SETTINGS |= {"NSAF": (0.5, 1e-6), "APSA": (0.005, 1e-6), "SlidingRLS": (256, 1e-2)}


@functools.partial(jax.jit, static_argnums=range(4))
def plain_jax(name, taps, trials, steps, key=None):
    """The first thing one writes in JAX: the textbook recursion over a stored matrix."""
    first, second = SETTINGS[name]

    def nlms(w, item):
        a, d = item
        error = d - a @ w
        return w + first * error * a / (second + a @ a), error

    def rls(state, item):
        (w, P), (a, d) = state, item
        error, direction = d - a @ w, P @ a
        gain = direction / (first + a @ direction)
        return (w + gain * error, (P - jnp.outer(gain, direction)) / first), error

    def trial(key):
        keys = jax.random.split(key, 3)
        u, plant = jax.random.normal(keys[0], (steps + taps,)), jax.random.normal(keys[1], (taps,))
        A = u[jnp.arange(steps)[:, None] + jnp.arange(taps)]
        d = A @ plant / jnp.linalg.norm(plant) + 10**-1.5 * jax.random.normal(keys[2], (steps,))
        w = jnp.zeros(taps)
        step, state = (nlms, w) if name == "NLMS" else (rls, (w, jnp.eye(taps) / second))
        return jax.lax.scan(step, state, (A, d))[1] ** 2

    return jax.vmap(trial)(jax.random.split(key, trials)).mean(axis=0)
